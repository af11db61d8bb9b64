"""How large a guarantee on disturbances must be, to hide a recorded series."""

import math
from dataclasses import dataclass

import numpy as np

from dplq.problem.disturbance import Disturbance
from dplq.problem.schedule import DAY


@dataclass(frozen=True)
class SeriesAdjacency:
    """The `privacy.disturbance` adjacency that makes a recorded series a neighbour of a flat one.

    `day` does so for any one day of the recording, and is None if that is no longer than a day.
    """

    whole: float
    day: float | None


def series_adjacency(series: Disturbance, period: float) -> SeriesAdjacency:
    """The ℓ2 norm of its changes from tick to tick. Where ticks fall between samples, it is rounded up."""
    step, values = series.sample_period / series.speed, series.values
    if step < period:
        step, values = period, series.at(np.arange(math.ceil(series.duration / period) + 1) * period)
    sums = np.concatenate([[0], np.cumsum(np.diff(values) ** 2)]) * period / step
    day = math.ceil(DAY / series.speed / step - 1e-9)
    return SeriesAdjacency(
        math.sqrt(sums[-1]), math.sqrt((sums[day:] - sums[:-day]).max()) if day < len(sums) - 1 else None
    )
