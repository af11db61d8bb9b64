"""The Gaussian mechanism: the one place where a true value gets its noise, and becomes a released one."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Released, Secret, bounded
from dplq.algebra.blocks import BlockDiagonal
from dplq.control.design import Scenario
from dplq.errors import InputError
from dplq.problem.agent import Agent
from dplq.problem.privacy import GRID, Noise
from dplq.simulated.random_streams import normals
from dplq.wire.values import saturated
from dplq_agent.privacy.noise import OpenDPSampler, Sampler, SeededSampler

_LARGEST = 1e100


class Mechanism:
    """The Gaussian mechanism on a grid.

    Adding a float to a float would leak the true value through the low bits of the sum. So a value is
    whitened, rounded to the grid, and given exact integer noise. What follows depends only on that sum
    of integers: its rounding to float64, the way back to the user's units, and saturation.
    """

    def __init__(self, noises: Sequence[tuple[Noise, int]], sampler: Sampler) -> None:
        self.sampler = sampler
        self._to_grid = BlockDiagonal((np.linalg.inv(noise.factor) / GRID, count) for noise, count in noises)
        self._from_grid = BlockDiagonal((noise.factor * GRID, count) for noise, count in noises)

    @classmethod
    def for_outputs(cls, scenario: Scenario, seed: int | None, start: int = 0) -> Self:
        require_releasable(scenario)
        noises = [(cohort.released_noise, cohort.rows) for cohort in scenario.cohorts]
        return cls.of(noises, scenario.agents, "output", seed, start)

    @classmethod
    def of(
        cls,
        noises: Sequence[tuple[Noise, int]],
        agents: Sequence[Agent],
        what: Literal["output", "reference"],
        seed: int | None,
        start: int = 0,
    ) -> Self:
        """With a `seed`, nothing is private. Its streams are those of `agents`, and differ with `start`."""
        scales = np.repeat([n.enlargement / GRID for n, _ in noises], [len(n.shape) * count for n, count in noises])
        if seed is None:
            return cls(noises, OpenDPSampler(scales, once=what == "reference"))
        draws = normals(seed, what, agents, start=start, colour=lambda z: np.rint(z * scales))
        return cls(noises, SeededSampler(draws))

    def release(self, true: Secret) -> Released:
        """`true` must be finite. Its size never decides whether a release happens."""
        steps = np.rint(self._to_grid(bounded(true, _LARGEST)))
        steps += self.sampler.draw()
        return saturated(Released(self._from_grid(steps)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.sampler.close()


def require_releasable(scenario: Scenario) -> None:
    for cohort in scenario.cohorts:
        agent = cohort.agent
        of_outputs = "trajectory or disturbance" if agent.privacy.disturbance else "trajectory"
        for kind, noise in ((of_outputs, cohort.noise), ("reference", agent.reference_noise)):
            if noise.multiplier >= limits.MULTIPLIER:
                raise InputError(
                    f"The {kind} privacy of {agent.name} needs a noise multiplier of {noise.multiplier:.3g}. From "
                    f"2¹⁹ on, rounding would weaken the guarantee, so nothing is released. Raise epsilon or delta."
                )
            if noise.deviations.max() > limits.MAGNITUDE / 10:
                raise InputError(f"The {kind} noise of {agent.name} is too large to send. Use larger units.")
