# Two flats hold their own set points in °C, through the weather and a day and night schedule.
# Where a flat follows its model, the cloud learns neither its set point nor its schedule.
# Try `dplq report thermostat`.
version: 1
period: 300

models:
  flat:
    continuous: true
    A: [[-6.0e-4, 5.0e-4], [5.0e-5, -5.5e-5]]
    B: [1.0e-3, 0]                        # heating, in kW
    E: [1.0e-4, 5.0e-6]                   # the temperature outside
    C: [1, 0]                             # the walls have no sensor
    W: [1.0e-3, 1.0e-4]
    measurement_noise: 0.0025
    states: [air, walls]
    units: [°C, °C]
    input_units: [kW of heating]
    # A, B and E are of departures from this steady state, which holds at 5 °C outside.
    operating_point: {state: [20, 18.64], input: 2.18}
    input_limits: {min: 0, max: 6}
    drift: 0.1                            # the weather may change by about √0.1 = 0.3 K a tick

agents:
  - &flat
    name: upstairs
    model: flat
    feedback: local
    privacy:
      trajectory: {epsilon: 1, delta: 0.001, adjacency: 0.5}
    private:
      initial_state: [17.5, 18]
      leeway: {air: 1}                    # no cloud can move the air more than 1 K from its set point
      schedule:                           # one number stands for every state, and only the air is weighed
        - {at: "06:30", reference: 21}
        - {at: "22:30", reference: 17.5}
      disturbance: &weather               # °C outside, every three hours for two days
        {values: [1, -1, -2, 2, 7, 9, 5, 1, -2, -4, -6, -3, 2, 4, 1, -2, -3], sample_period: 10800, offset: 5}
  - <<: *flat
    name: downstairs
    private:
      schedule: [{at: "09:00", reference: 22}, {at: "23:30", reference: 19}]
      leeway: {air: 1}
      disturbance: *weather

cost:
  Q: {own: [10, 0]}
  R: {own: 1, cross: 0.5}                 # cross prices heating at the same time
