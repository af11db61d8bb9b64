# Ten power areas at physical per-unit scale. After 5 s the first takes a load step of 0.01 pu.
# The cloud can read that step from the releases. The example hidden-load hides a load.
version: 1
period: 0.1

models:
  area1: &area
    lfc: {inertia: 10, damping: 1.0, turbine_time: 0.3, governor_time: 0.1, droop: 0.05, bias: 21.0}
    W: 1.0e-10
    input_limits: {min: -0.012, max: 0.012}   # how far the generation set point may move, in pu
  area2:
    <<: *area
    lfc: {inertia: 12, damping: 1.5, turbine_time: 0.4, governor_time: 0.17, droop: 0.05, bias: 21.5}

agents:
  - name: city
    model: area1
    privacy: &privacy
      trajectory: {epsilon: 1, delta: 0.001, adjacency: [0.0001, 0.002, 0.002, 0.002]}
      reference: {epsilon: 1, delta: 0.001, adjacency: 0.0001}
    private:
      # Samples a second apart, the last one held. Or from a file: {file: load.csv, column: Load, ...}
      disturbance: {values: [0, 0, 0, 0, 0, 0, 0.01], sample_period: 1}
  - {name: north, count: 4, model: area1, privacy: *privacy}
  - {name: south, count: 5, model: area2, privacy: *privacy}

cost:
  Q: {own: [10000, 1, 1, 100]}
  R: {own: 100, cross: 5}
