"""Monte Carlo runs of Algorithm 1, with and without privacy on the same process noise."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Array, Released, Secret, as_count
from dplq.algebra.blocks import BlockDiagonal
from dplq.control.design import Scenario
from dplq.control.kalman import Filter, steady_state_without_privacy
from dplq.errors import InputError
from dplq.problem.agent import InputLimits, initial_estimates, references
from dplq.problem.sites import groups
from dplq.study.dynamics import SimulatedPlant, require_bounded
from dplq.study.streams import normals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Tick:
    """One tick of the first private run, all agents' values in turn, and the mean costs of all runs."""

    tick: int
    state: Array
    output: Array
    estimate: Array
    noisy_reference: Array
    unclipped_input: Array
    input: Array
    cost: float
    cost_non_private: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """Averages over ticks and runs. A standard error is over runs, so one run has none."""

    ticks: int
    runs: int
    seed: int
    cost: float
    cost_stderr: float | None
    cost_non_private: float | None
    cost_non_private_stderr: float | None
    cost_of_privacy: float | None
    cost_of_privacy_stderr: float | None
    mse_posterior: float
    mse_posterior_stderr: float | None
    scenario: Scenario = field(repr=False)
    history: list[Tick] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr}

    def series(self, name: str) -> Array:
        """One field of `Tick` over time, a row per tick."""
        if name not in (known := [entry.name for entry in fields(Tick)]):
            raise InputError(f"There is no series {name!r}. There are {', '.join(known)}.")
        if not self.history:
            raise InputError("This simulation kept no history. Pass record=True to simulate.")
        return np.array([getattr(tick, name) for tick in self.history])

    def plot(self, agent: str | None = None) -> "dict[str, Figure]":
        """The paper's three figures: `cost`, `error`, and one agent's `states`."""
        from dplq.study import plots

        return plots.simulation_figures(self, agent)


def simulate(
    scenario: Scenario,
    *,
    ticks: int = 200,
    runs: int = 100,
    seed: int | None = None,
    warmup: int = 0,
    compare: bool = True,
    record: bool = False,
    watch: Callable[[Tick], None] | None = None,
) -> Simulation:
    """Simulate, disturbances and input limits included.

    The averages leave out the first `warmup` ticks. Without `compare`, the loop without privacy is not run.
    `record` keeps every `Tick`, which plots need; `watch` is handed each as it happens.
    """
    ticks, runs = as_count(ticks, "ticks"), as_count(runs, "runs")
    seed = secrets.randbits(32) if seed is None else as_count(seed, "seed", least=0)
    if as_count(warmup, "warmup", least=0) >= ticks:
        raise InputError(f"must be below the {ticks} ticks, not {warmup}.", "warmup")
    if max(runs, ticks if record else 0) * scenario.n > limits.SIMULATED_VALUES:
        most = limits.SIMULATED_VALUES // scenario.n
        raise InputError(f"With {scenario.n:,} states, at most {most:,} runs or recorded ticks fit in memory.")
    totals, history = np.zeros((3, runs)), []
    for number, (scores, values) in zip(range(ticks), _run(scenario, runs, seed, compare), strict=False):
        require_bounded(scores[0].max())
        if number >= warmup:
            totals += scores
        if record or watch:
            state, output, estimate, reference, sent, u = (value[0, 0].copy() for value in values)
            tick = Tick(number, state, output, estimate, reference, sent, u, *scores[:2].mean(axis=1).tolist())
            if record:
                history.append(tick)
            if watch:
                watch(tick)
    private, plain, error = totals / (ticks - warmup)
    without: tuple[float | None, float | None] = _mean(plain) if compare else (None, None)
    difference: tuple[float | None, float | None] = _mean(private - plain) if compare else (None, None)
    return Simulation(ticks, runs, seed, *_mean(private), *without, *difference, *_mean(error), scenario, history)


def _run(scenario: Scenario, runs: int, seed: int, compare: bool) -> Iterator[tuple[Array, tuple[Array, ...]]]:
    """Each tick's scores per run (cost, cost without privacy, squared error), and its values.

    States and inputs have shape (2, runs, ·): with privacy, then without if that is to be compared.
    """
    parts, controller, clip = groups(scenario), scenario.controller, InputLimits(scenario.agents)
    on_outputs = BlockDiagonal((g.output_noise.factor * g.output_noise.enlargement, g.count) for g in parts)
    on_references = BlockDiagonal((g.reference_noise.factor * g.reference_noise.enlargement, g.count) for g in parts)
    output_noise = normals(seed, "output", parts, runs=(runs,), colour=on_outputs)
    target = np.tile(references(parts), (1 + compare, runs, 1))
    told = target.copy()
    told[0] += next(normals(seed, "reference", parts, runs=(runs,), colour=on_references))
    feedforward = controller.feedforward(Released(told))
    exact = Filter([(a.model, steady_state_without_privacy(a.model).F, a.count) for a in scenario.agents])
    kalman = scenario.filter()
    states_known = all(agent.model.outputs_are_states and not agent.model.measurement_noise.any() for agent in parts)
    plant = SimulatedPlant(parts, scenario.period, seed, runs=(runs,))
    plant.state = Secret(np.tile(plant.state, (1 + compare, runs, 1)))
    estimate = np.tile(initial_estimates(parts), (1 + compare, runs, 1))
    while True:
        y = plant.measure()
        y[0] += next(output_noise)
        estimate[0] = kalman.correct(estimate[0], y[0])
        if compare:
            estimate[1] = y[1] if states_known else exact.correct(estimate[1], y[1])
        u = clip(sent := controller.inputs(Released(estimate), feedforward))
        costs = scenario.Q(plant.state - target) + scenario.R(u)
        error = plant.state[0] - estimate[0]
        yield (
            np.array([costs[0], costs[1] if compare else np.full(runs, np.nan), np.vecdot(error, error)]),
            (plant.state, y, estimate, told, sent, u),
        )
        plant.apply(u)
        estimate[0] = kalman.predict(estimate[0], u[0])
        if compare and not states_known:
            estimate[1] = exact.predict(estimate[1], u[1])


def _mean(per_run: Array) -> tuple[float, float | None]:
    stderr = float(per_run.std(ddof=1) / np.sqrt(len(per_run))) if len(per_run) > 1 else None
    return float(per_run.mean()), stderr
