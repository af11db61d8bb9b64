"""An empirical check of the release code: can two neighbours be told apart more often than (ε, δ) allows?

The neighbours differ by a whole adjacency, at one tick, in the direction that the noise hides worst. For
Gaussian noise the likelihood ratio is monotone in one projection of the release, so a threshold on that
projection is the best test there is (Neyman and Pearson).
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import stats

from dplq.algebra.arrays import Array, Secret, as_vector
from dplq.control.design import Scenario
from dplq.problem.agent import Agent
from dplq.problem.privacy import Budget, best_accuracy
from dplq_agent.release import Mechanism, require_releasable

CONFIDENCE = 0.999
_TRIALS_PER_TICK = _PILOT = 500


@dataclass(frozen=True)
class Finding:
    """The test's hit rate less e^ε times its false alarms is `delta_observed`; `delta` bounds that.

    A small δ takes very many trials to refute, so the noise along the same direction is measured too,
    as a share of what the guarantee needs. `delta_at_least` and `noise_at_most` are confidence bounds.
    """

    agent: str
    what: str
    epsilon: float
    delta: float
    delta_observed: float
    delta_at_least: float
    accuracy: float
    accuracy_allowed: float
    noise: float
    noise_at_most: float
    passed: bool


def audit(scenario: Scenario, trials: int, *, seed: int | None = None, noise_factor: float = 1) -> list[Finding]:
    """One finding for each distinct mechanism. `noise_factor` weakens them, to show the audit's power."""
    require_releasable(scenario)
    cases: dict[object, tuple[Agent, Literal["output", "reference"]]] = {}
    for agent in scenario.agents:
        for what in ("output", "reference"):
            budget, C = _protected(agent, what)
            key = (what, budget.epsilon, budget.delta, repr(budget.adjacency), agent.privacy.calibration, C.tobytes())
            cases.setdefault(key, (agent, what))
    risk = (1 - CONFIDENCE) / (3 * len(cases))  # three bounds for each
    return [_audit(agent, what, trials, risk, seed, noise_factor) for agent, what in cases.values()]


def _protected(agent: Agent, what: str) -> tuple[Budget, Array]:
    if what == "output":
        return agent.privacy.trajectory, agent.model.C
    return agent.privacy.reference, np.eye(agent.model.n)


def _audit(
    agent: Agent, what: Literal["output", "reference"], trials: int, risk: float, seed: int | None, factor: float
) -> Finding:
    budget, C = _protected(agent, what)
    noise = agent.output_noise if what == "output" else agent.reference_noise
    whiten, D = np.linalg.inv(noise.factor), np.diag(as_vector(budget.adjacency, "adjacency", C.shape[1]))
    left, gaps, right = np.linalg.svd(whiten @ C @ D)
    gap, direction = gaps[0], whiten.T @ left[:, 0]
    base = C @ D @ np.sqrt(np.arange(2, 2 + len(D)))  # a state that does not lie on the grid
    neighbours = np.array([base, base + C @ D @ right[0]])

    # Trials are agents of one site, released tick after tick: half of them hold each neighbour.
    rows = _TRIALS_PER_TICK if what == "output" else _PILOT + trials
    site = Agent("audit", agent.model, agent.privacy, count=2 * rows)
    drawn = replace(noise, multiplier=noise.multiplier * factor)
    with Mechanism.of([(drawn, site.count)], [site], what, seed) as mechanism:
        true = Secret(neighbours.repeat(rows, axis=0).ravel())
        ticks = [mechanism.release(true).reshape(2, rows, -1) for _ in range(math.ceil((_PILOT + trials) / rows))]
    projected = (np.concatenate(ticks, axis=1) - base) @ direction
    absent, present = projected[:, _PILOT : _PILOT + trials]

    # Where the likelihood ratio is e^ε, for the noise that trials set aside show to be really there.
    threshold = gap / 2 + budget.epsilon * projected[:, :_PILOT].var(axis=1).mean() / gap
    hits, alarms = int((present > threshold).sum()), int((absent > threshold).sum())
    odds = math.exp(min(budget.epsilon, 700))
    at_least = _rate_bounds(hits, trials, risk)[0] - odds * _rate_bounds(alarms, trials, risk)[1]
    squares = trials * (absent.var() + present.var())
    needed = noise.multiplier * float(gap)
    noise_at_most = math.sqrt(squares / stats.chi2.ppf(risk, 2 * trials - 2)) / needed
    return Finding(
        agent=agent.name,
        what="trajectory" if what == "output" else what,
        epsilon=budget.epsilon,
        delta=budget.delta,
        delta_observed=(hits - odds * alarms) / trials,
        delta_at_least=max(at_least, 0),
        accuracy=float((present > gap / 2).mean() + (absent <= gap / 2).mean()) / 2,
        accuracy_allowed=best_accuracy(noise.multiplier),
        noise=math.sqrt(squares / (2 * trials - 2)) / needed,
        noise_at_most=noise_at_most,
        passed=bool(at_least <= budget.delta and noise_at_most >= 1),
    )


def _rate_bounds(count: int, trials: int, risk: float) -> tuple[float, float]:
    """Clopper and Pearson's, each wrong with probability at most `risk`."""
    interval = stats.binomtest(count, trials).proportion_ci(1 - 2 * risk)
    return float(interval.low), float(interval.high)
