"""Whether an agent's input limits can hold a set point."""

import numpy as np

from dplq.algebra.arrays import Array
from dplq.control.units import Unit


def beyond_limits(unit: Unit, reference: Array) -> str | None:
    """What is wrong, if the input that holds this reference is past the limits, and no recorded disturbance helps."""
    model, aim = unit.model, unit.loop.target
    if not model.limited:
        return None
    departures = np.atleast_2d(reference - model.operating_state)
    needed = departures @ (aim.U if aim else unit.own_law.U).T + model.operating_input
    least = most = np.zeros(model.m)
    for column, series in zip(aim.U_d.T if aim else (), unit.agent.series, strict=False):
        ends = np.outer([0, *((series.values.min(), series.values.max()) if series else ())], column)
        least, most = least + ends.min(axis=0), most + ends.max(axis=0)
    slack = 1e-9 * (np.abs(needed) + np.abs(model.operating_input))
    beyond = (needed + least > model.input_max + slack) | (needed + most < model.input_min - slack)
    if not beyond.any():
        return None
    row, number = np.argwhere(beyond)[0]
    return (
        f"can't be held: at the operating point it needs {needed[row, number]:.4g} of input {number + 1}, whose "
        f"limits are {model.input_min[number]:g} to {model.input_max[number]:g}. Change it, or the model's "
        "input_limits or operating_point."
    )
