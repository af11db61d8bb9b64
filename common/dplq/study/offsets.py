"""Where a plant will come to rest away from its reference, why, and what mends it.

A miss is measured as the cost does, by the agent's own block of Q, against the reference's distance from
the operating point.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dplq.algebra.arrays import Array
from dplq.control.cohorts import Cohort
from dplq.control.design import Scenario
from dplq.control.drift import Target, target
from dplq.control.regulator import Regulator
from dplq.control.targets import beyond_limits
from dplq.problem.model import Model
from dplq.problem.vectors import places
from dplq.study.costs import steady_point

_NOTABLE = 0.03
_MOST_NAMED = 3
_DRIFT = "`feedback: local` with `drift`"

Finding = tuple[str, str]
"""What happens to one agent, and the cause with its mend."""


def offset_notes(scenario: Scenario) -> list[str]:
    resting, found = steady_point(scenario)[0], dict[str, list[str]]()
    for cohort, place in zip(scenario.cohorts, places([cohort.agent for cohort in scenario.cohorts], "n"), strict=True):
        for what, cause in _findings(cohort, resting[place].reshape(cohort.count, -1)):
            found.setdefault(cause, []).append(what)
    return [f"{_some(whats)}. {cause}".rstrip() for cause, whats in found.items()]


def _findings(cohort: Cohort, resting: Array) -> Iterator[Finding]:
    agent, model, law = cohort.agent, cohort.model, cohort.own_law
    stated = [np.broadcast_to(each - model.operating_state, resting.shape) for _, each in agent.set_points]
    aim, reference = _target(law, model), stated[0]
    wanted = np.vstack(stated)
    nearest = wanted @ aim.G.T
    if what := _miss(cohort, nearest, wanted, wanted):
        mend = "Give one that it can rest at, or a weight of 0 in Q to the states that don't matter."
        yield f"At best, {what}", f"No input holds the plant at that reference. {mend}"
    if problem := beyond_limits(cohort, wanted + model.operating_state, under_any_load=True):
        yield f"The reference of {agent.name} {problem.rstrip('.')}", ""
    if agent.drifts:
        return
    if model.drift is not None:
        yield f"{agent.name} ignores its model's `drift`", "That needs `feedback: local`."
    rests = np.vstack([resting + (each - reference) @ law.G.T for each in stated])
    if what := _miss(cohort, rests, nearest, wanted):
        scatter = "" if agent.local else "That is on average: the reference noise moves it too, once for each release. "
        yield what, f"{scatter}R prices the input that would hold the reference. Lower R, or use {_DRIFT}."
    if any(agent.series):
        load = np.array([one.values[np.abs(one.values).argmax()] if one else 0 for one in agent.series])
        if what := _miss(cohort, rests + _under_load(cohort, model.E @ load), rests + aim.G_d @ load, wanted):
            cause = f"The filter has no model of a lasting load. Use {_DRIFT}, and see in `simulate` whether it helps."
            yield f"Under its largest recorded load, {what}", cause
    elif agent.device:
        cause = f"Any lasting load, or error in its model, will leave an offset. To remove it, use {_DRIFT}."
        yield f"{agent.name} has a plant of its own", cause


@lru_cache(maxsize=256)
def _target(law: Regulator, model: Model) -> Target:
    return target(law, model.E)


def _under_load(cohort: Cohort, drive: Array) -> Array:
    """How far a constant drive that the filter does not know of moves the plant. Other agents are left out."""
    A, C, identity = cohort.model.A, cohort.model.C, np.eye(cohort.model.n)
    F = cohort.loop.filter.F if cohort.agent.local else cohort.steady.F
    prior_error = np.linalg.solve(identity - A + A @ F @ C, drive)
    return np.asarray(cohort.own_law.settled(F @ C @ prior_error) + (identity - F @ C) @ prior_error)


def _miss(cohort: Cohort, x: Array, goal: Array, reference: Array) -> str | None:
    """The worst notable miss among the rows, by its most costly states. One within the noise's own effect is none."""
    Q, model, error = cohort.Q, cohort.model, x - goal
    allowed = _NOTABLE**2 * (np.vecdot(reference @ Q, reference) + np.vdot(cohort.own_law.K, model.W))
    excess = np.vecdot(error @ Q, error) - allowed
    if excess[row := int(excess.argmax())] <= 0:
        return None
    costs = error[row] ** 2 * np.diag(Q)
    misses = []
    for state in sorted(np.argsort(-costs)[: min(_MOST_NAMED, int((costs > 0.05 * costs.max()).sum()))]):
        unit_name, origin, name = model.units[state], model.operating_state[state], model.states[state]
        found, aimed = (f"{value[row, state] + origin:.4g} {unit_name}".strip() for value in (x, goal))
        misses.append(f"{'state ' if name.isdigit() else ''}{name} at {found}, not {aimed}")
    return f"{cohort.agent.single(row % cohort.count).name} will settle with {', and '.join(misses)}"


def _some(whats: list[str]) -> str:
    more = f"; and {len(whats) - _MOST_NAMED:,} more likewise" if len(whats) > _MOST_NAMED else ""
    return "; ".join(whats[:_MOST_NAMED]) + more
