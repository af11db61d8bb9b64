"""The exact long-run cost, which splits by agent.

The controller's matrices don't depend on privacy, and the covariances of the cloud's error and of the
references' noise are block diagonal, so each unit pays for its own noise at prices that are fixed.
"""

import contextlib

import numpy as np

from dplq.algebra.arrays import Array
from dplq.control.classes import ClassMatrix
from dplq.control.cohorts import Unit, over_units
from dplq.control.design import Scenario
from dplq.control.regulator import Regulator
from dplq.errors import InputError
from dplq.problem.agent import FEEDBACKS, Feedback
from dplq.problem.sites import shared_sites
from dplq.problem.vectors import cloud_references


class Prices:
    """Methods take one of the scenario's units, at whatever privacy and feedback is to be priced."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._local: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._of_cloud_error = scenario.controller.matrix(lambda part: part.Psi).entry_blocks()
        self._of_cloud_reference = scenario.controller.matrix(lambda part: part.QG).entry_blocks()
        self.of_tracking = steady_cost(scenario, *steady_point(scenario))
        """x̄'(Q − QG)x̄"""
        self.non_private = self.of_tracking + noise_cost(scenario)

    def from_outputs(self, unit: Unit) -> float:
        """tr(Ψ(Σ̄ − Σ̄₀)); with local feedback, tr((L − L₀)'(R + B'KB)(L − L₀) X)."""
        error = unit.steady.posterior_covariance
        return trace(self._of_error(unit), error if unit.agent.local else error - _floor(unit))

    def from_reference(self, unit: Unit) -> float:
        """tr(QG W̄); with local feedback, tr([(G − G₀)'Q(G − G₀) + (U − U₀)'R(U − U₀)] W̄)."""
        price = self._of_local(unit)[1] if unit.agent.local else self._of_cloud_reference[unit.number]
        return trace(price, unit.agent.reference_noise.of_mean(unit.pool).covariance)

    def of_privacy(self, unit: Unit) -> float:
        return self.from_outputs(unit) + self.from_reference(unit)

    def output_rate(self, unit: Unit) -> float:
        """The derivative of `from_outputs` in ε."""
        return trace(self._of_error(unit), unit.posterior_rate)

    def rate(self, unit: Unit) -> float:
        """The derivative of `of_privacy` when all of the agent's ε move together."""
        return self.output_rate(unit) + 2 * unit.agent.reference_noise.rate * self.from_reference(unit)

    def of_all_privacy(self, scenario: Scenario) -> float:
        return sum(map(self.of_privacy, scenario.units))

    def total(self, scenario: Scenario) -> float:
        return self.non_private + self.of_all_privacy(scenario)

    def _of_error(self, unit: Unit) -> Array:
        return self._of_local(unit)[0] if unit.agent.local else self._of_cloud_error[unit.number]

    def _of_local(self, unit: Unit) -> tuple[Array, Array]:
        """The prices of error and of reference noise.

        They depend on the unit's own columns of L₀, G₀ and U₀ alone, so they hold whatever the others do.
        """

        def of_error(part: Regulator, states: slice, inputs: slice) -> Array:
            L = _less(part.L[:, states], unit.own_law.L, inputs)
            return L.T @ (part.curvature @ L)

        def of_reference(part: Regulator, states: slice, inputs: slice) -> Array:
            G, U = _less(part.G[:, states], unit.own_law.G, states), _less(part.U[:, states], unit.own_law.U, inputs)
            return G.T @ (part.Q @ G) + U.T @ (part.R @ U)

        if (key := (unit.number, unit.pool)) not in self._local:
            price = self._scenario.controller.price
            self._local[key] = price(*key, of_error), price(*key, of_reference)
        return self._local[key]


def _less(columns: Array, block: Array, rows: slice) -> Array:
    columns = columns.copy()
    columns[rows] -= block
    return columns


