"""An agent's own loop: what its site can do with true outputs and no cloud. None of it depends on privacy.

With local feedback the site runs this loop around the cloud's input. An agent with cloud feedback has an
empty loop, whose gains are zero, so that it can share a site's matrices with the others.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Array
from dplq.algebra.riccati import solve_lyapunov
from dplq.algebra.systems import System
from dplq.control.drift import Target, target, with_integrators
from dplq.control.kalman import SteadyState, steady_state_without_privacy
from dplq.control.regulator import Regulator
from dplq.problem.model import Model

_SETTLED = 1e-3


@dataclass(frozen=True, eq=False)
class OwnLoop:
    """The site's filter keeps an estimate z of the state of `sensed`, and its law is u = L z + N x̄. With drift,
    z ends in the disturbances, and the law is one of departures from a `target`.

    The twin moves by `twin_A` = A + BL and `twin_B`. For the first `settling_ticks` it is kept from the
    filter's innovations, which until then tell of the initial state.
    """

    sensed: Model
    filter: SteadyState
    L: Array
    N: Array
    twin_A: Array
    twin_B: Array
    settling_ticks: int
    target: Target | None = None

    @property
    def empty(self) -> bool:
        return not (self.twin_A.any() or self.twin_B.any() or self.filter.F.any())

    @property
    def response(self) -> System:
        """How the secret part of the releases moves. The state is the filter's prior error, and then the twin's prior.

        Two worlds in which the cloud has seen the same get the same inputs from it, so it plays no part.
        """
        A, C, F, n = self.sensed.A, self.sensed.C, self.filter.F, len(self.twin_A)
        step = np.block([[A - A @ F @ C, np.zeros((len(A), n))], [self.twin_A @ F[:n] @ C, self.twin_A]])
        return System(step, np.hstack([C, C[:, :n]]))


def own_law(model: Model, Q: Array, R: Array) -> Regulator:
    """The LQ law of an agent's diagonal blocks of the cost."""
    return _own_law(model, Q.tobytes(), R.tobytes())


@lru_cache(maxsize=4096)
def _own_law(model: Model, Q: bytes, R: bytes) -> Regulator:
    return Regulator(model.A, model.B, np.frombuffer(Q).reshape(model.n, -1), np.frombuffer(R).reshape(model.m, -1))


@lru_cache(maxsize=4096)
def own_loop(model: Model, law: Regulator, *, drift: bool) -> OwnLoop:
    sensed, L, N, aim = model, law.L, law.N, None
    if drift:
        sensed = with_integrators(model)
        aim = target(law, sensed.A[: model.n, model.n :])
        L, N = np.hstack([L, aim.U_d - L @ aim.G_d]), aim.U - L @ aim.G
    site = steady_state_without_privacy(sensed)
    return OwnLoop(sensed, site, L, N, law.closed_loop, model.B, _settling_ticks(sensed, site.F), aim)


@lru_cache(maxsize=4096)
def empty_loop(model: Model) -> OwnLoop:
    """Its filter models nothing and corrects nothing, so z stays 0 and each innovation is the whole output."""
    n, m, q = model.n, model.m, model.q
    nothing = Model(np.zeros((n, n)), np.zeros((n, m)), C=model.C, W=0)
    still = SteadyState(nothing.A, np.zeros((n, q)), nothing.A, np.zeros((q, q)))
    return OwnLoop(nothing, still, nothing.B.T, nothing.B.T, nothing.A, nothing.B, 0)


def _settling_ticks(model: Model, F: Array) -> int:
    """Until the filter's slowest mode has fallen by 10⁻³, and so has all that is left of any initial error's response.

    The second takes longer where modes repeat, as in a chain of lags.
    """
    step = model.A - model.A @ F @ model.C
    slowest = float(np.abs(np.linalg.eigvals(step)).max())
    ticks = math.ceil(math.log(_SETTLED) / math.log(min(max(slowest, _SETTLED), 1 - 1e-15)))
    shown = model.C / np.maximum(np.linalg.norm(model.C, axis=1, keepdims=True), 1e-300)
    gramian = solve_lyapunov(step.T, shown.T @ shown)
    scale = np.sqrt(np.where(np.diag(gramian) > 0, np.diag(gramian), 1))
    energies, directions = np.linalg.eigh(gramian / np.outer(scale, scale))
    seen = energies > 1e-12 * energies[-1]
    root, directions = np.sqrt(energies[seen]), directions[:, seen]
    step = (directions * root).T * scale @ step / scale @ (directions / root)  # a state's norm is now its response's
    while ticks < limits.HORIZON and np.linalg.norm(np.linalg.matrix_power(step, ticks), 2) > _SETTLED:
        ticks += 1 + ticks // 16
    return ticks
