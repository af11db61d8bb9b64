"""Figures of simulated and recorded runs."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure

from dplq.algebra.arrays import Array
from dplq.control.design import Scenario
from dplq.problem.agent import Agent
from dplq.problem.recorded import Recorded
from dplq.study import theorems
from dplq.study.costs import posterior_mse
from dplq.study.plots.site import site_figure
from dplq.study.plots.style import (
    BLUE,
    ERROR_UNITS,
    GREEN,
    INK,
    ORANGE,
    draw_released,
    label_axes,
    panels_figure,
    shade_fallback,
    times_of,
    with_legend,
)

_MOST_PANELS = 8


class Runs(Protocol):
    """What the figures need of a simulation."""

    @property
    def scenario(self) -> Scenario: ...

    @property
    def recorded(self) -> Recorded: ...

    @property
    def runs(self) -> int: ...

    def series(self, name: str) -> Array: ...


def simulation_figures(simulation: Runs, agent: str | None = None) -> dict[str, Figure]:
    name = agent or next(simulation.recorded.agents[0].names)
    return {
        "cost": cost_figure(simulation),
        "error": error_figure(simulation),
        "states": states_figure(simulation, name),
    }


def cost_figure(simulation: Runs) -> Figure:
    figure, (axes,) = panels_figure(1, f"Time-average cost, mean of {simulation.runs} runs")
    times, time_label = times_of((ticks := simulation.series("tick")) * simulation.scenario.period)
    for series, label, style in (("cost", "with privacy", "-"), ("cost_non_private", "without privacy", "--")):
        average = np.cumsum(simulation.series(series)) / (ticks + 1)
        axes.plot(times, average, style, color=BLUE if style == "-" else INK, label=label)
    axes.set(xlabel=time_label, ylabel="average cost so far (cost per tick)")
    return with_legend(figure)


def error_figure(simulation: Runs) -> Figure:
    figure, (axes,) = panels_figure(1, "Squared error of the cloud's estimate, one run")
    scenario = simulation.scenario
    times, time_label = times_of(simulation.series("tick") * scenario.period)
    axes.plot(times, simulation.series("squared_error"), color=BLUE, lw=1, label="this run")
    axes.axhline(posterior_mse(scenario), color=INK, lw=1, label="exact mean")
    if bounds := theorems.attempt(lambda: theorems.mse_posterior_bounds(scenario), "", {}):
        axes.axhline(bounds[1], color=ORANGE, ls="--", label="Theorem 1, upper bound")
        axes.axhline(bounds[0], color=ORANGE, ls=":", label="Theorem 1, lower bound")
        axes.set_yscale("log" if bounds[1] > 50 * bounds[0] else "linear")
    axes.set(xlabel=time_label, ylabel=f"squared error, {ERROR_UNITS}")
    return with_legend(figure)


def states_figure(simulation: Runs, name: str) -> Figure:
    agent, place, outputs, inputs = simulation.recorded.find(name)
    title = f"{'Mean states' if agent.pooled else 'States'} of {name}, one run"
    if agent.drifts:  # the cloud's estimate is then of something else, the departure from a target
        parts = {"x": ("state", place), "y": ("output", outputs), "u": ("input", inputs), "ref": ("reference", place)}
        record = {key: simulation.series(series)[:, own] for key, (series, own) in parts.items()}
        record["tick"] = simulation.series("tick")
        return site_figure(simulation.scenario, name, record, title)
    times, time_label = times_of(simulation.series("tick") * simulation.scenario.period)
    shown = min(agent.model.stated, _MOST_PANELS)
    true, estimate, reference = (simulation.series(series)[:, place] for series in ("state", "estimate", "reference"))
    figure, panels = panels_figure(shown, title)
    for state, axes in enumerate(panels):
        axes.plot(times, true[:, state], color=INK, lw=1.2, label="true")
        axes.plot(times, estimate[:, state], color=BLUE, lw=1, label="the cloud's estimate")
        axes.plot(times, reference[:, state], "--", color=GREEN, label="true reference", drawstyle="steps-post")
        label_axes(axes, time_label, agent.model.label(state))
    return with_legend(figure)


def record_figure(agent: Agent, period: float, record: Mapping[str, Array]) -> Figure:
    """`record` has `tick`, `y`, `u` and `fallback`, and perhaps `x` and `estimate`, a row per tick."""
    model, (times, time_label), y = agent.model.undelayed, times_of(record["tick"] * period), record["y"]
    direct = model.outputs_are_states
    # A panel is a label, the row that makes its value of a state, and the output that shows it.
    views = [(agent.model.label(i), row, i if direct else None) for i, row in enumerate(np.eye(model.n))]
    views = ([] if direct else [(model.output_label(i), row, i) for i, row in enumerate(model.C)]) + views
    views, inputs = views[:_MOST_PANELS], min(model.m, _MOST_PANELS)
    figure, panels = panels_figure(len(views) + inputs, f"Recorded run of {agent.name}")
    for axes, (label, row, output) in zip(panels, views, strict=False):
        if output is not None:
            draw_released(axes, times, y[:, output], ORANGE)
        if "estimate" in record:
            axes.plot(times, record["estimate"] @ row, color=BLUE, lw=1, label="the cloud's estimate")
        if "measured" in record and output is not None:
            axes.plot(times, record["measured"][:, output], color=INK, lw=1, label="true")
        if "x" in record:
            axes.plot(times, record["x"] @ row, color=INK, lw=1, label="true")
        label_axes(axes, time_label, label)
    for number, axes in enumerate(panels[len(views) :]):
        axes.plot(times, record["u"][:, number], color=GREEN, lw=1, label="applied input", drawstyle="steps-post")
        label_axes(axes, time_label, model.input_label(number))
    shade_fallback(panels, times, record["fallback"])
    return with_legend(figure)
