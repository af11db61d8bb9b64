"""How large the response of a linear system is."""

from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.riccati import solve_lyapunov

_FADING = 1 - 1e-9
_ROUNDING = 1e-12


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
