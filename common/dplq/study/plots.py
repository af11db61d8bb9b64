"""Figures. Text that users wrote is drawn as it is, never as mathematics."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dplq.algebra.arrays import Array
from dplq.control.design import Scenario
from dplq.problem.agent import Agent
from dplq.study import theorems
from dplq.study.costs import Prices, left_out, posterior_mse

SMOOTHING_TICKS = 30

_BLUE, _ORANGE, _GREEN, _GREY, _INK = "#0072b2", "#d55e00", "#009e73", "#a8a8a8", "#1a1a1a"
_MOST_PANELS = 8
_ERROR_UNITS = "(state units)²"


class Runs(Protocol):
    """What the figures need of a simulation."""

    @property
    def scenario(self) -> Scenario: ...

    @property
    def runs(self) -> int: ...

    def series(self, name: str) -> Array: ...


def simulation_figures(simulation: Runs, agent: str | None = None) -> dict[str, Figure]:
    name = agent or next(simulation.scenario.agents[0].names)
    return {
        "cost": cost_figure(simulation),
        "error": error_figure(simulation),
        "states": states_figure(simulation, name),
    }


def cost_figure(simulation: Runs) -> Figure:
    figure, (axes,) = _figure(1, f"Time-average cost, mean of {simulation.runs} runs")
    ticks = simulation.series("tick")
    for series, label, style in (("cost", "with privacy", "-"), ("cost_non_private", "without privacy", "--")):
        average = np.cumsum(simulation.series(series)) / (ticks + 1)
        axes.plot(
            ticks * simulation.scenario.period, average, style, color=_BLUE if style == "-" else _INK, label=label
        )
    axes.set(xlabel="time (s)", ylabel="average cost so far (cost per tick)")
    return _with_legend(figure)


def error_figure(simulation: Runs) -> Figure:
    figure, (axes,) = _figure(1, "Squared error of the cloud's estimate, one run")
    scenario, errors = simulation.scenario, simulation.series("state") - simulation.series("estimate")
    axes.plot(simulation.series("tick") * scenario.period, (errors**2).sum(axis=1), color=_BLUE, lw=1, label="this run")
    axes.axhline(posterior_mse(scenario), color=_INK, lw=1, label="exact mean")
    if bounds := theorems.attempt(lambda: theorems.mse_posterior_bounds(scenario), "", {}):
        axes.axhline(bounds[1], color=_ORANGE, ls="--", label="Theorem 1, upper bound")
        axes.axhline(bounds[0], color=_ORANGE, ls=":", label="Theorem 1, lower bound")
        axes.set_yscale("log" if bounds[1] > 50 * bounds[0] else "linear")
    axes.set(xlabel="time (s)", ylabel=f"squared error, {_ERROR_UNITS}")
    return _with_legend(figure)


def states_figure(simulation: Runs, name: str) -> Figure:
    agent, place, _, _ = simulation.scenario.find(name)
    seconds, shown = simulation.series("tick") * simulation.scenario.period, min(agent.model.n, _MOST_PANELS)
    true, estimate = (simulation.series(series)[:, place] for series in ("state", "estimate"))
    figure, panels = _figure(shown, f"States of {name}, one run")
    for state, axes in enumerate(panels):
        axes.plot(seconds, true[:, state], color=_INK, lw=1.2, label="true")
        axes.plot(seconds, estimate[:, state], color=_BLUE, lw=1, label="the cloud's estimate")
        axes.axhline(agent.reference[state], color=_GREEN, ls="--", label="true reference")
        _label(axes, _state_label(agent, state))
    return _with_legend(figure)


def tradeoff_figure(scenario: Scenario) -> Figure:
    prices, own = Prices(scenario), [agent.privacy.trajectory.epsilon for agent in scenario.agents]
    epsilons = np.geomspace(min(own) / 10, max(own) * 10, 25)
    caveat = " (without disturbances or input limits)" if left_out(scenario) else ""
    figure, (cost, error) = _figure(2, f"What privacy costs in {scenario.name}{caveat}", height=3.6)
    for calibration, colour, label in (("kappa", _ORANGE, "kappa (the paper's)"), ("analytic", _BLUE, "analytic")):
        calibrated = scenario.with_privacy(partial(replace, calibration=calibration))
        swept = [calibrated.with_epsilon(float(epsilon)) for epsilon in epsilons]
        cost.loglog(epsilons, [prices.total(at) - prices.non_private for at in swept], color=colour, label=label)
        error.loglog(epsilons, [posterior_mse(at) for at in swept], color=colour)
    if min(own) == max(own):
        cost.plot(own[0], prices.total(scenario) - prices.non_private, "o", color=_INK, label="this scenario")
        error.plot(own[0], posterior_mse(scenario), "o", color=_INK)
    cost.set(ylabel="cost of privacy (cost per tick)")
    error.set(ylabel=f"posterior MSE, {_ERROR_UNITS}")
    for axes in (cost, error):
        axes.set(xlabel="ε of every agent (smaller is more private)")
        for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
            axis.set_major_formatter(
                FuncFormatter(lambda value, _: f"{value:,.0f}" if 1 <= value < 1e8 else f"{value:g}")
            )
            axis.set_minor_formatter(NullFormatter())
    return _with_legend(figure)


def record_figure(agent: Agent, period: float, record: Mapping[str, Array]) -> Figure:
    """`record` has `tick`, `y`, `u` and `fallback`, and perhaps `x` and `estimate`, a row per tick."""
    model, seconds, y = agent.model, record["tick"] * period, record["y"]
    direct = model.outputs_are_states
    # A panel is a label, the row that makes its value of a state, and the output that shows it.
    views = [(_state_label(agent, i), row, i if direct else None) for i, row in enumerate(np.eye(model.n))]
    views = ([] if direct else [(f"output {i + 1}", row, i) for i, row in enumerate(model.C)]) + views
    views, inputs = views[:_MOST_PANELS], min(model.m, _MOST_PANELS)
    figure, panels = _figure(len(views) + inputs, f"Recorded run of {agent.name}")
    for axes, (label, row, output) in zip(panels, views, strict=False):
        if output is not None:
            axes.plot(seconds, y[:, output], ".", ms=2, color=_GREY, label="released", rasterized=True)
            smoothed = f"released, averaged over {SMOOTHING_TICKS} ticks"
            axes.plot(seconds, _moving_average(y[:, output]), color=_ORANGE, lw=1.2, label=smoothed, zorder=3)
        if "estimate" in record:
            axes.plot(seconds, record["estimate"] @ row, color=_BLUE, lw=1, label="the cloud's estimate")
        if "x" in record:
            axes.plot(seconds, record["x"] @ row, color=_INK, lw=1, label="true")
        _label(axes, label)
    for number, axes in enumerate(panels[len(views) :]):
        axes.plot(seconds, record["u"][:, number], color=_GREEN, lw=1, label="applied input", drawstyle="steps-post")
        _label(axes, f"input {number + 1} (model's units)")
    edges = np.flatnonzero(np.diff(record["fallback"], prepend=0, append=0)).reshape(-1, 2)
    for axes in panels if len(edges) else ():
        stretches = [(seconds[start], seconds[end - 1] - seconds[start] + period) for start, end in edges]
        shade = axes.get_xaxis_transform()
        axes.broken_barh(
            stretches, (0, 1), transform=shade, color="#f0e442", alpha=0.35, lw=0, label="fallback", zorder=0
        )
    return _with_legend(figure)


def _moving_average(values: Array) -> Array:
    """Centred, and over the ticks that have a value."""
    window, known = np.ones(min(SMOOTHING_TICKS, len(values))), np.isfinite(values)
    counts = np.convolve(known, window, "same")
    return np.convolve(np.where(known, values, 0), window, "same") / np.where(counts > 0, counts, np.nan)


def _figure(panels: int, title: str, height: float = 2.3) -> tuple[Figure, list[Axes]]:
    columns = min(panels, 2)
    rows = math.ceil(panels / columns)
    figure = pyplot.figure(figsize=(9.6, (height if panels > 1 else 3.4) * rows + 0.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]
    for each in axes:
        each.grid(alpha=0.25)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _label(axes: Axes, label: str) -> None:
    axes.set_xlabel("time (s)")
    axes.set_ylabel(label, parse_math=False)


def _state_label(agent: Agent, state: int) -> str:
    name, unit = agent.model.states[state], agent.model.units[state] or "model's units"
    return f"state {name} ({unit})" if name.isdigit() else f"{name} ({unit})"


def _with_legend(figure: Figure) -> Figure:
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = min(len(entries), 4)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure
