"""The figure of a fitted model."""

import numpy as np
from matplotlib.figure import Figure

from dplq.algebra.arrays import Array
from dplq.problem.model import Model
from dplq.study.plots.style import BLUE, GREEN, GREY, panels_figure, times_of, with_legend


def fit_figure(model: Model, measured: Array, predicted: Array, inputs: Array, fitted_ticks: int) -> Figure:
    figure, panels = panels_figure(model.q + model.m, "The log, and the model in free run", columns=1)
    times, time_label = times_of(np.arange(len(measured)) * (model.period or 1))
    for number, axes in enumerate(panels[: model.q]):
        axes.plot(times, measured[:, number], ".", ms=3, color=GREY, label="logged", rasterized=True)
        axes.plot(times, predicted[:, number], color=BLUE, lw=1.2, label="predicted from the inputs")
        axes.set_ylabel(model.output_label(number), parse_math=False)
    for number, axes in enumerate(panels[model.q :]):
        axes.plot(times, inputs[:, number], color=GREEN, lw=1, label="input", drawstyle="steps-post")
        axes.set_ylabel(model.input_label(number), parse_math=False)
    for axes in panels:
        axes.axvspan(times[fitted_ticks], times[-1], color="#f0e442", alpha=0.25, lw=0, label="held back from the fit")
    panels[-1].set_xlabel(time_label)
    return with_legend(figure)
