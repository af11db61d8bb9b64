"""The five theorems of Yazdani, Jones, Leahy and Hale, as printed.

Each raises NotApplicableError, with the reason, outside its assumptions or where it has no answer.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dplq.algebra.arrays import Array, is_definite, rank
from dplq.control.design import Scenario
from dplq.problem.agent import Agent
from dplq.study.costs import Prices, trace

T = TypeVar("T")
Bounds = tuple[float, float]


class NotApplicableError(Exception):
    pass


def attempt(theorem: Callable[[], T], key: str, reasons: dict[str, str]) -> T | None:
    """The theorem's answer, or None with the reason filed under `key`."""
    try:
        return theorem()
    except NotApplicableError as reason:
        reasons[key] = str(reason)
        return None


def mse_prior_bounds(scenario: Scenario) -> Bounds:
    """Theorem 1, for tr Σ."""
    _, precision, least_W = _diagonal_case(scenario)
    trace_W, trace_AA = _traces(scenario)
    return trace_W + trace_AA / (max(precision) + 1 / least_W), trace_W + trace_AA / min(precision)


def mse_posterior_bounds(scenario: Scenario) -> Bounds:
    """Theorem 1, for tr Σ̄."""
    _, precision, least_W = _diagonal_case(scenario)
    return scenario.n / (max(precision) + 1 / least_W), scenario.n / min(precision)


def epsilon_for_mse(scenario: Scenario, low: float, high: float) -> Bounds:
    """Theorem 2: any ε in this interval keeps tr Σ̄ between B_l = `low` and B_u = `high`."""
    C_l, C_u, least_W = _calibration_case(scenario)
    n, omegas = scenario.n, [_omega(agent) for agent in scenario.agents]
    _assume(low > 0, "B_l > 0")
    _assume(n > low / least_W, f"n > B_l/λ_min(W), but these are {n} and {low / least_W:.6g}")
    eta_3 = math.sqrt(low * C_u**2 / (n - low / least_W)) / min(omegas)
    least = _epsilon_from(math.sqrt(high * C_l**2 / n) / max(omegas))
    if least > 1 / eta_3:
        raise NotApplicableError(f"gives no ε: it asks for ε ≥ {least:.6g} and ε ≤ {1 / eta_3:.6g}")
    return least, 1 / eta_3


def cost_of_privacy(scenario: Scenario, prices: Prices) -> float:
    """Theorem 3: tr(KΣ + (Q − K)Σ̄) − tr(KW) + tr(QW̄) + tr(H'RH W̄). The first two terms are tr(ΨΣ̄)."""
    _assume_algorithm_1(scenario)
    _assume_exact_states(scenario)
    return sum(
        prices.from_outputs(cohort) + trace(price, cohort.agent.reference_noise.covariance)
        for cohort, price in zip(scenario.cohorts, _reference_prices(scenario), strict=True)
    )


def cost_rate(scenario: Scenario, prices: Prices) -> float:
    """The derivative of Theorem 3's own ΔJ, which is what Theorem 4 sets out to bound."""
    return sum(
        prices.output_rate(cohort)
        + 2 * cohort.agent.reference_noise.rate * trace(price, cohort.agent.reference_noise.covariance)
        for cohort, price in zip(scenario.cohorts, _reference_prices(scenario), strict=True)
    )


def cost_rate_bounds(scenario: Scenario) -> Bounds:
    """Theorem 4, with the `+` that its upper bound lacks before λ_n(Q − K)."""
    _assume_algorithm_1(scenario)
    agents, noise = scenario.agents, scenario.agents[0].output_noise
    sigma = float(noise.deviations[0])
    budgets = [budget for agent in agents for budget in agent.budgets.values()]
    levels = [n.deviations[0] for agent in agents for n in (agent.output_noise, agent.reference_noise)]
    _assume(all(np.abs(np.linalg.eigvals(agent.model.A)).max() < 1 - 1e-12 for agent in agents), "a stable A")
    _assume_kappa(scenario)
    _assume(len({(b.epsilon, b.delta) for b in budgets}) == 1, "one ε and δ for all trajectories and references")
    _assume(np.allclose(levels, sigma, rtol=1e-9, atol=0), "one noise level for all outputs and references")
    _assume_exact_states(scenario)

    FF = FF_bar = 0.0
    U: list[float] = []
    U_bar: list[float] = []
    for cohort in scenario.cohorts:
        A, C, F_bar = cohort.model.A, cohort.model.C, cohort.steady.F.T
        kept = np.eye(len(A)) - C.T @ F_bar  # I − P̄, and A' − P = (I − P̄)A'
        FF += cohort.count * trace(F_bar @ A.T, F_bar @ A.T)
        FF_bar += cohort.count * trace(F_bar, F_bar)
        U.extend(np.linalg.eigvalsh(kept @ A.T @ A @ kept.T) - 1)
        U_bar.extend(np.linalg.eigvalsh(kept @ kept.T))
    _assume(min(abs(min(U)), abs(max(U))) > 1e-12, "an invertible U")

    K_n, K_1 = scenario.controller.matrix(lambda part: part.K).eigenvalue_range()
    QK_n, QK_1 = scenario.controller.matrix(lambda part: part.Q - part.K).eigenvalue_range()
    most, least = -2 * sigma * FF / min(U), max(-2 * sigma * FF / max(U), 0)
    of_references = 2 * sigma * sum(np.trace(price) for price in _reference_prices(scenario))
    steepest = K_1 * most + of_references + QK_1 * (least * min(U_bar) + 2 * sigma * FF_bar)
    flattest = K_n * least + of_references + QK_n * (most * max(U_bar) + 2 * sigma * FF_bar)
    return float(sigma * noise.rate * steepest), float(sigma * noise.rate * flattest)


