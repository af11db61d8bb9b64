"""One dense LQ tracking problem and its solution."""

from functools import cached_property

import numpy as np

from dplq.algebra.arrays import Array, symmetrised
from dplq.algebra.riccati import solve_riccati


class Regulator:
    """In the paper's letters."""

    def __init__(self, A: Array, B: Array, Q: Array, R: Array) -> None:
        solution = solve_riccati(A, B, Q, R)
        self.A, self.B, self.Q, self.R = A, B, Q, R
        self.K, self.L, self.spectral_radius = solution.K, solution.L, solution.spectral_radius

    @cached_property
    def M(self) -> Array:
        """−(R + B'KB)⁻¹B'"""
        return -np.linalg.solve(self.R + self.B.T @ self.K @ self.B, self.B.T)

    @cached_property
    def H(self) -> Array:
        """M[I − (A + BL)']⁻¹, so that M g = −HQ x̃."""
        return self._settled(self.M.T).T

    @cached_property
    def QG(self) -> Array:
        """Q G, where G = −(I − A − BL)⁻¹BHQ takes a reference to the steady state."""
        return symmetrised(-self.Q @ self._settled(self.B) @ self.H @ self.Q)

    @cached_property
    def Psi(self) -> Array:
        """A'KA + Q − K, the price of estimation error, in a form that does not cancel."""
        return self.L.T @ (self.R + self.B.T @ self.K @ self.B) @ self.L

    def _settled(self, drive: Array) -> Array:
        return np.linalg.solve(np.eye(len(self.A)) - self.A - self.B @ self.L, drive)
