"""How late inputs may be, and how long each side therefore waits. Times are shares of a period.

The design assumes that an input acts from the moment of its reading. If it lands τ later, the last input
acts for that long: x ← A x + B(τ) u + (B − B(τ)) u_before.
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from dplq.algebra.arrays import Array
from dplq.algebra.blocks import block_diagonal
from dplq.control.cohorts import Cohort
from dplq.control.design import Scenario
from dplq.errors import listed
from dplq.problem.model import Model

LATEST_INPUT = 0.8
"""The longest that any site waits for its inputs."""

_LATEST_REPORT = 0.5
_HALVINGS, _STRIDE = 6, 4
_STEPS = 2**_HALVINGS
_MOST_COUPLED_STATES = 48


def report_window(margin: float) -> float:
    """How long the cloud waits for reports. A site that answers at once gets its inputs that late."""
    return min(_LATEST_REPORT, 0.6 * margin)


def input_timeout(margin: float) -> float:
    """How long a site waits for its inputs."""
    return min(LATEST_INPUT, 0.8 * margin)


def delay_margins(scenario: Scenario) -> list[float]:
    """For each cohort, the least lasting delay at which a loop that it is in is unstable, or 1 if there is none below.

    Those loops are its own law's, its departure's from its class, and where that is small enough to try, the
    one that couples all classes. A margin is rounded down to 1/64.
    """
    cohorts, controller = scenario.cohorts, scenario.controller
    of_kind: dict[object, float] = {}
    for cohort in cohorts:
        if cohort.kind not in of_kind:
            loops = [(cohort, cohort.own_law), (cohort, controller.deviation_law(cohort.number))]
            if cohort.pool > 1:
                loops.append((cohort.departures, cohort.departures.own_law))
            of_kind[cohort.kind] = min(_margin([own], law.L) for own, law in loops if law)
    margins = [of_kind[cohort.kind] for cohort in cohorts]
    entries, means = controller.means_law()
    coupled = _margin([cohorts[entry] for entry in entries], means.L) if len(means.A) <= _MOST_COUPLED_STATES else 1
    # Agents that the cost does not couple are as they are alone. Any loss beyond the worst of those is everyone's.
    return [min(margin, coupled) for margin in margins] if coupled < min(margins) else margins


def delay_note(names: Sequence[str], margin: float, period: float) -> str:
    return (
        f"The loop of {listed(names)} is unstable if inputs come more than {margin:.2f} of a period "
        f"({margin * period:.3g} s) after their reading, and the protocol allows {LATEST_INPUT}. In real time the "
        "cloud and the site therefore wait less, and reading and writing the plant must be quick. A larger R helps."
    )


def _margin(cohorts: Sequence[Cohort], L: Array) -> float:
    unstable = _unstable_under(cohorts, L)
    first = next((step for step in range(_STRIDE, _STEPS + 1, _STRIDE) if unstable(step)), None)
    if first is None:
        return 1.0
    while first > 2 and unstable(first - 1):
        first -= 1
    return float((first - 1) / _STEPS)


def _unstable_under(cohorts: Sequence[Cohort], L: Array) -> Callable[[int], bool]:
    """One agent of each cohort under the gain L. Each vector below is a matrix that picks it from the loop's state."""

    def matrix(pick: Callable[[Cohort], Array]) -> Array:
        return block_diagonal(map(pick, cohorts))

    A, B, C = matrix(lambda c: c.model.A), matrix(lambda c: c.model.B), matrix(lambda c: c.model.C)
    own_C, (n, m) = matrix(lambda c: c.loop.sensed.C), B.shape
    sizes = [n, own_C.shape[1], n, n, m]
    x, z, twin, estimate, before = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    innovation = C @ x - own_C @ z
    estimate = estimate + matrix(lambda c: c.steady.F) @ (C @ twin + innovation - C @ estimate)
    z = z + matrix(lambda c: c.loop.filter.F) @ innovation
    twin = twin + matrix(lambda c: c.loop.filter.F[: c.model.n]) @ innovation
    steering = (L - matrix(lambda c: c.loop.L[:, : c.model.n])) @ estimate
    u = steering + matrix(lambda c: c.loop.L) @ z
    following = [
        matrix(lambda c: c.loop.sensed.A) @ z + matrix(lambda c: c.loop.sensed.B) @ u,
        matrix(lambda c: c.loop.twin_A) @ twin + matrix(lambda c: c.loop.twin_B) @ steering,
        (A + B @ L) @ estimate,
        u,
    ]

    def unstable(step: int) -> bool:
        fresh = matrix(lambda c: _held(c.model)[_STEPS - step])
        loop = np.vstack([A @ x + fresh @ u + (B - fresh) @ before, *following])
        return bool(np.abs(np.linalg.eigvals(loop)).max() > 1 + 1e-9)

    return unstable


@lru_cache(maxsize=1024)
def _held(model: Model) -> list[Array]:
    """What an input does by the end of a tick, if it acts for only the last 0, 1, … 64 parts of it.

    That follows from the 64th root of [A, B; 0, I]. A model that no continuous one gives has no such root,
    and is taken to gather its input evenly.
    """
    n, m = model.B.shape
    whole = root = np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(_HALVINGS):
            root = _square_root(root)
        powers = list(itertools.accumulate([root] * _STEPS, np.matmul, initial=np.eye(n + m)))
        if np.allclose(powers[-1], whole, rtol=1e-6, atol=1e-9 * np.abs(whole).max()):
            return [power[:n, n:] for power in powers]
    return [model.B * step / _STEPS for step in range(_STEPS + 1)]


def _square_root(matrix: Array) -> Array:
    """By the iteration of Denman and Beavers. An agent can't afford to import SciPy for it."""
    root, inverse = matrix, np.eye(len(matrix))
    for _ in range(50):
        before, root, inverse = root, (root + np.linalg.inv(inverse)) / 2, (inverse + np.linalg.inv(root)) / 2
        if np.allclose(root, before, rtol=1e-9, atol=0):
            break
    return root
