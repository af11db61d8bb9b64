"""Logs of plants whose answers are known."""

import numpy as np
from scipy import signal

from support.office import Office


def steps(rng, ticks, mean_length, low=0, high=10):
    """Random levels that last random times."""
    return rng.uniform(low, high, ticks)[
        np.maximum.accumulate(np.arange(ticks) * (rng.random(ticks) < 1 / mean_length))
    ]


def known_plant(seed, order, ticks=3000, step=10):
    """A log with noise, gaps and dead time, the plant's steady gain, and its dead time in seconds."""
    rng = np.random.default_rng([seed, order])
    lags = rng.uniform(15, 60) * np.cumprod([1, *rng.uniform(0.15, 0.6, order - 1)])
    poles = -1 / lags + 0j
    if order > 1 and seed % 3 == 0:
        poles[:2] = -(1 + np.array([1j, -1j]) * rng.uniform(0.5, 2)) / lags[0]
    gain, dead = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2), rng.integers(0, 15)
    numerator, denominator, _ = signal.cont2discrete(([gain * np.prod(-poles).real], np.poly(poles).real), 1)
    u = steps(rng, ticks + 500, 40)
    y = signal.lfilter(numerator[0], denominator, np.roll(u, dead))[500:]
    y += 50 + y.std() * (
        0.05 * rng.normal(size=ticks) + 0.005 * signal.lfilter([1], [1, -0.99], rng.normal(size=ticks))
    )
    y[rng.random(ticks) < 0.03] = np.nan
    kept = np.ones(ticks, bool)
    for start in rng.integers(0, ticks, 3):
        kept[start : start + 60] = False
    return {"t": step * np.arange(ticks)[kept], "u": u[500:][kept], "y": y[kept]}, gain, dead * step


def office_week(seed=0):
    """Hourly, with the heater stepped by hand."""
    office, heat, rows = Office(), steps(np.random.default_rng(seed), 168, 6, 0, 3), []
    for hour in range(168):
        rows.append((3600 * hour, heat[hour], office.measure()[0], 5 + 4 * np.cos(2 * np.pi * (hour - 15) / 24)))
        office.apply([heat[hour]])
    return dict(zip(("time", "heat (kW)", "air (°C)", "outside (°C)"), np.transpose(rows), strict=True))


def as_csv(path, log):
    np.savetxt(
        path, np.column_stack(list(log.values())), "%.8g", ",", header=",".join(log), comments="", encoding="utf-8"
    )
    return path
