"""Integer noise, in steps of the grid. It does not depend on the data, so it is drawn ahead of the ticks."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.gaussian import discrete_gaussian
from dplq_agent.background import yield_to_ticks

_BATCH = 512
_CHUNK = 2048


class SeededSampler:
    """For experiments only: whoever knows the seed can take the noise off again."""

    def __init__(self, draws: Iterator[Array]) -> None:
        self._draws = draws

    def pending(self) -> Future[Array] | None:
        return None

    def draw(self) -> Array:
        return next(self._draws)

    def close(self) -> None:
        pass


class OpenDPSampler:
    """OpenDP's exact discrete Gaussian, with one scale for each value. No draw is handed out twice."""

    def __init__(self, scales: Array, *, once: bool = False) -> None:
        self._places = [(_gaussian(scale), np.flatnonzero(scales == scale)) for scale in set(scales.tolist())]
        self._shape = (1 if once else max(1, _BATCH // len(scales)), len(scales))
        self._once, self._closed = once, False
        self._ready: list[Array] = []
        self._thread = ThreadPoolExecutor(1, initializer=yield_to_ticks)
        self._next = self._thread.submit(self._batch)

    def pending(self) -> Future[Array] | None:
        """What `draw` would block on, if anything."""
        return None if self._ready or self._next.done() else self._next

    def draw(self) -> Array:
        if not self._ready:
            self._ready = list(self._next.result())
            self._closed |= self._once
            self._next = self._thread.submit(self._batch)
        return self._ready.pop()

    def close(self) -> None:
        self._closed = True
        self._thread.shutdown()

    def _batch(self) -> Array:
        batch = np.empty(self._shape)
        for gaussian, places in self._places:
            total, parts = len(batch) * len(places), []
            for start in range(0, total, _CHUNK):
                if self._closed:
                    raise RuntimeError("the sampler is closed")
                parts.append(gaussian(min(_CHUNK, total - start)))
            batch[:, places] = np.concatenate(parts).reshape(len(batch), -1)
        return batch


Sampler = SeededSampler | OpenDPSampler


def _gaussian(scale: float) -> Callable[[int], Array]:
    draw = discrete_gaussian(scale)
    return lambda count: draw(count).astype(np.float64)
