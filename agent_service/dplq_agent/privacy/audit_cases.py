"""The pairs of neighbours that an audit tries: those that each guarantee covers, and that its noise hides worst."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dplq.algebra.arrays import Array, Released, Secret
from dplq.algebra.blocks import BlockDiagonal, Means
from dplq.control.cohorts import Cohort
from dplq.control.design import Scenario
from dplq.control.guarantees import covered_sizes
from dplq.control.local_feedback.law import LocalFeedback
from dplq.problem.agent import Agent
from dplq.problem.privacy import Budget, Noise

_MOST_TICKS = 20_000


@dataclass(frozen=True, eq=False)
class Pair:
    """Two neighbours, whose values before noise are `difference` apart.

    A difference over many ticks is gathered into one tick, at the same distance. The noise is independent
    from tick to tick, so that changes nothing for the best test, and takes far fewer samples.
    """

    agent: Agent
    what: str
    budget: Budget
    noise: Noise
    difference: Array


def pairs(scenario: Scenario) -> list[Pair]:
    """One for each distinct mechanism and guarantee."""
    distinct: dict[object, Pair] = {}
    for pair in (pair for cohort in scenario.cohorts for pair in _pairs(cohort)):
        budget = pair.budget.epsilon, pair.budget.delta
        distinct.setdefault((pair.what, budget, pair.noise.factor.tobytes(), pair.difference.tobytes()), pair)
    return list(distinct.values())


def _pairs(cohort: Cohort) -> Iterator[Pair]:
    agent, privacy, n = cohort.agent, cohort.agent.privacy, cohort.model.n

    def at_once(what: str, noise: Noise, C: Array) -> Pair:
        change = _for_first_agent(cohort, _worst(noise, C * agent.adjacency(what)))
        pooled = Means([(len(C), cohort.pool, True)])(change)
        return Pair(agent, what, agent.budgets[what], noise.of_mean(cohort.pool), pooled)

    yield at_once("trajectory", cohort.noise, cohort.model.C)
    if "reference" in agent.budgets:
        yield at_once("reference", agent.reference_noise, np.eye(n))
    whiten = np.linalg.inv(cohort.released_noise.factor)
    if agent.local:
        pushes = cohort.model.padded(np.diag(np.nan_to_num(covered_sizes(cohort)[0], posinf=0)))
        whitened = _response(cohort, pushes, np.zeros(n)) @ whiten.T
        worst = np.linalg.norm(whitened, axis=(0, 2)).argmax()
        yield _gathered(cohort, "push", privacy.trajectory, whitened[:, worst].T)
    if privacy.disturbance:
        # The worst change is a long wave at one frequency. That is found from steps, and not from the design's bound.
        steps = (cohort.model.E * agent.adjacency("disturbance")).T
        whitened = _response(cohort, np.zeros_like(steps), steps) @ whiten.T
        waves = np.fft.rfft(whitened, 8 * len(whitened), axis=0)
        strongest = waves[np.linalg.norm(waves, 2, axis=(1, 2)).argmax()]
        wave = np.linalg.svd(strongest)[0][:, 0].conj() @ strongest
        yield _gathered(cohort, "disturbance", privacy.disturbance, np.column_stack([wave.real, wave.imag]))


def _gathered(cohort: Cohort, what: str, budget: Budget, whitened: Array) -> Pair:
    """From a whitened difference with a column for each tick."""
    direction = np.linalg.svd(whitened, full_matrices=False)[0][:, 0]
    noise = cohort.released_noise
    return Pair(cohort.agent, what, budget, noise, noise.factor @ direction * np.linalg.norm(whitened))


def _for_first_agent(cohort: Cohort, values: Array) -> Array:
    """With zeros for the others that it is pooled with."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], (cohort.pool - 1) * values.shape[-1]))], axis=-1)


def _worst(noise: Noise, reach: Array) -> Array:
    """Of the differences `reach` @ v with |v| = 1, the one that stands out most from the noise."""
    return np.asarray(reach @ np.linalg.svd(np.linalg.solve(noise.factor, reach))[2][0])


def _response(cohort: Cohort, x: Array, drive: Array) -> Array:
    """What the site's own code gives up for release, by tick, from each row of `x` and of a lasting `drive`.

    Both act on one agent.
    """
    model = copy.copy(cohort.model)  # without limits, which change no release but could let the plant run away
    model.input_min, model.input_max = np.full(model.m, -np.inf), np.full(model.m, np.inf)
    model.reading_min, model.reading_max = np.full(model.q, -np.inf), np.full(model.q, np.inf)
    pool = Agent("audit", model, cohort.agent.privacy, count=cohort.pool, site="audit", feedback="local", pooled=True)
    settled, x, drive = cohort.with_agent(pool), _for_first_agent(cohort, x), _for_first_agent(cohort, drive)
    A, B, C = (BlockDiagonal([(matrix, cohort.pool)]) for matrix in (model.A, model.B, model.C))
    settled.loop = replace(settled.loop, settling_ticks=0)
    zero, no_input = Released(np.zeros(model.n)), Released(np.zeros(model.m))
    law, parts = LocalFeedback([settled], Secret(np.zeros(cohort.pool * settled.loop.sensed.n)), zero, zero), []
    slowest = float(np.abs(np.linalg.eigvals(settled.loop.response.A)).max())
    for _ in range(min(2 * len(settled.loop.response.A) + math.ceil(-14 / math.log(slowest or 1e-9)), _MOST_TICKS)):
        parts.append(law.sense(Secret(C(x))))
        x = A(x) + B(law.act(no_input, zero)) + drive
    return np.array(parts)
