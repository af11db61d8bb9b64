"""A site's own law, with the cloud's part v added as far as the owner allows: u = clip(L₀z + N₀x̄ + α·v).

With drift, z holds the disturbances too, and the law is L₀(z − x_s) + u_s around a target (x_s, u_s).
For a pooled cohort, L₀ and N₀ are those of all its agents together.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Array, Mask, Secret, bounded
from dplq.control.cohorts import Cohort, of_own_laws, over_cohorts
from dplq.control.local_feedback.limiter import Limiter
from dplq.control.targets import Targets
from dplq.problem.vectors import ByAgent, InputLimits, per_value, references


class OwnLaw:
    """It is zero for agents with cloud feedback. `limiter` is None if no agent has limits on its states.

    The cloud steers to the `noisy_reference`, so N₀x̃ is taken off its input to leave v. `without_cloud` is that
    term, and so what stands for v = 0.
    """

    def __init__(self, cohorts: Sequence[Cohort], noisy_reference: Array | float = 0) -> None:
        agents = [cohort.agent for cohort in cohorts]
        self._L, self._N = of_own_laws(cohorts, lambda c: c.loop.L), of_own_laws(cohorts, lambda c: c.loop.N)
        self._L_on_states = of_own_laws(cohorts, lambda c: c.loop.L[:, : c.model.n])
        self._clip, self._targets = InputLimits.of(agents), Targets(cohorts)
        self._local, self._noisy_reference = per_value(agents, "n", lambda agent: agent.local), noisy_reference
        self.without_cloud = self._N(np.where(self._local, noisy_reference, 0))
        self.limiter = Limiter(cohorts) if any(agent.limited_states.any() for agent in agents) else None
        self._cohorts, self._states = cohorts, ByAgent(agents, "n")
        self._pooled = any(cohort.pool > 1 for cohort in cohorts)
        self.set_reference(references(agents))

    def set_reference(self, reference: Secret) -> None:
        self._feedforward = self._N(np.where(self._local, reference - self._noisy_reference, 0))
        self._reference = reference
        self._targets.set_reference(reference)
        if self.limiter:
            self.limiter.set_reference(reference)

    def inputs(self, z: Secret, sent: Array) -> Secret:
        """`sent` is v + N₀x̃."""
        feedforward = self._at_target(z)
        if self.limiter:
            feedforward = feedforward + self.without_cloud
            wanted = self.limiter.inputs(z, feedforward, self._L(z) + feedforward, sent - self.without_cloud)
        else:
            wanted = sent + self._L(z) + feedforward
        return self._clip(Secret(bounded(wanted, limits.MAGNITUDE)))

    def at_rest(self, z: Secret, agents: Mask) -> Secret:
        """z, with these agents where the law would hold them. A pool then won't make up for one that is not steered."""
        if not self._pooled:
            return z
        into, out, without_drift = self._to_rest
        rest = self._targets.at(z)[0] + without_drift(self._reference)
        return Secret(z + into(np.where(self._states.spread(agents), rest - out(z), 0)))

    @cached_property
    def _to_rest(self) -> tuple[Callable[[Array], Array], ...]:
        out = over_cohorts(self._cohorts, lambda c: np.eye(c.model.n, c.loop.sensed.n))
        into = over_cohorts(self._cohorts, lambda c: np.eye(c.loop.sensed.n, c.model.n))
        return into, out, of_own_laws(self._cohorts, lambda c: c.own_law.G * (c.agent.local and not c.agent.drifts))

    def alone(self, z: Secret) -> Array:
        """The input without a cloud, before it is clipped."""
        return self._L(z) + self._at_target(z) + self.without_cloud

    def _at_target(self, z: Secret) -> Array:
        if not self._targets.can_share:
            return self._feedforward
        moved, change = self._targets.relief(z)
        return self._feedforward + change - self._L_on_states(moved)
