"""When a site ticks in real time. Times are seconds on the site's own monotonic clock.

That clock is cut into slots of one period, and no slot has two ticks, whatever the cloud asks. A poll
only chooses the moment within a slot. Without polls, the site ticks by itself, once a period.
"""

import math

_DEFERRAL = 0.1  # in periods: how long a poll may wait for the next slot
_GRACE = 0.3  # how late a poll may be before the site ticks without it
_YIELD_EVERY = 8  # how often at most the site puts off a tick for a poll that then does not come
_SPACING = 0.5  # the least time between two ticks, where a slot's edge lies between them


class Pacer:
    """`due` is the time of the next tick."""

    def __init__(self, period: float, start: float, *, wait_for_poll: bool = False) -> None:
        self._period, self._start = period, start
        self._opens = self._beat = start
        self._poll: int | None = None
        self._yielded = -math.inf
        self.due = math.inf if wait_for_poll else start

    def slot(self, now: float) -> int:
        return math.floor((now - self._start) / self._period + 1e-9)

    def start_of(self, slot: int) -> float:
        return self._start + slot * self._period

    def polled(self, number: int, now: float) -> None:
        if self.due == math.inf:  # no slot is spent yet, so their edges can be laid where jitter won't reach
            self._start = now - _GRACE * self._period
        if self._opens - now <= _DEFERRAL * self._period:
            self._poll, self._beat, self._yielded = number, now, -math.inf
            self.due = max(now, self._opens)
        elif self._poll is None and now >= self._yielded + _YIELD_EVERY * self._period:
            # This slot is spent. Keep the next one free for the next poll, to fall in with the cloud.
            self._yielded, self._beat = now, now + self._period
            self.due = max(self._beat + _GRACE * self._period, self._opens)

    def forget_poll(self) -> None:
        """The stream that it came on is gone."""
        self._poll = None

    def tick(self, now: float) -> int | None:
        """Take the slot that `now` lies in, at or after `due`. Returns the poll to answer, if any."""
        period, poll, self._poll = self._period, self._poll, None
        self._opens = max(self.start_of(self.slot(now) + 1), now + _SPACING * period)
        self._beat += period * max(1, math.ceil((now - self._beat) / period))  # beats slept through are dropped
        self.due = max(self._beat + (0 if poll is None else _GRACE * period), self._opens)
        return poll
