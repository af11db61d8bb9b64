# Ten power areas hold their frequency under a daily load, and hide that load from the cloud.
# The load is made up, and its day is played in 864 s. Try `dplq report hidden-load`.
version: 1
period: 0.1

models:
  area1: &area
    lfc: {inertia: 10, damping: 1.0, turbine_time: 0.3, governor_time: 0.1, droop: 0.05, bias: 21.0}
    W: 1.0e-8
    drift: 1.0e-7                         # the variance of the load's change per tick, in pu²
  area2:
    <<: *area
    lfc: {inertia: 12, damping: 1.5, turbine_time: 0.4, governor_time: 0.17, droop: 0.05, bias: 21.5}

agents:
  - &north
    name: north
    count: 5
    model: area1
    feedback: local
    privacy:
      trajectory: {epsilon: 1, delta: 0.001, adjacency: [0.0001, 0.002, 0.002, 0.002]}
      # Large enough that the whole day is a neighbour of a flat load. `dplq analyze` gives the least that is.
      # Each area hides its own load. What five areas have in common is √5 times less hidden.
      disturbance: {epsilon: 1, delta: 0.001, adjacency: 0.0065}
    private:
      disturbance:                        # pu, each hour from midnight
        values: [0.26, 0.23, 0.215, 0.21, 0.21, 0.22, 0.25, 0.3, 0.335, 0.345, 0.35, 0.35, 0.34,
                 0.33, 0.325, 0.33, 0.35, 0.39, 0.42, 0.41, 0.385, 0.35, 0.315, 0.285, 0.26]
        offset: 0.26                      # the load at which the model was linearised
        sample_period: 3600
        speed: 100
  - <<: *north
    name: south
    model: area2
    private:
      disturbance:
        values: [0.18, 0.17, 0.165, 0.165, 0.17, 0.19, 0.23, 0.27, 0.29, 0.295, 0.29, 0.28, 0.275,
                 0.28, 0.29, 0.29, 0.28, 0.27, 0.27, 0.26, 0.245, 0.225, 0.205, 0.19, 0.18]
        offset: 0.18
        sample_period: 3600
        speed: 100

cost:
  Q: {own: [10000, 1, 1, 100]}
  R: {own: 100, cross: 5}
