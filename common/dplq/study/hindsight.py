"""What the cloud can work out afterwards, from all the releases together."""

import numpy as np

from dplq.algebra.riccati import solve_lyapunov
from dplq.algebra.systems import System
from dplq.control.units import Unit


def smoothed_mse(unit: Unit) -> float:
    """`mse_posterior`, less what each later innovation tells of the same error."""
    A, C = _errors(unit)
    carried = unit.steady.posterior_covariance @ unit.error_A.T
    if unit.agent.local:
        at_site = unit.loop.filter.posterior_covariance[: unit.model.n] @ unit.loop.sensed.A.T
        carried = np.hstack([at_site, carried])
    information = solve_lyapunov(A.T, C.T @ np.linalg.solve(unit.steady.innovation_covariance, C))
    return unit.mse_posterior - unit.count * float(np.trace(carried @ information @ carried.T))


def _errors(unit: Unit) -> System:
    """From prior errors to the cloud's innovations. With local feedback the site's error comes before the cloud's."""
    C, F = unit.model.C, unit.steady.F
    if not unit.agent.local:
        return System(unit.error_A - unit.error_A @ F @ C, C)
    step, outputs = unit.loop.response
    step[-len(F) :] -= unit.error_A @ F @ outputs
    return System(step, outputs)
