"""Sensor validation: passes over readings that are missing, out of range or frozen, and then gives the safe input."""

from collections.abc import Sequence

import numpy as np

from dplq.algebra.arrays import Array, Mask, Secret
from dplq.control.cohorts import Cohort
from dplq.control.local_feedback.freezing import FreezeTest
from dplq.problem.agent import Agent
from dplq.problem.vectors import ByAgent, Origin, flat, per_value


class SensorCheck:
    """One bad output costs an agent its whole reading, since the filter's gain is for all of them together.

    For each agent, `blind` counts the ticks since its last good reading, `out_of_range` its readings outside
    `valid_readings`, and `on_safe_input` says that it has been blind too long, or is frozen.
    """

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        agents, counts = [cohort.agent for cohort in cohorts], [cohort.count for cohort in cohorts]
        origin, local = Origin(agents), per_value(agents, "q", lambda agent: agent.local)
        self._min = np.where(local, flat(agents, lambda agent: agent.model.reading_min) - origin.output, -np.inf)
        self._max = np.where(local, flat(agents, lambda agent: agent.model.reading_max) - origin.output, np.inf)
        self._safe_input = flat(agents, _safe_input) - origin.input
        self._most_blind = np.repeat([_blind_ticks(agent) for agent in agents], counts)
        self._outputs, self._inputs = ByAgent(agents, "q"), ByAgent(agents, "m")
        self._has_limits = np.repeat([bool(agent.device and agent.limited_states.any()) for agent in agents], counts)
        self._freezing = FreezeTest(cohorts, self._most_blind)
        self.blind = self.out_of_range = np.zeros(sum(counts), dtype=np.int64)
        self.on_safe_input: Mask = np.zeros(sum(counts), dtype=bool)

    @property
    def frozen(self) -> Mask:
        """For each output."""
        return self._freezing.frozen

    def screen(self, y: Secret, prior: Secret, innovation: Secret) -> tuple[Mask, Mask]:
        """The outputs to pass over, and those of them after which the filter must settle again.

        That is all but a lone reading out of range. NaN can also stand for an input that may not have landed.
        """
        missing = ~np.isfinite(y)
        invalid = ~missing & ((y < self._min) | (y > self._max))
        self._freezing.see(y, prior, innovation, good=~(missing | invalid), was_lost=self.on_safe_input)
        missing, invalid, frozen = (self._outputs.any(flags) for flags in (missing, invalid, self.frozen))
        self.blind = np.where(missing | invalid | frozen, self.blind + 1, 0)
        self.out_of_range = self.out_of_range + invalid
        self.on_safe_input = frozen | (self.blind > self._most_blind)
        return self._outputs.spread(self.blind > 0), self._outputs.spread(missing | frozen | (self.blind > 1))

    def unless_doubtful(self, v: Array, without_cloud: Array) -> Array:
        """Limits can't be kept on a reading that may be frozen, so the cloud is shut out until that is settled."""
        return np.where(self._inputs.spread(self._freezing.doubtful & self._has_limits), without_cloud, v)

    def unless_blind(self, u: Secret) -> Secret:
        """What to apply in place of u."""
        return Secret(np.where(self._inputs.spread(self.on_safe_input), self._safe_input, u))

    def applied(self, u: Secret) -> None:
        self._freezing.applied(u)


def _blind_ticks(agent: Agent) -> float:
    """A simulated model has no safe input, and no sensor that could freeze."""
    return agent.device.blind_ticks if agent.device and agent.local else np.inf


def _safe_input(agent: Agent) -> Array:
    return agent.device.safe_input if agent.device else agent.model.operating_input
