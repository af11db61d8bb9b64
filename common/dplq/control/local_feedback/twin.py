"""The twin: a copy of the model that feels the plant's innovations ν, and is what the cloud sees and controls.

    output  C t⁻ + ν        t = t⁻ + F₀ν        t⁻ ← (A + BL₀) t + B(c − L₀x̂)

It is never clipped and knows no true reference, so saturation and set points don't show in it. It is linear, and
is kept as two terms: its response to ν, and its response to the cloud's inputs c. Only the first is secret, and only
it goes through the noise. So no input, however large, can crowd ν out of a float's digits.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Mask, Released, Secret, bounded
from dplq.control.cohorts import Cohort, over_rows


class Twin:
    """It starts from the cloud's `prior`. A pooled cohort has one twin, of its mean."""

    def __init__(self, cohorts: Sequence[Cohort], prior: Released) -> None:
        matrix = partial(over_rows, cohorts)
        self._A, self._B = matrix(lambda c: c.loop.twin_A), matrix(lambda c: c.loop.twin_B)
        self._C, self._F = matrix(lambda c: c.model.C), matrix(lambda c: c.loop.filter.F[: c.model.n])
        self._L = matrix(lambda c: c.loop.L[:, : c.model.n])
        self._outputs_to_states = matrix(lambda c: np.ones((c.model.n, c.model.q)))
        own = np.repeat([not c.loop.empty for c in cohorts], [c.rows * c.model.n for c in cohorts])
        self._input_response = Released(np.where(own, prior, 0))
        self._innovation_response = Secret(np.zeros_like(self._input_response))

    def add_innovation(self, innovation: Secret) -> Secret:
        """Returns the secret term of the output."""
        output = self._C(self._innovation_response) + innovation
        self._innovation_response = Secret(self._innovation_response + self._F(innovation))
        return Secret(output)

    def output(self, noised: Released) -> Released:
        """The secret term with its noise, plus the term that the cloud has caused."""
        return Released(bounded(noised + self._C(self._input_response), limits.MAGNITUDE))

    def step(self, c: Released, estimate: Released) -> Released:
        """Go on to the next tick, and return c − L₀x̂. `terms` are then those of the t that has ended."""
        v = Released(c - self._L(estimate))
        self.terms = self._input_response, self._innovation_response
        self._input_response = Released(self._A(self._input_response) + self._B(v))
        self._innovation_response = Secret(self._A(self._innovation_response))
        return v

    def forget(self, outputs: Mask) -> None:
        """Drop the response to all earlier innovations, for the agents that have these outputs."""
        states = self._outputs_to_states(outputs.astype(float)) > 0
        self._innovation_response = Secret(np.where(states, 0, self._innovation_response))
