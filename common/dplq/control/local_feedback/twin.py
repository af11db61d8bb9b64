"""The twin: a copy of the model that feels the plant's innovations ν, and is what the cloud sees and controls.

    output  C t⁻ + ν        t = t⁻ + F₀ν        t⁻ ← (A + BL₀) t + B(c − L₀x̂)

It is never clipped and knows no true reference, so saturation and set points don't show in it. It is linear, and
is kept as two terms: its response to ν, and its response to the cloud's inputs c. Only the first is secret, and only
it goes through the noise. So no input, however large, can crowd ν out of a float's digits.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Array, Mask, Released, Secret, bounded
from dplq.algebra.blocks import BlockDiagonal, Means
from dplq.control.cohorts import Cohort, over_rows
from dplq.control.local_feedback.settling import Settling


class Twin:
    """It starts from the cloud's `prior`. A pooled cohort has one twin, of its mean."""

    def __init__(self, cohorts: Sequence[Cohort], prior: Released) -> None:
        matrix = partial(over_rows, cohorts)
        self._A, self._B = matrix(lambda c: c.loop.twin_A), matrix(lambda c: c.loop.twin_B)
        self._C, self._L = matrix(lambda c: c.model.C), matrix(lambda c: c.loop.L[:, : c.model.n])
        own = np.repeat([not c.loop.empty for c in cohorts], [c.rows * c.model.n for c in cohorts])
        self._prior = self.input_response = Released(np.where(own, prior, 0))
        self.innovation_response = InnovationResponse(cohorts)

    def output(self, noised: Released) -> Released:
        """The secret term with its noise, plus the term that the cloud has caused."""
        return Released(bounded(noised + self._C(self._prior), limits.MAGNITUDE))

    def step(self, c: Released, estimate: Released) -> Released:
        """Take the cloud's input, and return c − L₀x̂."""
        v = Released(c - self._L(estimate))
        self.input_response, self._prior = self._prior, Released(self._A(self._prior) + self._B(v))
        return v


class InnovationResponse:
    """The twin's secret term.

    A pool whose agents can lose their readings one by one keeps a term for each, and takes their mean last.
    """

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        rows = {c: c.count if c.agent.checks_readings else c.rows for c in cohorts}

        def matrix(pick: Callable[[Cohort], Array]) -> BlockDiagonal:
            return BlockDiagonal((pick(cohort), count) for cohort, count in rows.items())

        self._A, self._C = matrix(lambda c: c.loop.twin_A), matrix(lambda c: c.model.C)
        self._F = matrix(lambda c: c.loop.filter.F[: c.model.n])
        self._outputs_to_states = matrix(lambda c: np.ones((c.model.n, c.model.q)))
        self._mean_first = Means((c.model.q, c.count, count < c.count) for c, count in rows.items())
        self._mean_output = Means((c.model.q, count, c.pool > 1) for c, count in rows.items())
        self._mean_state = Means((c.model.n, count, c.pool > 1) for c, count in rows.items())
        self._settling = Settling(rows)
        self._prior: Array = np.zeros(self._A.shape[0])
        self._posterior = self._prior

    @property
    def state(self) -> Secret:
        return Secret(self._mean_state(self._posterior))

    def step(self, innovation: Secret, unsettled: Mask | None) -> Secret:
        """From every agent's ν, this term of the twin's output."""
        felt = self._settling.gate(Secret(self._mean_first(innovation)))
        if unsettled is not None:
            self.settle_again(unsettled)
        output, self._posterior = self._C(self._prior) + felt, self._prior + self._F(felt)
        self._prior = self._A(self._posterior)
        return Secret(self._mean_output(output))

    def settle_again(self, outputs: Mask | None = None) -> None:
        """For these outputs, or all. Their next innovation will hold all that was missed, as the very first does.

        The earlier ones are forgotten too. An event then shows as a first part of its usual response, which is
        covered, and not as one that the later innovations no longer cancel.
        """
        outputs = np.ones(self._C.shape[0], dtype=bool) if outputs is None else self._mean_first.any_of(outputs)
        self._settling.restart(outputs)
        self._prior = np.where(self._outputs_to_states(outputs.astype(float)) > 0, 0, self._prior)
