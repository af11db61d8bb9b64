version: 1
period: 0.1
models:
  cart:
    A:
    - [1.0, 0.09900663346622351]
    - [0.0, 0.9801986733067553]
    B:
    - [0.004966832668882557]
    - [0.0990066334662235]
    C:
    - [1.0, 0.0]
    E:
    - [0.0]
    - [0.0]
    W:
    - [0.0001, 0.0]
    - [0.0, 0.001]
    measurement_noise:
    - [0.0]
    states: [position, speed]
    units: [m, m/s]
agents:
- name: left
  model: cart
  initial_estimate: [0.0, 0.0]
  privacy:
    calibration: analytic
    trajectory: {epsilon: 1.0, delta: 0.001, adjacency: 0.1}
    reference:
      epsilon: 1.0
      delta: 0.001
      adjacency: [0.1, 0.001]
  private:
    reference: [2.0, 0.0]
    initial_state: [0.0, 0.0]
cost:
  Q:
    own: [10.0, 1.0]
    cross: 0.0
  R: {own: 1.0, cross: 0.2}