def epsilon_for_cost(scenario: Scenario, prices: Prices, cap: float) -> float:
    """Theorem 5, with the cap α where its η₅ has B_u."""
    C_l, _, _ = _calibration_case(scenario)
    for agent in scenario.agents:
        same_delta = len({budget.delta for budget in agent.budgets.values()}) == 1
        same_size = math.isclose(agent.reference_noise.shape[0, 0], _omega(agent))
        _assume(same_delta and same_size, "σ̄ = σ: the same δ and sensitivity for reference and trajectory")
    trace_W, trace_AA = _traces(scenario)
    _, K_1 = scenario.controller.matrix(lambda part: part.K).eigenvalue_range()
    least_cap = K_1 * trace_W + prices.of_tracking
    if cap <= least_cap:
        raise NotApplicableError(f"gives no ε for a cap at or below {least_cap:.6g}")
    price = K_1 * trace_AA / C_l**2 + sum(np.trace(price) for price in _reference_prices(scenario))
    _assume(price > 0, "a Q that is not zero")
    return _epsilon_from(math.sqrt((cap - least_cap) / price) / max(map(_omega, scenario.agents)))


def _epsilon_from(eta: float) -> float:
    return ((1 + math.sqrt(36 * eta + 1)) / eta) ** 2 / 8


def _omega(agent: Agent) -> float:
    """s₁(C)·b"""
    return float(agent.output_noise.shape[0, 0])


def _traces(scenario: Scenario) -> tuple[float, float]:
    """tr W and tr A'A"""
    return (
        sum(agent.count * float(np.trace(agent.model.W)) for agent in scenario.agents),
        sum(agent.count * trace(agent.model.A, agent.model.A) for agent in scenario.agents),
    )


def _reference_prices(scenario: Scenario) -> list[Array]:
    return scenario.controller.matrix(lambda part: part.Q + part.H.T @ part.R @ part.H).entry_blocks()


def _diagonal_case(scenario: Scenario) -> tuple[list[float], list[float], float]:
    """Each output's C_ii and C_ii²/σ_i², and λ_min(W)."""
    _assume_algorithm_1(scenario)
    gains, precision = [], []
    for agent in scenario.agents:
        C, V = agent.model.C, agent.output_noise.covariance + agent.model.measurement_noise
        _assume(_is_diagonal(C) and np.diag(C).all(), "a square, diagonal, invertible C")
        _assume(_is_diagonal(V), "a diagonal V")
        _assume(is_definite(agent.model.W), "a positive definite W")
        gains += np.diag(C).tolist()
        precision += (np.diag(C) ** 2 / np.diag(V)).tolist()
    return gains, precision, min(float(np.linalg.eigvalsh(agent.model.W)[0]) for agent in scenario.agents)


def _calibration_case(scenario: Scenario) -> tuple[float, float, float]:
    """C_l and C_u, at the noisiest and the clearest output under a common ε, and λ_min(W)."""
    gains, precision, least_W = _diagonal_case(scenario.with_epsilon(1))
    _assume_kappa(scenario)
    _assume_exact_states(scenario)
    _assume(all(1e-5 <= a.privacy.trajectory.delta <= 0.1 for a in scenario.agents), "δ from 1e-5 to 0.1")
    return gains[np.argmin(precision)], gains[np.argmax(precision)], least_W


def _is_diagonal(matrix: Array) -> bool:
    return np.array_equal(matrix, np.diag(np.diag(matrix)))


def _assume_algorithm_1(scenario: Scenario) -> None:
    _assume(not any(agent.model.delay for agent in scenario.agents), "inputs without a delay")
    local = next((agent.name for agent in scenario.agents if agent.local), None)
    _assume(local is None, f"Algorithm 1, but {local} has local feedback")


def _assume_kappa(scenario: Scenario) -> None:
    _assume(all(agent.privacy.calibration == "kappa" for agent in scenario.agents), "the kappa calibration")


def _assume_exact_states(scenario: Scenario) -> None:
    for model in {agent.model for agent in scenario.agents}:
        _assume(model.q == model.n == rank(model.C), "an invertible C")
        _assume(not model.measurement_noise.any(), "exact sensors")


def _assume(holds: object, what: str) -> None:
    if not holds:
        raise NotApplicableError(f"assumes {what}")
