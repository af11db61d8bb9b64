"""How long a site waits for the cloud's inputs in real time. Times are seconds on its own monotonic clock.

Waiting in vain delays the fallback law, so a cloud that is always late would be worse than none. After a few
misses the site acts at once. It still reports, and waits again once the answers would have been in time.
"""

_MISSES = _RETURNS = 3
_MOST_REMEMBERED = 16


class InputTimeout:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._deadlines: dict[int, float] = {}
        self._misses = self._returns = 0

    @property
    def waits(self) -> bool:
        return self._misses < _MISSES

    def reported(self, tick: int, start: float) -> float:
        """Until when to wait for the inputs of a tick that began at `start`."""
        self._deadlines[tick] = start + self._seconds
        if len(self._deadlines) > _MOST_REMEMBERED:
            del self._deadlines[next(iter(self._deadlines))]
        return self._deadlines[tick] if self.waits else start

    def answered(self, tick: int, now: float) -> None:
        """Inputs came, whether or not they could still be applied."""
        if now <= self._deadlines.get(tick, -1.0):
            self._returns = self._returns + 1 if tick - 1 not in self._deadlines else 1
            del self._deadlines[tick]
            if self.waits or self._returns >= _RETURNS:
                self._misses = 0

    def missed(self) -> None:
        """A tick went on without the inputs that it had asked for."""
        if self.waits:
            self._misses, self._returns = self._misses + 1, 0
