"""Block-diagonal matrices that act on all agents at once.

Values of many agents are one flat vector, agent after agent. Leading axes, such as Monte Carlo runs,
pass through.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from dplq.algebra.arrays import Array, Mask, spans

_DENSE_ENTRIES = 64 * 64
_FEW_RUNS = 8


def block_diagonal(blocks: Iterable[Array]) -> Array:
    return BlockDiagonal((block, 1) for block in blocks).dense()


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
        self._small = self.dense().T.copy() if self.shape[0] * self.shape[1] <= _DENSE_ENTRIES else None

    def __call__(self, x: Array) -> Array:
        if x.ndim == 1 and self._small is not None:
            return x.dot(self._small)  # type: ignore[no-any-return]
        if self._scalar is not None:
            return x * self._scalar
        if self._small is not None:
            return x @ self._small
        return self._by_runs(x) if len(self._runs) <= _FEW_RUNS else self._by_sparse(x)

    def dense(self) -> Array:
        matrix = np.zeros(self.shape)
        for (block, count), rows, columns in zip(self._runs, self._rows, self._columns, strict=True):
            matrix[rows, columns] = np.kron(np.eye(count), block)
        return matrix

    @cached_property
    def _sparse(self) -> Any:
        from scipy import sparse

        return sparse.block_diag([sparse.kron(sparse.eye_array(count), block) for block, count in self._runs], "csr")

    @cached_property
    def _scalar(self) -> float | None:
        """c, if the matrix is c·I, as C and the noises' factors often are."""
        block = self._runs[0][0]
        uniform = len(self._runs) == 1 and np.array_equal(block, block[0, 0] * np.eye(len(block)))
        return float(block[0, 0]) if uniform else None

    def _by_sparse(self, x: Array) -> Array:
        return np.asarray(self._sparse @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)

    @cached_property
    def _paired(self) -> list[Array]:
        """Each run's block, transposed. BLAS is twice as quick on small ones two at a time."""
        return [
            np.kron(np.eye(2 if count % 2 == 0 and 1 < len(block) <= 4 else 1), block.T) for block, count in self._runs
        ]

    def _by_runs(self, x: Array) -> Array:
        result = np.empty((*x.shape[:-1], self.shape[0]))
        for block, rows, columns in zip(self._paired, self._rows, self._columns, strict=True):
            into = result[..., rows].reshape(*x.shape[:-1], -1, block.shape[1])  # a view: only the last axis is split
            np.matmul(x[..., columns].reshape(*x.shape[:-1], -1, len(block)), block, out=into)
        return result


class Means:
    """Puts each pooled run's mean in place of its agents, given (values per agent, agents, pooled) for each run."""

    def __init__(self, runs: Iterable[tuple[int, int, bool]]) -> None:
        merged: list[tuple[int, int]] = []  # the values that a run leaves, and how many agents share them
        for size, count, pooled in runs:
            if pooled and count > 1:
                merged.append((size, count))
            elif merged and merged[-1][1] == 1:
                merged[-1] = merged[-1][0] + size * count, 1
            else:
                merged.append((size * count, 1))
        self.any = any(pool > 1 for _, pool in merged)
        whole, means = spans([size * pool for size, pool in merged]), spans([size for size, _ in merged])
        self._runs = list(zip(whole, means, (np.full(pool, 1 / pool) for _, pool in merged), strict=True))

    def __call__(self, x: Array) -> Array:
        if not self.any:
            return x
        parts = [weights @ x[..., whole].reshape(*x.shape[:-1], len(weights), -1) for whole, _, weights in self._runs]
        return np.concatenate(parts, axis=-1)

    def any_of(self, flags: Mask) -> Mask:
        """The means that any of these values has a part in."""
        return self(flags.astype(float)) > 0

    def spread(self, means: Array) -> Array:
        """Each mean, for every one of its agents."""
        if not self.any:
            return means
        return np.concatenate([np.tile(means[..., own], len(weights)) for _, own, weights in self._runs], axis=-1)
