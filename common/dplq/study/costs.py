"""The exact long-run cost, which splits by agent.

The controller's matrices don't depend on privacy, and Σ̄ and W̄ are block diagonal, so each entry of the
scenario pays for its own noise at prices that are fixed: its diagonal blocks of Ψ and of QG.
"""

import numpy as np

from dplq.algebra.arrays import Array
from dplq.control.design import Scenario
from dplq.control.kalman import posterior_rate, steady_state_of, steady_state_without_privacy
from dplq.problem.agent import Agent, references


class Prices:
    """Methods take an entry's number, and that entry at whatever privacy is to be priced."""

    def __init__(self, scenario: Scenario) -> None:
        controller, x = scenario.controller, references(scenario.agents)
        QG = controller.matrix(lambda part: part.QG)
        self._on_error = controller.matrix(lambda part: part.Psi).entry_blocks()
        self._on_reference = QG.entry_blocks()
        self._floors = [steady_state_without_privacy(a.model).posterior_covariance for a in scenario.agents]
        on_process = controller.matrix(lambda part: part.K).entry_blocks()
        self.of_tracking = float(scenario.Q(x) - x @ QG(x))
        """x̄'(Q − QG)x̄"""
        self.non_private = self.of_tracking + sum(
            trace(K, agent.model.W) + trace(Psi, floor)
            for agent, K, Psi, floor in zip(scenario.agents, on_process, self._on_error, self._floors, strict=True)
        )
        """tr(KW) + tr(ΨΣ̄₀) + x̄'(Q − QG)x̄"""

    def from_outputs(self, entry: int, agent: Agent) -> float:
        """tr(Ψ(Σ̄ − Σ̄₀))"""
        return trace(self._on_error[entry], steady_state_of(agent).posterior_covariance - self._floors[entry])

    def from_reference(self, entry: int, agent: Agent) -> float:
        """tr(QG W̄)"""
        return trace(self._on_reference[entry], agent.reference_noise.covariance)

    def of_privacy(self, entry: int, agent: Agent) -> float:
        return self.from_outputs(entry, agent) + self.from_reference(entry, agent)

    def output_rate(self, entry: int, agent: Agent) -> float:
        """The derivative of `from_outputs` in ε."""
        dV = 2 * agent.output_noise.rate * agent.output_noise.covariance
        return trace(self._on_error[entry], posterior_rate(agent.model, steady_state_of(agent), dV))

    def rate(self, entry: int, agent: Agent) -> float:
        """The derivative of `of_privacy` when both of the agent's ε move together."""
        return self.output_rate(entry, agent) + 2 * agent.reference_noise.rate * self.from_reference(entry, agent)

    def total(self, scenario: Scenario) -> float:
        return self.non_private + sum(self.of_privacy(*pair) for pair in enumerate(scenario.agents))


def posterior_mse(scenario: Scenario) -> float:
    return sum(agent.count * float(np.trace(steady_state_of(agent).posterior_covariance)) for agent in scenario.agents)


def left_out(scenario: Scenario) -> list[str]:
    """A note on what the exact figures ignore in this scenario, if anything."""
    ignored = {
        "recorded disturbances": any(agent.disturbance for agent in scenario.agents),
        "input limits": any(agent.model.limited for agent in scenario.agents),
    }
    what = " and ".join(name for name, present in ignored.items() if present)
    note = f"These figures leave out the scenario's {what}, which can dominate. `dplq simulate` includes them."
    return [note] if what else []


def trace(X: Array, Y: Array) -> float:
    """tr(XY) for a symmetric Y."""
    return float(np.vdot(X, Y))
