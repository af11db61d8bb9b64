"""How large the response of a linear system is."""

from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.riccati import solve_lyapunov

_FADING = 1 - 1e-9
_ROUNDING = 1e-12
_LEVEL_STEP = 1e-10
_PEAK_MARGIN = 1e-6


class System(NamedTuple):
    """x(k+1) = A x(k) and y(k) = C x(k). Every mode that does not fade shows in y."""

    A: Array
    C: Array

    def free_norms(self, starts: Array) -> Array:
        """The ℓ2 norm of y over all time, from each column of `starts`. It is infinite where y does not fade."""
        A, C = self
        lasting = np.zeros(starts.shape[1], dtype=bool)
        if np.abs(np.linalg.eigvals(A)).max() >= _FADING:
            from scipy.linalg import schur

            T, Z, fading = schur(A, output="real", sort=lambda real, imaginary: np.hypot(real, imaginary) < _FADING)
            lasting = np.linalg.norm(Z[:, fading:].T @ starts, axis=0) > _ROUNDING * np.linalg.norm(starts, axis=0)
            if not fading:
                return np.where(lasting, np.inf, 0)
            A, C, starts = T[:fading, :fading], C @ Z[:, :fading], Z[:, :fading].T @ starts
        squares = np.einsum("ij,ij->j", starts, solve_lyapunov(A.T, C.T @ C) @ starts)
        return np.where(lasting, np.inf, np.sqrt(squares.clip(0)))

    def peak_gain(self, B: Array) -> float:
        """An upper bound on the H∞ norm from u to y, where B u is added to each step and A is stable.

        By the level-set iteration of Bruinsma and Steinbuch, after a bilinear map to continuous time. The
        frequencies at which the gain crosses a level are among the imaginary parts of a Hamiltonian's
        eigenvalues. All of those are tried, so that no tolerance has to tell which lie on the axis.
        """
        identity = np.eye(len(self.A))
        inverse = np.linalg.inv(self.A + identity)
        A, into, out, D = inverse @ (self.A - identity), 2 * inverse @ B, self.C @ inverse, -self.C @ inverse @ B

        def largest(angles: Array) -> float:
            gains = (self.C @ np.linalg.solve(np.exp(1j * angle) * identity - self.A, B) for angle in angles)
            return max(float(np.linalg.norm(gain, 2)) for gain in gains)

        peak = largest(np.concatenate([np.linspace(0, np.pi, 17), np.angle(np.linalg.eigvals(self.A))]))
        while peak:
            level = peak * (1 + _LEVEL_STEP)
            room = np.linalg.inv(level**2 * np.eye(B.shape[1]) - D.T @ D)
            closed = A + into @ room @ D.T @ out
            seen = out.T @ (np.eye(len(D)) + D @ room @ D.T) @ out
            modes = np.linalg.eigvals(np.block([[closed, into @ room @ into.T], [-seen, -closed.T]]))
            crossings = np.unique([0, np.pi, *2 * np.arctan(np.abs(modes.imag))])
            if (higher := largest((crossings[1:] + crossings[:-1]) / 2)) <= level:
                break
            peak = higher
        return peak * (1 + _PEAK_MARGIN)


def powers(first: Array, step: Array, count: int) -> Array:
    """first, first·step, first·step², … along a new first axis, by doubling."""
    found = first[None]
    while len(found) < count:
        found, step = np.concatenate([found, found @ step]), step @ step
    return found[:count]
