# The zones of a building, with private set points. Temperatures are in kelvin above 18 °C.
# Each tenant is one site: its zones share a process and a stream.
# The example thermostat works in °C, and holds set points without offset.
version: 1
period: 60

models:
  zone:
    continuous: true
    A: [[-1.2e-3, 1.0e-3], [1.0e-4, -1.1e-4]]
    B: [1.5e-3, 0]                        # heating, in kW
    C: [1, 0]                             # the walls have no sensor
    W: [1.0e-3, 1.0e-5]
    measurement_noise: 0.01
    states: [air, walls]
    units: [K, K]
    input_units: [kW of heating]
    input_limits: {min: 0, max: 6}

agents:
  - name: office
    count: 3
    site: first-floor
    model: zone
    privacy: &privacy
      trajectory: {epsilon: 1, delta: 0.001, adjacency: 0.5}
      reference: {epsilon: 2, delta: 0.01, adjacency: 0.25}
    private:
      reference: [[3, 3], [4, 4], [2.5, 2.5]]   # one row per zone
  - name: flat
    count: 2
    site: second-floor
    model: zone
    privacy: *privacy
    private:
      reference: [[4.5, 4.5], [2, 2]]

cost:
  Q: {own: [10, 0]}                       # only the air's temperature matters
  R: {own: 0.2, cross: 0.05}              # cross prices heating all at once
