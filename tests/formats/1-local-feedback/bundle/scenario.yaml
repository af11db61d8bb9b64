# `dplq deploy` renews this file until you edit it. 34b1c569
version: 1
period: 300.0
models:
  flat:
    A:
    - [0.836263454788978, 0.13616585908286846]
    - [0.013616585908286846, 0.9846842411893046]
    B:
    - [0.2746521290578481]
    - [0.0021094644473738117]
    C:
    - [1.0, 0.0]
    E:
    - [0.027570686128153502]
    - [0.0016991729024084942]
    W:
    - [0.001, 0.0]
    - [0.0, 0.0001]
    measurement_noise:
    - [0.0025]
    continuous: false
    states: [air, walls]
    units: [°C, °C]
    drift: [0.1]
    input_limits:
      min: [0.0]
      max: [6.0]
    operating_point:
      state: [20.0, 18.64]
      input: [2.18]
agents:
- name: upstairs
  model: flat
  feedback: local
  initial_estimate: [20.0, 18.64]
  privacy:
    calibration: analytic
    trajectory: {epsilon: 1.0, delta: 0.001, adjacency: 0.5}
  private:
    reference: [20.0, 18.64]
    initial_state: [17.5, 18.0]
    disturbance:
      values: [-4.0, -6.0, -7.0, -3.0, 2.0, 4.0, 0.0, -4.0, -7.0, -9.0, -11.0, -8.0, -3.0, -1.0, -4.0, -7.0, -8.0]
      sample_period: 10800.0
      offset: 0
    schedule:
    - at: '06:30'
      reference: [21.0, 21.0]
    - at: '22:30'
      reference: [17.5, 17.5]
cost:
  Q:
    own: [10.0, 0.0]
    cross: 0.0
  R: {own: 1.0, cross: 0.5}
