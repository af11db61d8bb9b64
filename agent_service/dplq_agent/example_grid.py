"""Two power areas joined by a tie-line: the simulator of the bundled example `two-area`."""

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.blocks import block_diagonal
from dplq.problem.model import discretise

_FREQUENCY, _ERROR, _TIE = np.array([0, 4]), np.array([3, 7]), 8


class TwoAreas:
    """The state is [Δf, ΔP_g, ΔP_tu, Λ] of each area, and then the flow from the first to the second.

    The second area differs from the example's model. The flow changes by `stiffness` times the difference
    in frequency, and each Λ integrates its area's control error: bias·Δf plus what the area exports.
    """

    def __init__(self, period: float, load: float = 0.01, after: float = 10, stiffness: float = 2) -> None:
        inertias, exports = np.array([10, 12]), np.array([1, -1])
        A = block_diagonal(
            [_area(inertias[0], 1.0, 0.3, 0.1, 21.0), _area(inertias[1], 1.5, 0.4, 0.17, 21.5), np.zeros((1, 1))]
        )
        A[_FREQUENCY, _TIE], A[_ERROR, _TIE], A[_TIE, _FREQUENCY] = -exports / inertias, exports, stiffness * exports
        B = np.zeros((len(A), 3))  # each governor's set point, and the first area's load
        B[2, 0], B[6, 1], B[0, 2] = -A[2, 2], -A[6, 6], -1 / inertias[0]
        self._A, self._B = discretise(A, B, period)
        self._load, self._ticks_to_step, self._state = load, round(after / period), np.zeros(len(A))

    @property
    def tie_flow(self) -> float:
        return float(self._state[_TIE])

    def measure(self) -> Array:
        return self._state[:_TIE]

    def apply(self, inputs: Array) -> None:
        self._state = self._A @ self._state + self._B @ [*inputs, 0 if self._ticks_to_step > 0 else self._load]
        self._ticks_to_step -= 1

    def close(self) -> None:
        pass


def _area(inertia: float, damping: float, turbine_time: float, governor_time: float, bias: float) -> Array:
    droop = 0.05
    return np.array(
        [
            [-damping / inertia, 1 / inertia, 0, 0],
            [0, -1 / turbine_time, 1 / turbine_time, 0],
            [-1 / (droop * governor_time), 0, -1 / governor_time, 0],
            [bias, 0, 0, 0],
        ]
    )
