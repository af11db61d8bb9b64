"""Set points that change with time."""

import copy
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dplq.algebra.arrays import Array, as_array
from dplq.errors import InputError, under

DAY = 86_400

Entries = Sequence[tuple[float | str, ArrayLike]]


class Moment(NamedTuple):
    """Seconds since a site's first tick, and on a clock whose days begin at multiples of `DAY`."""

    elapsed: float
    clock: float


class Schedule:
    """Each entry is (at, reference), where `at` is seconds from the start, or "HH:MM" for each day."""

    def __init__(self, entries: Entries, checked: Callable[[ArrayLike, str], Array]) -> None:
        if not isinstance(entries, Sequence) or not all(isinstance(e, tuple | list) and len(e) == 2 for e in entries):
            raise InputError("must be a list of (at, reference) pairs.")
        self.entries: list[tuple[float | str, Array]] = []
        self.daily, times = isinstance(entries[0][0], str), dict[float, int]()
        for number, (at, reference) in enumerate(entries):
            with under(number):
                times[_seconds(at)] = number
                if isinstance(at, str) != self.daily:
                    raise InputError("mixes times of day with seconds from the start. Use one kind.", "at")
                if len(times) == number:
                    raise InputError(f"gives {at} a second time.", "at")
                self.entries.append(
                    (at if isinstance(at, str) else float(at), checked(as_array(reference, "reference"), "reference"))
                )
        self._times, self._order = np.array(sorted(times)), [times[time] for time in sorted(times)]

    def single(self, row: int | slice) -> Self:
        """For one agent of an entry, or some."""
        one = copy.copy(self)
        one.entries = [(at, values[row] if values.ndim == 2 else values) for at, values in self.entries]
        return one

    def day(self) -> tuple[Array, list[Array]]:
        """Of a daily schedule, in order of time: how many seconds each reference lasts, and the references."""
        return np.diff(self._times, append=self._times[0] + DAY), [self.entries[number][1] for number in self._order]

    def time_of(self, moment: Moment) -> float:
        return moment.clock if self.daily else moment.elapsed

    def moment_of(self, time: float, other: float) -> Moment:
        """With `time` on this schedule's clock, and `other` on the other."""
        return Moment(other, time) if self.daily else Moment(time, other)

    def in_force(self, moment: Moment) -> tuple[Array | None, float, float]:
        """The reference, and from when until when it holds. There is none before the first entry of seconds."""
        now, times = self.time_of(moment), self._times
        if self.daily:
            times = now // DAY * DAY + np.concatenate([[times[-1] - DAY], times, [times[0] + DAY]])
        else:
            times = np.concatenate([[-math.inf], times, [math.inf]])
        passed = int(np.searchsorted(times, now, "right")) - 1
        reference = self.entries[self._order[passed - 1]][1] if passed or self.daily else None
        return reference, float(times[passed]), float(times[passed + 1])


def _seconds(at: float | str) -> float:
    if isinstance(at, str):
        if found := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", at):
            return 3600 * int(found[1]) + 60 * int(found[2])
    elif (seconds := as_array(at, "at")).ndim == 0 and seconds >= 0:
        return float(seconds)
    raise InputError(f'must be seconds from the start, or a time of day from "00:00" to "23:59", not {at!r}.', "at")
