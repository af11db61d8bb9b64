# Ten thousand homes with batteries, in ten sites, smooth the power that they draw from one feeder.
# Each site releases only the mean of its thousand homes. The load's persistence and spread are fitted to the
# minutes of one household (Hebrail and Berard, "Individual Household Electric Power Consumption", CC BY 4.0).
version: 1
period: 60

models:
  home:                                 # the input is the battery's power over the next minute
    A: [[1, 0.016666666666666666, 0], [0, 0, 0], [0, 0, 0.956]]
    B: [0, 1, 0]
    W: [1.0e-6, 1.0e-4, 0.035]
    states: [charge, battery, load]     # above half full; into the battery; above the home's mean
    units: [kWh, kW, kW]
    input_units: [kW into the battery]

agents:
  - &street
    name: a
    site: a
    count: 1000
    model: home
    feedback: local
    pooled: true                        # one draw of noise on the mean, and the same guarantee for each home
    privacy:
      trajectory: {epsilon: 1, delta: 1.0e-5, adjacency: 8}
      reference: {epsilon: 1, delta: 1.0e-5, adjacency: 0.1}
  - {<<: *street, name: b, site: b}
  - {<<: *street, name: c, site: c}
  - {<<: *street, name: d, site: d}
  - {<<: *street, name: e, site: e}
  - {<<: *street, name: f, site: f}
  - {<<: *street, name: g, site: g}
  - {<<: *street, name: h, site: h}
  - {<<: *street, name: i, site: i}
  - {<<: *street, name: j, site: j}

cost:                                   # each home's charge², and 0.001 × (the feeder's power)²
  Q:
    own: [[1, 0, 0], [0, 0.001, 0.001], [0, 0.001, 0.001]]
    cross: [[0, 0, 0], [0, 0.001, 0.001], [0, 0.001, 0.001]]
  R: 0.01
