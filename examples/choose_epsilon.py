"""From a state-space model to an ε: analyse, calibrate, simulate and plot."""

from scipy.signal import StateSpace

import dplq

cart = StateSpace([[0, 1], [0, -0.2]], [[0], [1]], [[1, 0]], [[0]])  # or control.ss(...)
model = dplq.Model.from_system(cart, period=0.1, W=[1e-4, 1e-3], states=["position", "speed"], units=["m", "m/s"])

budget = dplq.Budget(epsilon=1, delta=1e-3, adjacency=0.1)
privacy = dplq.Privacy(trajectory=budget, reference=budget)
carts = dplq.Agent("cart", model, privacy, count=3, reference=[[2, 0], [-1, 0], [0.5, 0]])
scenario = dplq.Scenario([carts], Q=dplq.Blocks(own=[10, 1]), R=dplq.Blocks(own=1, cross=0.2), name="carts")

cost = dplq.analyze(scenario).cost
print(f"At ε = 1 the cost is {cost.private:.3f}, against {cost.non_private:.3f} without privacy.")

chosen = dplq.calibrate_cost(scenario, max_cost=5 * cost.non_private)
print(f"Five times the cost without privacy allows ε = {chosen.epsilon:.3f}.")

simulation = dplq.simulate(scenario.with_epsilon(chosen.epsilon), ticks=500, warmup=100, seed=1, record=True)
print(f"Simulated: {simulation.cost:.3f} ± {simulation.cost_stderr:.3f}; exact: {chosen.cost:.3f}.")

simulation.plot("cart-1")["states"].savefig("states.png")
dplq.plot_tradeoff(scenario).savefig("tradeoff.png")
