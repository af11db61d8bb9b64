"""Keeps the innovations from the twin until the site's filter has settled, since they tell where the plant started."""

from collections.abc import Mapping

import numpy as np

from dplq.algebra.arrays import Mask, Secret
from dplq.control.cohorts import Cohort


class Settling:
    def __init__(self, rows: Mapping[Cohort, int]) -> None:
        self._ticks = np.repeat([c.loop.settling_ticks for c in rows], [c.model.q * rows[c] for c in rows])
        self._left, self._most_left = self._ticks, int(self._ticks.max())

    def gate(self, innovation: Secret) -> Secret:
        """Once a tick: ν, or 0 where the filter is still settling."""
        if self._most_left:
            innovation = Secret(np.where(self._left > 0, 0, innovation))
            self._left, self._most_left = self._left - 1, self._most_left - 1
        return innovation

    def restart(self, outputs: Mask) -> None:
        self._left = np.where(outputs, self._ticks, self._left)
        self._most_left = max(0, int(self._left.max()))
