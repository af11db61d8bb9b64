version: 1
period: 60
models:
  room:
    continuous: true
    A: [[-1.2e-3, 1.0e-3], [1.0e-4, -1.1e-4]]
    B: [1.5e-3, 0]
    C: [1, 0]
    W: 1.0e-4
    measurement_noise: 0.001
    operating_point: {state: [18, 17], input: 2}
    input_limits: {min: 0, max: 6}
    drift: 1.0e-4
agents:
  - name: room
    model: room
    feedback: local
    privacy:
      trajectory: {epsilon: 1, delta: 0.001, adjacency: 0.5}
    private:
      reference: 21
      plant: {python: room_sim.py:Room, simulator: true, options: {min_cycle: 10}}
cost: {Q: [10, 0], R: 1}
