"""Algorithm 1 of Yazdani, Jones, Leahy and Hale, *Differentially Private LQ Control*: the site's half and the cloud's.

    site    once:       x̃ = x̄ + w̄
            each tick:  ỹ = y + v,  and then apply u
    cloud   each tick:  x̂ = x̂⁻ + F(ỹ − C x̂⁻)      u = L x̂ + M g      x̂⁻ ← A x̂ + B u

`controller.py` designs L, M and g, and `kalman.py` designs F. The agent's ledger draws x̃, since it must be kept.
"""

from collections.abc import Callable

from dplq.algebra.arrays import Index, Released, Secret
from dplq.control.controller import Controller
from dplq.control.kalman import Filter

AddNoise = Callable[[Secret], Released]


class Algorithm1Site:
    """The site's half. `LocalFeedback` takes its place where a site closes its own loop."""

    def release(self, y: Secret, add_noise: AddNoise) -> Released:
        """ỹ = y + v"""
        return add_noise(y)

    def act(self, u: Released, estimate: Released) -> Secret:
        """The input to apply is the cloud's."""
        return Secret(u)


class Algorithm1Cloud:
    """The cloud's half. Each site also runs it for its own agents, to go on when no input comes.

    The filter is block diagonal, so a cloud has one for each site, built from the noise that the site announces.
    """

    def __init__(self, controller: Controller, noisy_reference: Released, *filters: Filter) -> None:
        self._law, self.noisy_reference, self.filters = controller.on_releases, noisy_reference, list(filters)
        self._Mg: Released | None = None

    def set_reference(self, states: Index, noisy_reference: Released) -> None:
        self.noisy_reference[states], self._Mg = noisy_reference, None

    def correct(self, prior: Released, y: Released, site: int = 0) -> tuple[Released, Released]:
        """x̂ = x̂⁻ + F(ỹ − C x̂⁻), and the innovation in the brackets."""
        innovation = self.filters[site].innovation(prior, y)
        return self.filters[site].update(prior, innovation), innovation

    def inputs(self, estimate: Released) -> Released:
        """u = L x̂ + M g"""
        if self._Mg is None:
            self._Mg = self._law.feedforward(self.noisy_reference)
        return self._law.inputs(estimate, self._Mg)

    def predict(self, estimate: Released, u: Released, site: int = 0) -> Released:
        """x̂⁻ ← A x̂ + B u"""
        return self.filters[site].predict(estimate, u)
