# The case study of "Differentially Private LQ Control" (Yazdani, Jones, Leahy and Hale):
# ten power areas under load frequency control. docs/background/method.md says which numbers are the paper's.
# It is Algorithm 1, under which no physical event is hidden here. docs/guides/modes.md compares local feedback.
version: 1
period: 0.1                 # seconds per tick

models:
  area1:
    lfc: {inertia: 10, damping: 1.0, turbine_time: 0.3, governor_time: 0.1, droop: 0.05, bias: 21.0}
    W: 1                    # covariance of the process noise; a number means that times the identity
  area2:
    lfc: {inertia: 12, damping: 1.5, turbine_time: 0.4, governor_time: 0.17, droop: 0.05, bias: 21.5}
    W: 1

agents:
  - name: north             # north-1 to north-5, each in a process of its own
    count: 5
    model: area1
    privacy: &privacy
      calibration: kappa    # the paper's; the default, analytic, needs less noise
      trajectory: {epsilon: 1.0986122886681098, delta: 0.001, adjacency: 1}   # epsilon = ln 3
      reference: {epsilon: 1.0986122886681098, delta: 0.2, adjacency: 1}
  - name: south
    count: 5
    model: area2
    privacy: *privacy

cost:
  Q: 100
  R: {own: 100, cross: 5}   # cross couples the areas
