"""The room of docs/guides/set-points.md as a simulator, with a sensor that can be coarse, stick or glitch."""

import numpy as np
from scipy.linalg import expm

RATES = [[-1.2e-3, 1.0e-3, 1.5e-3], [1.0e-4, -1.1e-4, 0], [0, 0, 0]]


class Room:
    """`window` and `frozen` are spans of ticks, `glitches` has readings by their tick, and `step` is the resolution."""

    def __init__(self, log, window=(0, 0), frozen=(0, 0), glitches=None, step=0, gain=1, swing=0):
        self._step, self._x, self._tick = expm(60 * np.array(RATES))[:2], np.zeros(2), 0
        self._window, self._frozen, self._glitches = range(*window), range(*frozen), glitches or {}
        self._resolution, self._gain, self._swing, self._log = step, gain, swing, log
        self._air = []

    def measure(self):
        if self._tick not in self._frozen or not self._tick:
            air = self._x[0] + 18
            self._reading = round(air / self._resolution) * self._resolution if self._resolution else air
        return [self._glitches.get(str(self._tick), self._reading)]

    def apply(self, inputs):
        self._air.append(self._x[0] + 18)
        load = 8 * (self._tick in self._window) + self._swing * np.sin(2 * np.pi * self._tick / 1440)
        self._x, self._tick = self._step @ [*self._x, self._gain * inputs[0] - 2 - load], self._tick + 1

    def close(self):
        np.save(self._log, self._air)


def room(*, model=None, **options):
    """A scenario in which that simulator is held at 21 °C."""
    A, B = np.array(RATES)[:2, :2].tolist(), [1.5e-3, 0]
    section = {"continuous": True, "A": A, "B": B, "C": [1, 0], "W": 1e-4, "measurement_noise": 0.001, "drift": 1e-4}
    section |= {"operating_point": {"state": [18, 17], "input": 2}, "input_limits": {"min": 0, "max": 6}}
    budget = {"epsilon": 1, "delta": 0.001, "adjacency": 0.5}
    plant = {"python": f"{__file__}:Room", "simulator": True, "options": {"log": "air.npy", **options}}
    agent = {
        "name": "room",
        "model": "room",
        "feedback": "local",
        "privacy": {"trajectory": budget, "reference": budget},
    }
    return {
        "version": 1,
        "period": 60,
        "models": {"room": section | {"states": ["air", "walls"]} | (model or {})},
        "agents": [agent | {"private": {"reference": 21, "plant": plant}}],
        "cost": {"Q": [10, 0], "R": 1},
    }
