"""Seeded standard normals: one stream per group of agents and per purpose.

A stream is keyed by its group's name, so a site that knows only its own agents draws what a simulation
of everyone draws for them. None of this is fit for privacy.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.gaussian import Draw
from dplq.problem.agent import Agent
from dplq.problem.vectors import released

Purpose = Literal["process", "sensor", "output", "reference"]

_BATCH_VALUES = 2**15


def normals(
    seed: int,
    purpose: Purpose,
    groups: Sequence[Agent],
    *,
    runs: tuple[int, ...] = (),
    start: int = 0,
    colour: Callable[[Array], Array] = np.asarray,
) -> Iterator[Array]:
    """For each tick from `start`, an array of shape (*runs, values of all groups), through `colour`."""
    groups = released(groups) if purpose in ("output", "reference") else groups
    widths = [g.count * (g.model.q if purpose in ("sensor", "output") else g.model.n) for g in groups]
    keys = (hashlib.sha256(f"{seed}/{purpose}/{start}/{group.name}".encode()).digest() for group in groups)
    generators = [np.random.Generator(np.random.SFC64(int.from_bytes(key))) for key in keys]
    ticks = 1 if purpose == "reference" else int(np.clip(_BATCH_VALUES // (np.prod(runs) * sum(widths)), 1, 256))
    while True:
        draws = [rng.standard_normal((ticks, width, *runs)) for rng, width in zip(generators, widths, strict=True)]
        together = np.concatenate(draws, axis=1) if len(draws) > 1 else draws[0]
        yield from colour(np.ascontiguousarray(np.moveaxis(together, 1, -1)))


def seeded_noise(sigma: float, seed: int, name: str) -> Draw:
    """In place of a keyholder's discrete Gaussian."""
    rng = np.random.default_rng([seed, *name.encode()])
    return lambda count: np.rint(sigma * rng.standard_normal(count)).astype(np.int64)
