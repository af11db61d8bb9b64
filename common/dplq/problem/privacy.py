"""How much Gaussian noise an (ε, δ) guarantee takes.

The noise multiplier s is the noise's standard deviation over the sensitivity. Every agent process
computes its own, so this module keeps clear of SciPy, whose import would double an agent's start-up.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import NormalDist
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dplq import limits
from dplq.algebra.arrays import Array, as_array, as_number, as_vector, is_definite
from dplq.errors import InputError

Calibration = Literal["analytic", "kappa"]

_ROUNDING = 1e-13

GRID = 2.0**-40
"""The spacing of released values, in standard deviations of their noise."""


@dataclass(frozen=True, eq=False)
class Budget:
    """(ε, δ)-privacy between values whose difference, over `adjacency`, has ℓ2 norm at most 1."""

    epsilon: float
    delta: float
    adjacency: ArrayLike

    def __post_init__(self) -> None:
        as_number(self.epsilon, "epsilon")
        as_number(self.delta, "delta", below=0.5)
        if as_array(self.adjacency, "adjacency").min() <= 0:
            raise InputError(f"must be above 0, not {self.adjacency!r}.", "adjacency")

    @property
    def weak(self) -> bool:
        return self.epsilon > 10 or self.delta > 0.1


@dataclass(frozen=True, eq=False)
class Privacy:
    """An agent's guarantees: one for its whole state trajectory, and one for its reference if it releases that.

    With drift it can have a third, on its disturbances. Two of those are neighbours when their changes from
    tick to tick differ by at most the adjacency, in ℓ2 norm over all time.
    """

    trajectory: Budget
    reference: Budget | None = None
    calibration: Calibration = "analytic"
    disturbance: Budget | None = None

    def __post_init__(self) -> None:
        for key in ("trajectory", "reference", "disturbance"):
            budget = getattr(self, key)
            if not isinstance(budget, Budget) and (budget is not None or key == "trajectory"):
                raise InputError("must be a Budget(epsilon, delta, adjacency).", key)
        if self.calibration not in ("analytic", "kappa"):
            raise InputError(f"must be analytic or kappa, not {self.calibration!r}.", "calibration")

    def at(self, epsilon: float) -> Self:
        """The same, with every guarantee at this ε."""
        budgets = {key: budget for key, budget in vars(self).items() if isinstance(budget, Budget)}
        moved: dict[str, Any] = {key: replace(budget, epsilon=epsilon) for key, budget in budgets.items()}
        return replace(self, **moved)


@dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise `multiplier · shape @ z`, z standard normal.

    Neighbours' outputs differ by at most 1 in ℓ2 norm after `shape⁻¹`. `rate` is d ln(multiplier)/dε.
    """

    multiplier: float
    shape: Array
    rate: float

    @property
    def factor(self) -> Array:
        return self.multiplier * self.shape

    @property
    def covariance(self) -> Array:
        return self.factor @ self.factor.T

    @property
    def deviations(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def of_mean(self, pool: int) -> Self:
        """One agent moves the mean of `pool` by 1/pool as much, so the same guarantee takes that much less noise."""
        return self if pool == 1 else replace(self, shape=self.shape / pool)

    @property
    def enlargement(self) -> float:
        """What pays for rounding: it adds up to GRID·√HORIZON to a sensitivity of 1/multiplier."""
        return 1 + self.multiplier * GRID * math.sqrt(limits.HORIZON)


def meeting_both(noise: Noise, other: Noise, sensitivity: float) -> Noise:
    """`noise`, scaled up until it also gives the guarantee of `other` to values that far apart after `shape⁻¹`."""
    needed = other.multiplier * sensitivity
    multiplier = max(noise.multiplier, other.multiplier)  # the stricter guarantee decides what rounding costs
    rate = other.rate if needed > noise.multiplier else noise.rate
    return Noise(multiplier, noise.shape * max(needed, noise.multiplier) / multiplier, rate)


def calibrate_noise(budget: Budget, C: Array, calibration: Calibration) -> Noise:
    """The noise that protects x when y = C x is released."""
    CD = C * as_vector(budget.adjacency, "adjacency", C.shape[1])
    return _noise(budget.epsilon, budget.delta, calibration, CD.tobytes(), len(C))


@lru_cache(maxsize=1024)
def _noise(epsilon: float, delta: float, calibration: Calibration, reach: bytes, outputs: int) -> Noise:
    CD, s = np.frombuffer(reach).reshape(outputs, -1), noise_multiplier(epsilon, delta, calibration)
    if not 1e-100 < s * np.abs(CD).max() < 1e100:
        raise InputError(f"is {epsilon:g}, which with this adjacency puts the noise out of range.", "epsilon")
    shape = np.linalg.norm(CD, 2) * np.eye(outputs)
    if calibration == "kappa":
        return Noise(s, shape, (1 / (2 * s * math.sqrt(_k(delta) ** 2 + 2 * epsilon)) - 1) / epsilon)
    if is_definite(CD @ CD.T):
        triangle = np.linalg.qr(CD.T).R.T
        shape = triangle * np.sign(np.diag(triangle))
    return Noise(s, shape, -s * _mills(1 / (2 * s) + epsilon * s))


@lru_cache(maxsize=4096)
def noise_multiplier(epsilon: float, delta: float, calibration: Calibration = "analytic") -> float:
    """The standard deviation of noise that makes a value of sensitivity 1 (ε, δ)-private.

    `kappa` is the paper's Lemma 1: (K_δ + √(K_δ² + 2ε)) / 2ε. `analytic` is the least s with
    Φ(1/2s − εs) − e^ε Φ(−1/2s − εs) ≤ δ (Balle and Wang, 2018), rounded up.
    """
    Privacy(budget := Budget(epsilon, delta, 1), budget, calibration)
    kappa = (_k(delta) + math.sqrt(_k(delta) ** 2 + 2 * epsilon)) / (2 * epsilon)
    if calibration == "kappa":
        return kappa
    safe = min(kappa, 1 / (delta * math.sqrt(2 * math.pi)))  # the second is enough even at ε = 0
    while _log_delta(safe / 2, epsilon) <= math.log(delta):
        safe /= 2
    unsafe = safe / 2
    for _ in range(48):
        middle = (unsafe + safe) / 2
        unsafe, safe = (unsafe, middle) if _log_delta(middle, epsilon) <= math.log(delta) else (middle, safe)
    return safe * (1 + 1e-12)


def composed_epsilon(multiplier: float, delta: float, times: float = 1) -> float:
    """The least ε, rounded up, of that many Gaussian releases together. They equal one with 1/√times of the noise."""
    s, low, high = multiplier / math.sqrt(times), 0.0, 1.0
    while _log_delta(s, high) > math.log(delta):
        low, high = high, 2 * high
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (low, middle) if _log_delta(s, middle) <= math.log(delta) else (middle, high)
    return high


def best_accuracy(multiplier: float) -> float:
    """How often the best test tells which of two equally likely neighbours was released."""
    return NormalDist().cdf(1 / (2 * multiplier))


def _k(delta: float) -> float:
    return -NormalDist().inv_cdf(delta)


def _log_delta(s: float, epsilon: float) -> float:
    """ln δ of multiplier s, as φ(b − a)·[M(b − a) − M(b + a)] with a = 1/2s and b = εs: no e^ε is formed."""
    a, b = 1 / (2 * s), epsilon * s
    if b - a < -8:
        return 0.0
    # For small a the difference would cancel, so it is taken from M′(b) = b M(b) − 1, with room for M‴.
    # Either way it is rounded up by more than M's own error.
    if a < 1e-4:
        gap = 2 * a * (1 + _ROUNDING - b * _mills(b)) * (1 + a * a)
    else:
        gap = _mills(b - a) * (1 + _ROUNDING) - _mills(b + a)
    return math.log(gap) - (b - a) ** 2 / 2 - math.log(2 * math.pi) / 2


def _mills(x: float) -> float:
    """M(x) = Φ(−x)/φ(x); in the tail, by Laplace's continued fraction."""
    if x < 5:
        return math.sqrt(math.pi / 2) * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2)
    tail = x
    for term in range(40, 0, -1):
        tail = x + term / tail
    return 1 / tail
