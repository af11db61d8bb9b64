# Four vehicles drive to private destinations. Links make each keep pace with its neighbours.
# A push stays in a position for ever, so no push is hidden here. With `feedback: local`, pushes are.
version: 1
period: 0.1

models:
  vehicle:
    continuous: true
    A: [[0, 1], [0, -0.1]]
    B: [0, 1]
    W: [1.0e-5, 1.0e-3]
    states: [position, speed]
    units: [m, m/s]
    input_units: [m/s² of thrust]
    input_limits: {min: -4, max: 2}       # m/s²

agents:
  - &vehicle
    name: lead
    model: vehicle
    privacy:
      trajectory: {epsilon: 1, delta: 0.001, adjacency: [1, 0.5]}
      reference: {epsilon: 1, delta: 0.001, adjacency: [0.5, 0.001]}
    initial_estimate: [60, 0]             # public: roughly where it starts
    private: {initial_state: [61, 0], reference: [163, 0]}
  - {<<: *vehicle, name: second, initial_estimate: [40, 0], private: {initial_state: [39, 0], reference: [141, 0]}}
  - {<<: *vehicle, name: third, initial_estimate: [20, 0], private: {initial_state: [22, 0], reference: [118, 0]}}
  - {<<: *vehicle, name: last, initial_estimate: [0, 0], private: {initial_state: [-1, 0], reference: [97, 0]}}

cost:
  Q: {own: [0.02, 0.5]}
  R: 1
  links:                                  # (e_a - e_b)' weight (e_a - e_b), where e = state - reference
    - {between: [lead, second], weight: &spacing [0.5, 0.5]}
    - {between: [second, third], weight: *spacing}
    - {between: [third, last], weight: *spacing}
