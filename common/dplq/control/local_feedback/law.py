"""A site's law with local feedback. It controls its plants itself, and the cloud runs Algorithm 1 on their twin.

Each tick it releases the twin's output with noise, and with c the cloud's input applies

    u = clip(c + L₀(z − x̂) + N₀(x̄ − x̃))

Agents with cloud feedback can share a site with others. Their gains are zero, which leaves ỹ = y + noise and u = c.
"""

from collections.abc import Sequence

from dplq.algebra.arrays import Released, Secret
from dplq.control.algorithm1 import AddNoise, Algorithm1Site
from dplq.control.cohorts import Cohort
from dplq.control.local_feedback.controller import LocalController
from dplq.control.local_feedback.twin import Twin
from dplq.problem.vectors import means


class LocalFeedback:
    """A tick is `release`, or `sense` if nothing can be released, or neither without a reading; and then `act`."""

    def __init__(
        self, cohorts: Sequence[Cohort], prior: Secret, cloud_prior: Released, noisy_reference: Released
    ) -> None:
        agents = [cohort.agent for cohort in cohorts]
        self._of_states, self._of_inputs = means(agents, "n"), means(agents, "m")
        self.controller = LocalController(cohorts, prior, self._of_states.spread(noisy_reference))
        self.twin = Twin(cohorts, cloud_prior)

    def release(self, y: Secret, add_noise: AddNoise) -> Released:
        return self.twin.output(add_noise(self.sense(y)))

    def sense(self, y: Secret) -> Secret:
        """Returns the secret term of the twin's output. `y` may hold NaN."""
        return self.twin.innovation_response.step(self.controller.sense(y), self.controller.unsettled)

    def act(self, c: Released, estimate: Released) -> Secret:
        if not self.controller.has_reading:
            self.twin.innovation_response.settle_again()
        return self.controller.act(self._of_inputs.spread(self.twin.step(c, estimate)))

    def estimate_of_plant(self, estimate: Released) -> Secret:
        """x̂ + z − t after `act`. The cloud's error is judged by this, since it only sets out to estimate the twin."""
        z, twin = self._of_states(self.controller.states()), self.twin
        return Secret(estimate + z - twin.input_response - twin.innovation_response.state)


class TwinOnly:
    """The half of `LocalFeedback` that faces the cloud, for a site whose plants are controlled on another clock."""

    def __init__(self, twin: Twin) -> None:
        self._twin = twin

    def release(self, secret_term: Secret, add_noise: AddNoise) -> Released:
        return self._twin.output(add_noise(secret_term))

    def act(self, c: Released, estimate: Released) -> Secret:
        """Returns the cloud's part of the input, with one value for a whole pool."""
        return Secret(self._twin.step(c, estimate))


SiteLaw = Algorithm1Site | LocalFeedback | TwinOnly


def site_law(cohorts: Sequence[Cohort], prior: Secret, cloud_prior: Released, noisy_reference: Released) -> SiteLaw:
    """`prior` starts the site's own filter."""
    local = any(cohort.agent.local for cohort in cohorts)
    return LocalFeedback(cohorts, prior, cloud_prior, noisy_reference) if local else Algorithm1Site()
