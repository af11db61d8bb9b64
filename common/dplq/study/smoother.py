"""The Kalman smoother: what the cloud can work out afterwards, from all the releases together."""

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.riccati import solve_lyapunov
from dplq.algebra.systems import System
from dplq.control.cohorts import Cohort

_MOST_WAVES = 120


def smoothed_mse(cohort: Cohort) -> float:
    """`mse_posterior`, less what each later innovation tells of the same error."""
    A, C = _errors(cohort)
    carried = cohort.steady.posterior_covariance @ cohort.error_A.T
    if cohort.agent.local:
        at_site = cohort.loop.filter.posterior_covariance[: cohort.model.n] @ cohort.loop.sensed.A.T / cohort.pool
        carried = np.hstack([at_site, carried])
    carried = carried[: cohort.model.stated]
    information = solve_lyapunov(A.T, C.T @ np.linalg.solve(cohort.steady.innovation_covariance, C))
    return cohort.mse_posterior - cohort.rows * float(np.trace(carried @ information @ carried.T))


def _errors(cohort: Cohort) -> System:
    """From prior errors to the cloud's innovations. With local feedback the site's error comes before the cloud's."""
    C, F = cohort.model.C, cohort.steady.F
    if not cohort.agent.local:
        return System(cohort.error_A - cohort.error_A @ F @ C, C)
    step, outputs = cohort.loop.response
    step[-len(F) :] -= cohort.error_A @ F @ outputs
    return System(step, outputs)


def best_loads(cohort: Cohort, innovations: Array, loads: Array) -> Array:
    """The Bayesian estimate of one agent's disturbances from all of the cloud's innovations, a row per tick.

    The observer is given more than a real one has: where the true `loads` start, and roughly how strong each
    of their frequencies is. The loads are sums of cosines, and the innovations are their responses plus white
    noise, so this is a regression.
    """
    ticks, count = loads.shape
    waves = min(_MOST_WAVES // count, ticks)
    basis = np.cos(np.outer(np.arange(ticks) + 0.5, np.arange(waves)) * np.pi / ticks)
    strengths = np.linalg.lstsq(basis, loads)[0] ** 2
    nearby = np.exp(-0.5 * np.subtract.outer(np.arange(waves), np.arange(waves)) ** 2)
    spread = np.sqrt(nearby @ strengths / nearby.sum(axis=1, keepdims=True))
    whiten = np.linalg.inv(np.linalg.cholesky(cohort.steady.innovation_covariance))
    responses = (whiten @ _responses(cohort, basis) * spread.ravel()).reshape(-1, spread.size)
    # The first value is one more observation of each load, and a nearly exact one.
    precision = 1e4 / np.maximum(spread.max(axis=0), 1e-100)
    start = np.kron(basis[0], np.diag(precision)) * spread.ravel()
    known = np.vstack([responses, start])
    seen = np.concatenate([(innovations @ whiten.T).ravel(), precision * loads[0]])
    weights = np.linalg.solve(known.T @ known + np.eye(spread.size), known.T @ seen)
    return np.asarray(basis @ (weights.reshape(spread.shape) * spread))


def _responses(cohort: Cohort, basis: Array) -> Array:
    """Of the innovations to each wave in each disturbance: by tick, output, and wave and disturbance."""
    (A, C), E = _errors(cohort), cohort.model.E
    state, responses = np.zeros((len(A), basis.shape[1] * E.shape[1])), []
    for tick, waves in enumerate(basis):
        shown = tick >= cohort.loop.settling_ticks
        responses.append(C @ state if shown else np.zeros((len(C), state.shape[1])))
        state = A @ state
        state[: len(E)] += np.kron(waves, E)
        if not shown:
            state[-len(E) :] = 0
    return np.array(responses)
