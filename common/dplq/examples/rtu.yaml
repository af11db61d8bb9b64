# One power area behind a Modbus TCP terminal unit. `python -m dplq_agent.example_rtu` stands in for it.
version: 1
period: 0.1

models:
  area:
    lfc: {inertia: 10, damping: 1.0, turbine_time: 0.3, governor_time: 0.1, droop: 0.05, bias: 21.0}
    W: 1.0e-8
    input_limits: {min: -0.05, max: 0.05}

agents:
  - name: area
    model: area
    privacy:
      trajectory: {epsilon: 1, delta: 0.001, adjacency: [0.00005, 0.001, 0.001, 0.001]}
      reference: {epsilon: 1, delta: 0.001, adjacency: 0.0001}
    private:
      plant:
        modbus:
          host: 127.0.0.1
          port: 5020
          unit: 1
          outputs:                        # one register per output, in the model's order
            - {address: 0, type: float32}
            - {address: 2, type: float32}
            - {address: 4, type: float32}
            - {address: 6, type: float32}
          inputs:
            - {address: 100, type: int16, scale: 1.0e-5}
        safe_input: 0                     # applied when the agent exits

cost:
  Q: [10000, 1, 1, 100]
  R: 100
