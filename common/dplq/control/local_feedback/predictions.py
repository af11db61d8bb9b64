"""Where an agent's own law will take its limited states, and what one input from the cloud adds to that.

Under the own law u = L₀z + f, the pair [z; f] moves by one matrix, so each prediction is a row that acts on it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dplq.algebra.arrays import Array
from dplq.algebra.systems import powers
from dplq.control.own_loop import OwnLoop
from dplq.problem.model import Model

_FADED = 1e-3
_MOST_VALUES = 2**22


class Predictions(NamedTuple):
    """A row for each quantity and tick ahead. `quantity` counts the states, and after them the inputs."""

    quantity: NDArray[np.intp]
    on_estimate: Array
    on_feedforward: Array
    on_cloud: Array


@lru_cache(maxsize=1024)
def predictions(model: Model, states: tuple[int, ...], *loops: OwnLoop) -> list[Predictions]:
    """For each of `loops`, at the same ticks: those that matter, until the response to an input has faded.

    A plant with momentum can be stopped only if its own law has room to brake, so its inputs are predicted too.
    """
    size, m = loops[0].sensed.n, model.m
    if not states:
        return [Predictions(np.zeros(1, np.intp), np.zeros((1, size)), np.zeros((1, m)), np.zeros((1, m)))] * len(loops)
    ticks = max(_ticks_to_fade(loop) for loop in loops)
    braking = model.limited and any(_has_momentum(model, state, ticks) for state in states)
    quantities, tables = [], []
    for quantity in (*states, *(range(model.n, model.n + m) if braking else ())):
        table = np.stack([_ahead(loop, quantity, ticks) for loop in loops], axis=1)
        response = np.abs(table[..., -m:]).max(axis=1)
        matters = np.flatnonzero((response > _FADED * response.max(axis=0)).any(axis=1))
        table = table[matters[0] : matters[-1] + 1] if len(matters) else table[:1]
        table = table[_corners(table[..., np.r_[: model.n, -m:0]].reshape(len(table), -1))]
        quantities.append(np.full(len(table), quantity))
        tables.append(table)
    by_loop = np.concatenate(tables).transpose(1, 0, 2)
    return [Predictions(np.concatenate(quantities), *np.split(rows, [size, size + m], axis=1)) for rows in by_loop]


def _ticks_to_fade(loop: OwnLoop) -> int:
    slowest = max(float(np.abs(np.linalg.eigvals(loop.twin_A)).max()), _FADED)
    ticks = 2 * len(loop.twin_A) + 2 * np.log(_FADED) / np.log(min(slowest, 1 - 1e-12))
    return int(min(ticks, _MOST_VALUES // sum(loop.sensed.B.shape)))


def _ahead(loop: OwnLoop, quantity: int, ticks: int) -> Array:
    """One quantity, from this tick on. Each row acts on z, on f and on the cloud's part of this tick's input."""
    (size, m), n, B = loop.sensed.B.shape, len(loop.twin_A), loop.sensed.B
    step = np.block([[loop.sensed.A + B @ loop.L, B], [np.zeros((m, size)), np.eye(m)]])
    now = np.vstack([np.eye(n, size + m), np.hstack([loop.L, np.eye(m)])])[quantity]
    rows = powers(now, step, ticks + 1)
    return np.hstack([rows, np.vstack([now[size:], rows[:-1, :size] @ B])])


def _has_momentum(model: Model, state: int, ticks: int) -> bool:
    """Unless one input moves the state most on the next tick, and from then on ever less the same way."""
    if model.m > 1:
        return True
    with np.errstate(all="ignore"):
        response = powers(np.eye(model.n)[state], model.A, ticks) @ model.B[:, 0]
        response = response / response[0]
        return not ((response >= -1e-9).all() and (np.diff(response) <= 1e-9).all())


def _corners(curve: Array) -> list[int]:
    """Rows such that all others lie within 10⁻³ of the lines between them (Douglas and Peucker).

    Limits that hold at both ends of such a line hold along it, so a slow tail of a thousand ticks takes a few rows.
    """
    curve = curve / np.maximum(np.abs(curve).max(axis=0), 1e-300)
    kept, spans = {0, len(curve) - 1}, [(0, len(curve) - 1)]
    while spans:
        first, last = spans.pop()
        points, line = curve[first : last + 1] - curve[first], curve[last] - curve[first]
        along = (points @ line / max(line @ line, 1e-300)).clip(0, 1)
        away = np.abs(points - np.outer(along, line)).max(axis=1)
        if away.max() > _FADED:
            kept.add(corner := first + int(away.argmax()))
            spans += [(first, corner), (corner, last)]
    return sorted(kept)
