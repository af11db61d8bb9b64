"""Block-diagonal matrices that act on all agents at once.

Values of many agents are one flat vector, agent after agent. Leading axes, such as Monte Carlo runs,
pass through.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from dplq.arrays import Array, spans

_DENSE_ENTRIES = 64 * 64
_FEW_RUNS = 8


class BlockDiagonal:
    """diag(M₁, …, M₁, M₂, …), given as (block, how many times) pairs. Call it to multiply."""

    def __init__(self, blocks: Iterable[tuple[Array, int]]) -> None:
        self._runs: list[tuple[Array, int]] = []
        for block, count in blocks:
            repeats = self._runs and np.array_equal(self._runs[-1][0], block)
            self._runs.append((block, count + (self._runs.pop()[1] if repeats else 0)))
        self._rows = spans([block.shape[0] * count for block, count in self._runs])
        self._columns = spans([block.shape[1] * count for block, count in self._runs])
        self.shape = (self._rows[-1].stop, self._columns[-1].stop)

    def __call__(self, x: Array) -> Array:
        return self._multiply(x)

    def dense(self) -> Array:
        matrix = np.zeros(self.shape)
        for (block, count), rows, columns in zip(self._runs, self._rows, self._columns, strict=True):
            matrix[rows, columns] = np.kron(np.eye(count), block)
        return matrix

    @cached_property
    def _multiply(self) -> Callable[[Array], Array]:
        if self.shape[0] * self.shape[1] <= _DENSE_ENTRIES:
            transposed = np.ascontiguousarray(self.dense().T)
            return lambda x: x @ transposed
        if len(self._runs) <= _FEW_RUNS:
            return self._by_runs
        from scipy import sparse

        parts = [sparse.kron(sparse.eye_array(count), block) for block, count in self._runs]
        matrix = sparse.block_diag(parts, format="csr")
        return lambda x: np.asarray(matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)

    def _by_runs(self, x: Array) -> Array:
        parts: list[Array] = [
            np.dot(x[..., columns].reshape(-1, block.shape[1]), block.T.copy()).reshape(*x.shape[:-1], -1)
            for (block, _), columns in zip(self._runs, self._columns, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
