"""Figures for a site that holds its own set point: what the plant does, beside what the cloud gets."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from dplq.algebra.arrays import Array
from dplq.control.design import Scenario
from dplq.study.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    SMOOTHING_TICKS,
    draw_released,
    moving_average,
    panels_figure,
    shade_fallback,
    times_of,
    with_legend,
)
from dplq.study.totals import Total

_MOST_OF_A_KIND = 4
_MODEL_UNITS = "model's units"


def site_figure(scenario: Scenario, name: str, record: Mapping[str, Array], title: str) -> Figure:
    """`record` has `tick`, `y`, `u`, `ref`, and perhaps `x` or `measured`."""
    agent, states = scenario.find_states(name)
    model, (times, time_label) = agent.model.undelayed, times_of(record["tick"] * scenario.period)
    weighed = np.diag(scenario.Q.own_blocks(states, agent.model.n)[0])[: model.n] > 0
    rows = np.eye(model.n) if "x" in record else model.C
    true = record.get("x", record.get("measured"))
    shown = 0 if true is None else min(len(rows), _MOST_OF_A_KIND)
    inputs, outputs = min(model.m, _MOST_OF_A_KIND), min(model.q, 1 if shown else _MOST_OF_A_KIND)
    figure, panels = panels_figure(shown + inputs + outputs, title)
    unused = iter(panels)
    for number, row in enumerate(rows[:shown]):
        assert true is not None
        axes = next(unused)
        axes.plot(times, true[:, number], color=INK, lw=1, label="true")
        if weighed[row != 0].all():
            axes.plot(times, record["ref"] @ row, "--", color=ORANGE, lw=1, label="set point", drawstyle="steps-post")
        axes.set_ylabel(model.label(number) if "x" in record else model.output_label(number), parse_math=False)
    for number in range(inputs):
        axes = next(unused)
        axes.plot(times, record["u"][:, number], color=GREEN, lw=1, label="applied input", drawstyle="steps-post")
        axes.set_ylabel(model.input_label(number), parse_math=False)
    for number in range(outputs):
        draw_released(axes := next(unused), times, record["y"][:, number], BLUE)
        axes.set_title(
            "What the cloud gets: departures, with noise" if agent.drifts else "What the cloud gets", fontsize="medium"
        )
        axes.set_ylabel(model.output_label(number), parse_math=False)
    for axes in panels:
        axes.set_xlabel(time_label)
    if "fallback" in record:
        shade_fallback(panels, times, record["fallback"])
    return with_legend(figure)


def load_figure(name: str, period: float, load: Array, guesses: Sequence[tuple[str, Array]]) -> Figure:
    """The true load of one agent, and the cloud's best estimate of it under each protection."""
    (times, time_label), colours = times_of(np.arange(len(load)) * period), (ORANGE, GREY, BLUE)
    figure, (axes,) = panels_figure(1, f"The load of {name}, and the best that the cloud can make of the releases")
    axes.plot(times, load, color=INK, lw=3, label="true")
    for (label, guess), colour in zip(guesses, colours, strict=False):
        error = np.linalg.norm(guess - load) / np.linalg.norm(load)
        axes.plot(times, guess, color=colour, lw=1.5, label=f"{label}: {error:.0%} off")
    axes.set(xlabel=time_label, ylabel="disturbance (model's units)")
    return with_legend(figure)


def totals_figure(scenario: Scenario, total: Total, totals: Mapping[str, Array]) -> Figure:
    model, used = scenario.agents[0].model, np.flatnonzero(np.abs(total.row) > 1e-9)
    names = model.states if total.of_states else [f"input {name}" for name in model.inputs]
    terms = [names[i] if np.isclose(total.row[i], 1) else f"{total.row[i]:.3g}·{names[i]}" for i in used]
    units = {(model.units if total.of_states else model.input_units)[i] for i in used}
    unit = units.pop() if len(units) == 1 else ""
    figure, (axes,) = panels_figure(1, f"{' + '.join(terms)}, summed over all {scenario.count:,} agents")
    for (label, values), colour in zip(totals.items(), (ORANGE, BLUE, INK), strict=True):
        times, time_label = times_of(np.arange(len(values)) * scenario.period)
        rms = f"RMS {np.sqrt(np.mean(values**2)):,.3g} {unit}"
        axes.plot(times, moving_average(values), color=colour, lw=1.5, label=f"{label}: {rms}")
    axes.set_xlabel(time_label)
    axes.set_ylabel(f"total ({unit or _MODEL_UNITS}), averaged over {SMOOTHING_TICKS} ticks", parse_math=False)
    return with_legend(figure)