def without_cloud(scenario: Scenario) -> float:
    """The whole cost when each site runs the LQ law of its own blocks, on its true outputs and references.

    Sites then move independently, so the cost between them comes from their steady states alone.
    """
    reference = cloud_references(scenario.agents)
    x = over_units(scenario.units, lambda unit: unit.own_law.G)(reference)
    u = over_units(scenario.units, lambda unit: unit.own_law.U)(reference)
    alone = (unit for unit in scenario.units if not unit.agent.site)
    cost = sum(unit.count * _of_noise(unit, unit.own_law.K, unit.own_law.Psi) for unit in alone)
    designs: dict[object, tuple[ClassMatrix, ClassMatrix, float]] = {}
    for site in shared_sites(scenario):
        alike = tuple((a.model, a.count, a.drifts) for a in site.agents) if scenario.controller.by_classes else site
        if alike not in designs:
            part = site.own_part(scenario)
            designs[alike] = *_to_steady_point(part), noise_cost(part)
        G, U, of_noise = designs[alike]
        x[site.states], u[site.inputs] = G(reference[site.states]), U(reference[site.states])
        cost += of_noise
    return cost + steady_cost(scenario, x, u)


def noise_cost(scenario: Scenario) -> float:
    """What process and sensor noise cost under the best control there is."""
    K = scenario.controller.matrix(lambda part: part.K).entry_blocks()
    Psi = scenario.controller.matrix(lambda part: part.Psi).entry_blocks()
    return sum(_of_noise(unit, K[unit.number], Psi[unit.number]) for unit in scenario.units)


def steady_point(scenario: Scenario) -> tuple[Array, Array]:
    """The state and the input at which the loop comes to rest, without noise."""
    (G, U), reference = _to_steady_point(scenario), cloud_references(scenario.agents)
    return G(reference), U(reference)


def _to_steady_point(scenario: Scenario) -> tuple[ClassMatrix, ClassMatrix]:
    return scenario.controller.matrix(lambda part: part.G), scenario.controller.matrix(
        lambda part: part.U, to_inputs=True
    )


def steady_cost(scenario: Scenario, x: Array, u: Array) -> float:
    return float(scenario.Q(x - cloud_references(scenario.agents)) + scenario.R(u))


def posterior_mse(scenario: Scenario) -> float:
    return sum(unit.mse_posterior for unit in scenario.units)


def _of_noise(unit: Unit, K: Array, Psi: Array) -> float:
    """tr(KW) + tr(ΨΣ̄₀). With drift, W is what would give a plant without it the same estimate and error."""
    A, W, floor = unit.model.A, unit.model.W, _floor(unit)
    if unit.agent.drifts:
        F = unit.loop.filter.F[: len(A)]
        W = F @ unit.loop.filter.innovation_covariance @ F.T + floor - A @ floor @ A.T
    return trace(K, W) + trace(Psi, floor)


def _floor(unit: Unit) -> Array:
    """Σ̄₀"""
    return unit.best_filter[1].posterior_covariance[: unit.model.n, : unit.model.n]


def left_out(scenario: Scenario) -> list[str]:
    """A note on what the exact figures ignore in this scenario, if anything."""
    ignored = {
        "recorded disturbances": any(agent.disturbance for agent in scenario.agents),
        "input limits": any(agent.model.limited for agent in scenario.agents),
    }
    what = " and ".join(name for name, present in ignored.items() if present)
    note = f"These figures leave out the scenario's {what}, which can dominate. `dplq simulate` includes them."
    notes = [note] if what else []
    if any(agent.drifts for agent in scenario.agents):
        notes.append(
            "With `drift`, these figures are of the twin: they count only departures from the set point, and from "
            "the input that holds it. `dplq simulate` and `dplq run` count the whole input, and can give far more."
        )
    return notes


def comparable_feedbacks(scenario: Scenario) -> dict[Feedback, Scenario]:
    """The kinds that can be designed, and whose costs are of the same thing as this scenario's: not so with drift."""
    kinds = {}
    for kind in FEEDBACKS:
        if all(agent.feedback == kind for agent in scenario.agents if agent.model.drift is not None):
            with contextlib.suppress(InputError):
                other = scenario.with_feedback(kind)
                _ = [unit.steady for unit in other.units]
                kinds[kind] = other
    return kinds


def trace(X: Array, Y: Array) -> float:
    """tr(XY) for a symmetric Y."""
    return float(np.vdot(X, Y))
