"""A heated room whose heat is `delay` ticks late, or whose boiler stays on or off for at least `min_cycle` ticks."""

from collections import deque

import numpy as np
from scipy.linalg import expm

STEP = expm(60 * np.array([[-1.2e-3, 1e-3, 1.5e-3], [1e-4, -1.1e-4, 0], [0, 0, 0]]))


class Room:
    def __init__(self, delay=0, min_cycle=0):
        self.x, self.waiting, self.min_cycle, self.on, self.since = (
            np.zeros(2),
            deque([2.0] * delay),
            min_cycle,
            False,
            99,
        )

    def measure(self):
        return [self.x[0] + 18]

    def apply(self, inputs):
        self.waiting.append(inputs[0])
        u = self.waiting.popleft()
        if self.min_cycle:
            if (u > 3) != self.on and self.since >= self.min_cycle:
                self.on, self.since = not self.on, 0
            self.since, u = self.since + 1, 6.0 * self.on
        self.x = STEP[:2] @ [*self.x, u - 2]

    def close(self):
        pass
