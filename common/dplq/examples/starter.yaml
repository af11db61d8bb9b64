# A scenario to start from. Try `dplq analyze`, `dplq simulate` and `dplq run` on it.
# For a plant with a set point, input limits and a load, start from `dplq init thermostat`.
version: 1
period: 0.1                     # seconds per tick

models:
  cart:                         # x(k+1) = A x + B u + w, and y = C x
    continuous: true            # A and B are in continuous time, and are discretised for you
    A: [[0, 1], [0, -0.2]]      # or from a file: {file: plant.mat, name: A}
    B: [0, 1]                   # a flat list is a column for B, a row for C, and otherwise a diagonal
    C: [1, 0]                   # only the position is measured; leave C out to measure every state
    W: [1.0e-4, 1.0e-3]         # covariance of the process noise w, per tick
    states: [position, speed]
    units: [m, m/s]
    input_units: [m/s² of thrust]

agents:
  - name: left
    model: cart
    feedback: cloud             # the paper's Algorithm 1; with `local`, the site closes the loop itself
    privacy: &privacy
      # adjacency bounds the difference to hide, over all time. `dplq analyze` says which events that covers.
      trajectory: {epsilon: 1, delta: 0.001, adjacency: 0.1}
      reference: {epsilon: 1, delta: 0.001, adjacency: [0.1, 0.001]}
    private:                    # only the agent's owner gets this block
      reference: [2, 0]
  - name: right
    model: cart
    privacy: *privacy
    private:
      reference: [-1, 0]
      initial_state: [0.5, 0]

cost:                           # the average of (x - reference)' Q (x - reference) + u' R u
  Q: {own: [10, 1]}             # each agent's own block
  R: {own: 1, cross: 0.2}       # cross is the block between any two agents
