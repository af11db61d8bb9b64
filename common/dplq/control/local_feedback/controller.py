"""A site's own estimator and law. With v the cloud's part of the input:

    ν = y − C z⁻        z = z⁻ + F₀ν        u = clip(v + L₀z + N₀x̄)        z⁻ ← A z + B u

With drift, z holds the disturbances too, and the law is L₀(z − x_s) + u_s around a target (x_s, u_s).
For a pooled cohort, L₀ and N₀ are those of all its agents together.
"""

from collections.abc import Sequence

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Array, Mask, Secret, bounded
from dplq.control.cohorts import Cohort, of_own_laws, over_cohorts
from dplq.control.kalman import Filter
from dplq.control.targets import Targets
from dplq.problem.vectors import InputLimits, per_value, references

_LARGEST = 1e100


class LocalController:
    """A tick is `sense` if there is a reading, and then `act`. Both leave agents with cloud feedback at zero.

    `prior` is z⁻, and `innovation` the latest ν. v already steers to the reference `told`, which is taken off x̄.
    """

    def __init__(self, cohorts: Sequence[Cohort], prior: Secret, told: Array) -> None:
        agents = [cohort.agent for cohort in cohorts]
        own = np.repeat([not c.loop.empty for c in cohorts], [c.count * c.loop.sensed.n for c in cohorts])
        self.prior = self.estimate = Secret(np.where(own, prior, 0))
        self._filter = Filter([(c.loop.sensed, c.loop.filter.F, c.count) for c in cohorts])
        self._L, self._N = of_own_laws(cohorts, lambda c: c.loop.L), of_own_laws(cohorts, lambda c: c.loop.N)
        self._L_on_states = of_own_laws(cohorts, lambda c: c.loop.L[:, : c.model.n])
        self._states = over_cohorts(cohorts, lambda c: np.eye(c.model.n, c.loop.sensed.n))
        self._clip, self._targets = InputLimits.of(agents), Targets(cohorts)
        self._local, self._told = per_value(agents, "n", lambda agent: agent.local), told
        self._applied = Secret(np.zeros(len(self._clip.min)))
        self.innovation: Secret | None = None
        self.has_reading = False
        self.set_reference(references(agents))

    def set_reference(self, reference: Secret) -> None:
        self._feedforward = self._N(np.where(self._local, reference - self._told, 0))
        self._targets.set_reference(reference)

    def sense(self, y: Secret, unread: Mask | None = None) -> Secret:
        """Returns ν, which is 0 for the `unread` outputs."""
        innovation = self._filter.innovation(self.prior, Secret(bounded(y, _LARGEST)))
        self.innovation = innovation if unread is None else Secret(np.where(unread, 0, innovation))
        self.estimate, self.has_reading = self._filter.update(self.prior, self.innovation), True
        return self.innovation

    def act(self, v: Array) -> Secret:
        z = self.estimate = self.estimate if self.has_reading else self.prior
        wanted = v + self._L(z) + self._feedforward
        if self._targets.can_share:
            moved, change = self._targets.relief(z)
            wanted = wanted + change - self._L_on_states(moved)
        u = self._clip(Secret(bounded(wanted, limits.MAGNITUDE)))
        self.prior, self.has_reading = self._filter.predict(z, u), False
        return u

    def correct_input(self, u: Secret) -> None:
        """After `act`: what a real plant got instead. Where that is NaN, it is taken to have kept its last input."""
        self._applied = Secret(np.where(np.isnan(u), self._applied, u))
        self.prior = self._filter.predict(self.estimate, self._applied)

    def states(self) -> Secret:
        """The estimate, without its disturbances."""
        return Secret(self._states(self.estimate))
