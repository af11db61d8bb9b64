"""A site's law: what it gives up for release each tick, and what it applies. With c the cloud's input:

    ν = y − C z⁻                  z = z⁻ + F₀ν        t = t⁻ + F₀ν
    release  C t⁻ + ν + noise
    apply    u = clip(c + L₀(z − x̂) + N₀(x̄ − x̃))
    z⁻ ← A z + B u                t⁻ ← A t + B(c + L₀(t − x̂))

z is the site's estimate, from true outputs and the inputs really applied. The twin t is a copy of the model
that feels the plant's surprises ν. It is never clipped and knows no true reference, so saturation and set
points move the plant, but not what is released. With z, t, F₀, L₀ and N₀ all zero, this is Algorithm 1.
With drift, z holds the disturbances too, and the twin is the plant's departure from a target (x_s, u_s), so
that u = clip(c + L₀(z − x_s − x̂) + u_s).

A pooled cohort has one twin, of its mean, which feels the mean of its agents' ν. They all get its c, and L₀ and N₀
are those of all of them together.

The twin is linear, and is kept as two terms: what ν has done to it, and what the cloud has. Only the first
is secret, and only it goes through the noise. So no input, however large, can crowd ν out of a float's digits.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Mask, Released, Secret, bounded
from dplq.control.cohorts import Cohort, of_own_laws, over_cohorts, over_rows
from dplq.control.kalman import Filter
from dplq.control.targets import Targets
from dplq.problem.vectors import InputLimits, means, references

_LARGEST = 1e100


class SiteLaw:
    """A tick is `sense` if there is a reading, perhaps `completed`, and then `act`.

    `prior` is z⁻, and starts from `estimate`. The twin starts from the cloud's prior, `public_prior`.
    `innovation` is the latest ν, or None if no agent has local feedback.
    """

    def __init__(
        self, cohorts: Sequence[Cohort], estimate: Secret, public_prior: Released, noisy_reference: Released
    ) -> None:
        agents, matrix = [cohort.agent for cohort in cohorts], partial(over_rows, cohorts)
        self.prior, self._noisy_reference = estimate, noisy_reference
        self.innovation: Secret | None = None
        self._empty = all(cohort.loop.empty for cohort in cohorts)
        self._of_states, self._of_outputs, self._of_inputs = (means(agents, size) for size in "nqm")
        if self._empty:
            return
        self._filter = Filter([(cohort.loop.sensed, cohort.loop.filter.F, cohort.count) for cohort in cohorts])
        self._law, self._N = (
            of_own_laws(cohorts, lambda cohort: cohort.loop.L),
            of_own_laws(cohorts, lambda cohort: cohort.loop.N),
        )
        self._on_states = of_own_laws(cohorts, lambda cohort: cohort.loop.L[:, : cohort.model.n])
        self._A, self._B = matrix(lambda cohort: cohort.loop.twin_A), matrix(lambda cohort: cohort.loop.twin_B)
        self._C, self._L = (
            matrix(lambda cohort: cohort.model.C),
            matrix(lambda cohort: cohort.loop.L[:, : cohort.model.n]),
        )
        self._F = matrix(lambda cohort: cohort.loop.filter.F[: cohort.model.n])
        self._states = over_cohorts(cohorts, lambda cohort: np.eye(cohort.model.n, cohort.loop.sensed.n))
        self._clip = InputLimits.of(agents)
        targets = Targets(cohorts)
        self._sharing = targets if targets.can_share else None
        self._own_reference = np.repeat([a.local for a in agents], [a.count * a.model.n for a in agents])
        self.set_reference(references(agents))
        local = [not cohort.loop.empty for cohort in cohorts]
        self.prior = Secret(np.where(np.repeat(local, [u.count * u.loop.sensed.n for u in cohorts]), estimate, 0))
        self._steered = Released(np.where(np.repeat(local, [u.rows * u.model.n for u in cohorts]), public_prior, 0))
        self._surprised = Secret(np.zeros_like(self._steered))
        self._settling = np.repeat([u.loop.settling_ticks for u in cohorts], [u.rows * u.model.q for u in cohorts])
        self._waits, self._longest_wait = self._settling, int(self._settling.max())
        self._outputs_to_states = matrix(lambda cohort: np.ones((cohort.model.n, cohort.model.q)))
        self._held = Secret(np.zeros(len(self._clip.min)))
        self._posterior: Secret | None = None

    def set_reference(self, reference: Secret) -> None:
        """Steer to these true references from now on. Under Algorithm 1, only the noisy one may move a plant."""
        if not self._empty:
            told = self._of_states.spread(self._noisy_reference)
            self._feedforward = self._N(np.where(self._own_reference, reference - told, 0))
            if self._sharing:
                self._sharing.set_reference(reference)

    def sense(self, y: Secret, unread: Mask | None = None) -> Secret:
        """Take this tick's reading, less the `unread` outputs. Returns the secret part of its release, to be noised."""
        if unread is not None:
            y = Secret(np.where(unread, 0, y))
        if self._empty:
            return y
        innovation = self._filter.innovation(self.prior, Secret(bounded(y, _LARGEST)))
        if unread is not None:
            innovation = Secret(np.where(unread, 0, innovation))
        self._posterior, self.innovation = self._filter.update(self.prior, innovation), innovation
        innovation = Secret(self._of_outputs(innovation))
        if self._longest_wait:
            innovation = Secret(np.where(self._waits > 0, 0, innovation))
            self._waits, self._longest_wait = self._waits - 1, self._longest_wait - 1
        if unread is not None:
            self._settle_again(self.in_release(unread))
        output = self._C(self._surprised) + innovation
        self._surprised = Secret(self._surprised + self._F(innovation))
        return Secret(output)

    def in_release(self, outputs: Mask) -> Mask:
        """The released values that any of these outputs has a part in."""
        return self._of_outputs(outputs.astype(float)) > 0

    def completed(self, noised: Released) -> Released:
        """The release: the secret part with its noise, and the part that the cloud has caused."""
        return noised if self._empty else Released(bounded(noised + self._C(self._steered), limits.MAGNITUDE))

    def act(self, c: Released, public_estimate: Released) -> Secret:
        """The input to apply, given its public part and x̂."""
        if self._empty:
            return Secret(c)
        z, self._posterior = self._posterior, None
        if z is None:
            z = self.prior
            self._settle_again(np.ones(len(self._settling), dtype=bool))
        steering = Released(c - self._L(public_estimate))
        wanted = self._of_inputs.spread(steering) + self._law(z) + self._feedforward
        if self._sharing:
            moved, change = self._sharing.relief(z)
            wanted = wanted + change - self._on_states(moved)
        u = self._clip(Secret(bounded(wanted, limits.MAGNITUDE)))
        self._latest = z, self._steered, self._surprised
        self.prior = self._filter.predict(z, u)
        self._steered = Released(self._A(self._steered) + self._B(steering))
        self._surprised = Secret(self._A(self._surprised))
        return u

    def correct_input(self, u: Secret) -> None:
        """After `act`: what a real plant got instead. Where that is NaN, it is taken to have kept its last input."""
        if not self._empty:
            self._held = Secret(np.where(np.isnan(u), self._held, u))
            self.prior = self._filter.predict(self._latest[0], self._held)

    def states(self) -> Secret:
        """After `act`: the site's estimate of the states, with local feedback."""
        return Secret(self._states(self._latest[0]))

    def comparable_estimate(self, public_estimate: Released) -> Secret:
        """x̂ + z − t after `act`. The cloud's error is judged by this, since it only sets out to estimate the twin."""
        if self._empty:
            return Secret(public_estimate)
        _, steered, surprised = self._latest
        return Secret(public_estimate + self._of_states(self.states()) - steered - surprised)

    def _settle_again(self, outputs: Mask) -> None:
        """The next innovation will hold all that was missed, so it is kept from the twin as at the start.

        The twin also forgets its surprises. An event then shows as a first part of its usual response, which
        is covered, and not as one that the later innovations no longer cancel.
        """
        self._waits = np.where(outputs, self._settling, self._waits)
        self._longest_wait = max(0, int(self._waits.max()))
        self._surprised = Secret(np.where(self._outputs_to_states(outputs.astype(float)) > 0, 0, self._surprised))
