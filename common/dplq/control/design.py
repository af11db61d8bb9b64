"""A problem together with what is designed from it."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Self

from dplq.algebra.arrays import Array, require_dense
from dplq.control.controller import Controller
from dplq.control.kalman import Filter, steady_state_of
from dplq.problem.agent import Agent
from dplq.problem.privacy import Privacy
from dplq.problem.scenario import Problem


class Scenario(Problem):
    """Minimise the long-run average of (x − x̄)'Q(x − x̄) + u'Ru over all agents' states and inputs.

    Q and R are each a whole matrix, a number (times the identity), or `Blocks`. `period` is in seconds;
    by default it is the models' own, or else 1.
    """

    @cached_property
    def controller(self) -> Controller:
        return Controller(self.agents, self.Q, self.R)

    def filter(self) -> Filter:
        return Filter([(agent.model, steady_state_of(agent).F, agent.count) for agent in self.agents])

    def gains(self) -> dict[str, Array]:
        """The paper's K, L and M as whole matrices. python-control's `dlqr` returns −L."""
        require_dense(max(self.n, self.m), "gains")
        return {
            "K": self.controller.matrix(lambda part: part.K).dense(),
            "L": self.controller.matrix(lambda part: part.L, to_inputs=True).dense(),
            "M": self.controller.matrix(lambda part: part.M, to_inputs=True).dense(),
        }

    def with_agents(self, agents: Iterable[Agent]) -> Self:
        other = super().with_agents(agents)
        vars(other).pop("controller", None)
        return other

    def with_privacy(self, change: Callable[[Privacy], Privacy]) -> Self:
        """A copy with each agent's privacy changed. The controller does not depend on it, and is shared."""
        other = super().with_privacy(change)
        other.controller = self.controller
        return other
