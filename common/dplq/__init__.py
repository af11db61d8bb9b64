"""Differentially private LQ control, after Yazdani, Jones, Leahy and Hale.

The names in `__all__` are the public interface. Importing them loads no gRPC, YAML or plotting.
"""

from os import PathLike
from typing import TYPE_CHECKING

from dplq.control.design import Scenario
from dplq.errors import InputError, RunError
from dplq.problem.agent import Agent
from dplq.problem.disturbance import Disturbance
from dplq.problem.model import Model
from dplq.problem.privacy import Budget, Privacy, noise_multiplier
from dplq.problem.weights import Blocks, Link
from dplq.study.analysis import Analysis, analyze
from dplq.study.calibration import CostCalibration, ErrorCalibration, calibrate_cost, calibrate_mse
from dplq.study.simulation import Simulation, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "Agent",
    "Analysis",
    "Blocks",
    "Budget",
    "CostCalibration",
    "Disturbance",
    "ErrorCalibration",
    "InputError",
    "Link",
    "Model",
    "Privacy",
    "RunError",
    "Scenario",
    "Simulation",
    "analyze",
    "calibrate_cost",
    "calibrate_mse",
    "load",
    "noise_multiplier",
    "plot_tradeoff",
    "simulate",
]


def load(scenario: str | PathLike[str]) -> Scenario:
    """Read a scenario file, or a bundled example by its name."""
    from dplq.files.scenario.reader import read_scenario

    return read_scenario(scenario)


def plot_tradeoff(scenario: Scenario) -> "Figure":
    """The exact cost of privacy and posterior MSE against a common ε, for both calibrations."""
    from dplq.study.plots.tradeoff import tradeoff_figure

    return tradeoff_figure(scenario)
