"""What privacy costs, against ε."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dplq.control.design import Scenario
from dplq.study.costs import Prices, left_out, posterior_mse
from dplq.study.plots.style import BLUE, ERROR_UNITS, INK, ORANGE, panels_figure, with_legend


def tradeoff_figure(scenario: Scenario) -> Figure:
    prices, own = Prices(scenario), [agent.privacy.trajectory.epsilon for agent in scenario.agents]
    epsilons = np.geomspace(min(own) / 10, max(own) * 10, 25)
    caveat = " (without disturbances or input limits)" if left_out(scenario) else ""
    figure, (cost, error) = panels_figure(2, f"What privacy costs in {scenario.name}{caveat}", height=3.6)
    for calibration, colour, label in (("kappa", ORANGE, "kappa (the paper's)"), ("analytic", BLUE, "analytic")):
        calibrated = scenario.with_privacy(partial(replace, calibration=calibration))
        swept = [calibrated.with_epsilon(float(epsilon)) for epsilon in epsilons]
        cost.loglog(epsilons, [prices.total(at) - prices.non_private for at in swept], color=colour, label=label)
        error.loglog(epsilons, [posterior_mse(at) for at in swept], color=colour)
    if min(own) == max(own):
        cost.plot(own[0], prices.total(scenario) - prices.non_private, "o", color=INK, label="this scenario")
        error.plot(own[0], posterior_mse(scenario), "o", color=INK)
    cost.set(ylabel="cost of privacy (cost per tick)")
    error.set(ylabel=f"posterior MSE, {ERROR_UNITS}")
    for axes in (cost, error):
        axes.set(xlabel="ε of every agent (smaller is more private)")
        for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
            axis.set_major_formatter(
                FuncFormatter(lambda value, _: f"{value:,.0f}" if 1 <= value < 1e8 else f"{value:g}")
            )
            axis.set_minor_formatter(NullFormatter())
    return with_legend(figure)
