"""A recorded disturbance, which drives a simulated plant."""

import numpy as np
from numpy.typing import ArrayLike

from dplq.algebra.arrays import Array, as_array, as_number, describe
from dplq.errors import InputError


class Disturbance:
    """Samples of d, `sample_period` seconds apart. They are interpolated linearly, and the last is held.

    They are played `speed` times faster than they were recorded.
    """

    def __init__(self, values: ArrayLike, sample_period: float, speed: float = 1) -> None:
        self.values = np.atleast_1d(as_array(values, "values"))
        if self.values.ndim != 1:
            raise InputError(f"must be one series, but is {describe(self.values)}.", "values")
        self.sample_period = as_number(sample_period, "sample_period")
        self.speed = as_number(speed, "speed")

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the last, as played."""
        return (len(self.values) - 1) * self.sample_period / self.speed

    def at(self, seconds: Array) -> Array:
        last = len(self.values) - 1
        position = np.minimum(seconds * self.speed / self.sample_period, last)
        before = position.astype(int)
        rise = self.values[np.minimum(before + 1, last)] - self.values[before]
        return np.asarray(self.values[before] + (position - before) * rise)
