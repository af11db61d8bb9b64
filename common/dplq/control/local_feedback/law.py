"""A site's law with local feedback. It controls its plants itself, and the cloud runs Algorithm 1 on their twin.

Each tick it releases the twin's output with noise, and with c the cloud's input applies

    u = clip(c + L₀(z − x̂) + N₀(x̄ − x̃))

Agents with cloud feedback can share a site with others. Their gains are zero, which leaves ỹ = y + noise and u = c.
"""

from collections.abc import Sequence

import numpy as np

from dplq.algebra.arrays import Mask, Released, Secret
from dplq.control.algorithm1 import AddNoise, Algorithm1Site
from dplq.control.cohorts import Cohort
from dplq.control.local_feedback.controller import LocalController
from dplq.control.local_feedback.settling import Settling
from dplq.control.local_feedback.twin import Twin
from dplq.problem.vectors import means


class LocalFeedback:
    """A tick is `release`, or `sense` if nothing can be released, or neither without a reading; and then `act`."""

    def __init__(
        self, cohorts: Sequence[Cohort], prior: Secret, cloud_prior: Released, noisy_reference: Released
    ) -> None:
        agents = [cohort.agent for cohort in cohorts]
        self._of_states, self._of_outputs, self._of_inputs = (means(agents, size) for size in "nqm")
        self.controller = LocalController(cohorts, prior, self._of_states.spread(noisy_reference))
        self.twin, self._settling = Twin(cohorts, cloud_prior), Settling(cohorts)
        self._all = np.ones(sum(c.rows * c.model.q for c in cohorts), dtype=bool)

    def release(self, y: Secret, add_noise: AddNoise, unread: Mask | None = None) -> Released:
        return self.twin.output(add_noise(self.sense(y, unread)))

    def sense(self, y: Secret, unread: Mask | None = None) -> Secret:
        """Returns the secret term of the twin's output."""
        innovation = self._settling.gate(Secret(self._of_outputs(self.controller.sense(y, unread))))
        if unread is not None:
            self._settle_again(self._of_outputs.any_of(unread))
        return self.twin.add_innovation(innovation)

    def act(self, c: Released, estimate: Released) -> Secret:
        if not self.controller.has_reading:
            self._settle_again(self._all)
        return self.controller.act(self._of_inputs.spread(self.twin.step(c, estimate)))

    def _settle_again(self, outputs: Mask) -> None:
        """The next innovation will hold all that was missed, so it is kept from the twin as at the start.

        The twin also forgets the earlier ones. An event then shows as a first part of its usual response, which
        is covered, and not as one that the later innovations no longer cancel.
        """
        self._settling.restart(outputs)
        self.twin.forget(outputs)

    def estimate_of_plant(self, estimate: Released) -> Secret:
        """x̂ + z − t after `act`. The cloud's error is judged by this, since it only sets out to estimate the twin."""
        return Secret(estimate + self._of_states(self.controller.states()) - self.twin.terms[0] - self.twin.terms[1])


SiteLaw = Algorithm1Site | LocalFeedback


def site_law(cohorts: Sequence[Cohort], prior: Secret, cloud_prior: Released, noisy_reference: Released) -> SiteLaw:
    """`prior` starts the site's own filter."""
    local = any(cohort.agent.local for cohort in cohorts)
    return LocalFeedback(cohorts, prior, cloud_prior, noisy_reference) if local else Algorithm1Site()
