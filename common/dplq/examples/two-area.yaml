# Two power areas joined by a tie-line, in a simulator. After 10 s the first takes a load step of 0.01 pu.
# dplq's model is of one area alone: to it, the flow on the line is one more disturbance.
# Try `dplq run two-area --out records`, and then `dplq report two-area --records records`.
version: 1
period: 0.1

models:
  area:
    continuous: true
    A: [[-0.1, 0.1, 0, 0], [0, -3.3333, 3.3333, 0], [-200, 0, -10, 0], [21, 0, 0, 0]]
    B: [0, 0, 10, 0]
    # The load slows the machines. Power that leaves by the line does too, and adds to the area control error.
    E: [[-0.1, -0.1], [0, 0], [0, 0], [0, 1]]
    drift: [1.0e-7, 1.0e-8]
    W: 1.0e-8
    states: [delta_f, delta_Pg, delta_Ptu, Lambda]   # Lambda integrates the area control error
    units: [pu, pu, pu, pu·s]
    input_units: [pu of generation]
    input_limits: {min: -0.05, max: 0.05}

agents:
  - name: area
    count: 2
    site: grid                            # one simulator holds both, so they share a process
    model: area
    feedback: local
    privacy:
      trajectory: {epsilon: 1, delta: 0.001, adjacency: [0.0001, 0.002, 0.002, 0.002]}
      disturbance: {epsilon: 1, delta: 0.001, adjacency: 0.01}
    private:
      plant:
        python: dplq_agent.example_grid:TwoAreas
        options: {period: 0.1, load: 0.01, after: 10}
        simulator: true

cost:
  Q: {own: [10000, 0, 0, 100]}
  R: {own: 100, cross: 5}
