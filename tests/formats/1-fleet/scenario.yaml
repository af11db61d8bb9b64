version: 1
period: 300
models:
  home:
    A:
    - [1, 0]
    - [0, 0]
    B: [0.08333333333333333, 1]
    E: [0, 1]
    W: [1e-06, 0.25]
    states: [charge, meter]
    units: [kWh, kW]
    inputs: [battery]
    input_units: [kW]
    input_limits: {min: -5, max: 5}
    state_limits:
      charge: [-3.2, 3.2]
agents:
- name: home
  count: 1
  model: home
  private:
    disturbance:
      sample_period: 7200
      offset: 0
      values:
      - [0.8, 0.7]
      - [1.6, 0.9]
cost:
  Q: [1, 0]
  R: 1
fleet:
  privacy: {epsilon: 100000.0, delta: 1e-05, duration: 1200}
  keyholders: [utility, co-op]
  horizon: 3600
  totals:
    power:
      of: {meter: 1}
      range: [-5, 7]
      weight: 300
      drift: 0.005
      target: 0.5
