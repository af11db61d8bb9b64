"""Tests on a filter's innovations, of whether a plant follows its model. They run on a block of ticks at a time.

Each sets the filter against a rival that predicts from the same past, and adds up the log of their likelihood
ratio (Page's cumulative sum). If the model is true, a sum reaches h with probability below e^−h from any start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array, Mask
from dplq.algebra.blocks import BlockDiagonal, Means
from dplq.problem.agent import Agent
from dplq.problem.model import Model

BLOCK = 10
"""Ticks to a block."""

_THRESHOLD = 20.0
_MOST_TESTED = 64


class Cusum:
    """One block counts for at most a quarter of the threshold, so a glitch or a start raises nothing."""

    def __init__(self, size: int) -> None:
        self._sums, self.raised = np.zeros(size), np.zeros(size, dtype=bool)

    def add(self, log_ratios: Array) -> None:
        gains = np.minimum(log_ratios, _THRESHOLD / 4) - self.raised  # once raised, it lapses unless it is renewed
        self._sums = np.minimum(np.maximum(self._sums + gains, 0), 1.5 * _THRESHOLD)
        self.raised = self._sums >= np.where(self.raised, 1, _THRESHOLD)


class Streak:
    """Raised where something has held in that many blocks in a row."""

    def __init__(self, blocks: int) -> None:
        self._blocks, self._lengths = blocks, np.zeros((), dtype=np.int64)
        self.raised: Mask = np.zeros(0, dtype=bool)

    def add(self, holds: Mask) -> None:
        if holds.any():
            self._lengths = np.where(holds, self._lengths + 1, 0)
            self.raised = self._lengths >= self._blocks
        else:  # as it mostly is, and a large site has many values
            self._lengths, self.raised = np.zeros((), dtype=np.int64), holds


class Unchanged(Streak):
    """Values that stay exactly the same. `see` gets every tick's, and `look` is called at the end of each block."""

    def __init__(self, blocks: int) -> None:
        super().__init__(blocks)
        self._first: Array = np.array(np.nan)
        self._latest = self._first
        self._same: Mask | None = None  # ticks within a block are compared only once two blocks have ended alike

    def see(self, values: Array) -> None:
        self._latest = values
        if self._same is not None:
            self._same &= values == self._first

    def look(self) -> None:
        same = self._counted(self._latest == self._first if self._same is None else self._same)
        self.add(same)
        self._first, self._same = self._latest, np.ones(same.shape, dtype=bool) if same.any() else None

    def _counted(self, same: Mask) -> Mask:
        return same


class Saturation(Unchanged):
    """Inputs that stay at one of their limits."""

    def __init__(self, least: Array, most: Array) -> None:
        super().__init__(10)
        self._least, self._most = least, most

    def _counted(self, same: Mask) -> Mask:
        return same & ((self._latest <= self._least) | (self._latest >= self._most))


class InnovationModel(NamedTuple):
    """An entry's filter, and the covariance S of one row's innovations."""

    agent: Agent
    model: Model
    F: Array
    S: Array


class TestedRows:
    """The rows that are tested: each agent of a small entry, and the mean of a large one."""

    def __init__(self, entries: Sequence[InnovationModel]) -> None:
        self.entries, self._agents = entries, [entry.agent for entry in entries]
        self.pools = [agent.count if agent.count > _MOST_TESTED else 1 for agent in self._agents]
        self.rows = [agent.count // pool for agent, pool in zip(self._agents, self.pools, strict=True)]
        self.outputs, self.inputs = (
            Means((getattr(a.model, size), a.count, a.count > _MOST_TESTED) for a in self._agents) for size in "qm"
        )

    def rows_with(self, agents: Mask) -> Mask:
        """The rows that have any of these agents."""
        return Means((1, a.count, a.count > _MOST_TESTED) for a in self._agents).any_of(agents)

    def per_output(self, values: Sequence[Array]) -> Array:
        """From each entry's variances."""
        return np.concatenate(
            [np.tile(v / pool, rows) for v, pool, rows in zip(values, self.pools, self.rows, strict=True)]
        )

    def first(self, raised: Mask, size: str | None) -> str | None:
        return first_named(self._agents, self.rows, raised, size)


class DeadInputs(Cusum):
    """The rival has the inputs do nothing. The innovations would then follow the filter's error under −B u."""

    def __init__(self, tested: TestedRows) -> None:
        super().__init__(sum(tested.rows))
        parts = list(zip(tested.entries, tested.pools, tested.rows, strict=True))
        self._carry = BlockDiagonal((e.model.A - e.model.A @ e.F @ e.model.C, rows) for e, _, rows in parts)
        self._B = BlockDiagonal((entry.model.B, rows) for entry, _, rows in parts)
        self._C = BlockDiagonal((entry.model.C, rows) for entry, _, rows in parts)
        self._whiten = BlockDiagonal((_whitener(entry.S / pool), rows) for entry, pool, rows in parts)
        self._by_row = BlockDiagonal((np.ones((1, entry.model.q)), rows) for entry, _, rows in parts)
        self._error: Array = np.zeros(self._carry.shape[0])

    def look(self, innovations: Array, inputs: Array) -> None:
        """A row for each tick. The inputs are those of the tick before."""
        errors = self._B(-inputs)
        for error in errors:  # e ← A(I − FC)e − B u
            error += self._carry(self._error)
            self._error = error
        rival, seen = self._whiten(self._C(errors)), self._whiten(innovations)
        self.add(self._by_row((rival * (seen - rival / 2)).sum(axis=0)))


def first_named(agents: Sequence[Agent], rows: Sequence[int], raised: Mask, size: str | None) -> str | None:
    """Such as "input 2 of north-3". `raised` has a value for each output ("q") or input ("m") of a row, or else one."""
    if not raised.any():
        return None
    index, more = int(raised.argmax()), f" (and {raised.sum() - 1:,} more)" if raised.sum() > 1 else ""
    for agent, count in zip(agents, rows, strict=True):
        width = getattr(agent.model, size) if size else 1
        if index < width * count:
            row, number = divmod(index, width)
            name = agent.single(row).name if count == agent.count else agent.name
            part = f"output {agent.model.outputs[number]}" if size == "q" else f"input {agent.model.inputs[number]}"
            return f"{part} of {name}{more}" if size else name + more
        index -= width * count
    raise IndexError(index)


def _whitener(S: Array) -> Array:
    """Zero along any direction in which nothing is expected to vary."""
    scale = np.sqrt(np.where(np.diag(S) > 0, np.diag(S), 1))
    values, vectors = np.linalg.eigh(S / np.outer(scale, scale))
    return np.asarray((vectors / np.sqrt(np.where(values > 1e-9, values, np.inf))).T / scale)
