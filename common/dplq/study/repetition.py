"""What shows over many days: a daily habit, and a schedule on a plant whose input gain differs from its model."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dplq.algebra.arrays import Array, Released, Secret, bounded
from dplq.control.cohorts import Cohort
from dplq.control.local_feedback.law import LocalFeedback
from dplq.problem.agent import Agent
from dplq.problem.privacy import best_accuracy, composed_epsilon
from dplq.problem.schedule import DAY

HABIT_DAYS, GAIN_ERRORS, SHOWN = (30, 365), (0.1, 0.3), 0.9

_DAYS_TO_REPEAT, _MOST_TICKS = 3, 1000


@dataclass(frozen=True)
class Habit:
    """The largest hidden event, once a day for that many `days`, against none. Each day's effect fades within it."""

    days: int
    epsilon: float
    best_accuracy: float


@dataclass(frozen=True)
class ScheduleLeak:
    """A daily schedule against a steady set point at its mean, where the inputs do `gain_error` less than modelled.

    After `days_to_show` the best test is right 90% of the time; None is never. The cloud is taken to be honest.
    """

    gain_error: float
    days_to_show: float | None
    accuracy_in_a_week: float
    accuracy_in_a_month: float


def habits(agent: Agent) -> list[Habit]:
    s, delta = agent.output_noise.multiplier, agent.privacy.trajectory.delta
    return [Habit(days, composed_epsilon(s, delta, days), best_accuracy(s / math.sqrt(days))) for days in HABIT_DAYS]


def schedule_leaks(cohort: Cohort, period: float) -> list[ScheduleLeak]:
    """For the agent whose schedule swings most. Empty without a daily schedule."""
    schedule = cohort.agent.schedule
    if not (schedule and schedule.daily):
        return []
    found = []
    for error, squares in zip(GAIN_ERRORS, _squares_per_day(cohort, period).tolist(), strict=True):
        week, month = (NormalDist().cdf(math.sqrt(days * squares) / 2) for days in (7, 30))
        days = (2 * NormalDist().inv_cdf(SHOWN)) ** 2 / squares if squares > 1e-20 else None
        found.append(ScheduleLeak(error, days, week, month))
    return found


def _squares_per_day(cohort: Cohort, period: float) -> Array:
    """How far apart the site's own law puts the two worlds' releases, in squared deviations of the noise."""
    assert cohort.agent.schedule is not None
    model, (seconds, stated) = cohort.model, cohort.agent.schedule.stretches()
    references = np.array([np.broadcast_to(each, (cohort.count, model.n)) for each in stated])
    references = references[:, np.ptp(references @ np.diag(cohort.Q), axis=0).argmax()] - model.operating_state
    # In a pool, one agent's change is a departure from the mean, and moves the mean's twin by 1/n.
    one = cohort.departures.with_agent(cohort.agent.single(0).without_device())
    one.loop = replace(one.loop, twin_A=cohort.loop.twin_A, settling_ticks=0)
    zero, no_input = Released(np.zeros(model.n)), Released(np.zeros(model.m))
    law = LocalFeedback([one], Secret(np.zeros(one.loop.sensed.n)), zero, zero)
    law.controller.sensors = law.controller.law.limiter = None
    x: Array = np.zeros((len(GAIN_ERRORS), 2, model.n))
    gains = 1 - np.reshape(GAIN_ERRORS, (-1, 1, 1))
    whiten, steady = np.linalg.inv(cohort.noise.factor), seconds @ references / seconds.sum()
    for _ in range(_DAYS_TO_REPEAT):
        total = squares = np.zeros(len(GAIN_ERRORS))
        for ticks, reference in zip(np.rint(seconds / period).astype(int), references, strict=True):
            law.controller.law.set_reference(Secret(np.array([reference, steady])))
            for _ in range(min(ticks, _MOST_TICKS)):
                released = law.sense(Secret(x @ model.C.T)) @ whiten.T
                x = bounded(x @ model.A.T + gains * law.act(no_input, zero) @ model.B.T, 1e50)
                total = total + (squares := ((released[:, 0] - released[:, 1]) ** 2).sum(axis=1))
            total = total + squares * max(0, ticks - _MOST_TICKS)
    return np.asarray(total * DAY / seconds.sum())
