"""The interface of a plant driver, and the choice of the driver that a scenario names."""

import importlib
import inspect
import runpy
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dplq.algebra.arrays import Array
from dplq.errors import InputError
from dplq.files.plant_schema import PlantSection
from dplq.problem.agent import Agent


class Plant(Protocol):
    """A device. Connect in `__init__`, which gets the scenario's `options` as keyword arguments.

    Methods may block and may raise. After a failure or a hang the agent closes the instance and makes a
    new one. All calls come from one thread, except `close` on an instance that hangs.
    """

    def measure(self) -> ArrayLike:
        """The outputs y, in the model's order and units."""

    def apply(self, inputs: Array) -> None:
        """Hold the inputs u until the next call. A simulator advances by one period here."""

    def close(self) -> None:
        """Let go of the device, and leave its inputs as they are."""


def read(plant: Plant, size: int) -> Array:
    reading = np.array(plant.measure(), dtype=np.float64).reshape(-1)
    if len(reading) != size:
        raise ValueError(f"measure() returned {len(reading)} values, and the model has {size} outputs")
    return reading


def is_usable(reading: Array, agent: Agent) -> bool:
    """With local feedback, the other agents of an entry go on while some read NaN."""
    finite = np.isfinite(reading).reshape(agent.count, -1).all(axis=1)
    return bool(finite.any() if agent.local else finite.all())


def plant_factory(settings: dict[str, Any], seconds: float) -> Callable[[], Plant]:
    """All that can be checked without touching the device is checked here. A call may take `seconds`."""
    section = PlantSection.model_validate(settings)
    if section.modbus:
        try:
            from dplq_agent.plants.modbus import ModbusPlant
        except ImportError:
            raise InputError("A Modbus plant needs pymodbus: install dplq with its `modbus` extra.") from None
        return partial(ModbusPlant, section.modbus, max(1, seconds))
    module, _, name = str(section.python).rpartition(":")
    try:
        names = runpy.run_path(module) if module.endswith(".py") else vars(importlib.import_module(module))
    except Exception as error:
        raise InputError(f"can't be loaded from {module}: {error!r}.", "plant", "python") from None
    if name not in names:
        raise InputError(f"names {name}, which {module} does not define.", "plant", "python")
    for method in ("measure", "apply", "close"):
        if not callable(getattr(names[name], method, None)):
            raise InputError(f"names {name}, which lacks the method {method}.", "plant", "python")
    try:
        inspect.signature(names[name]).bind(**section.options)
    except TypeError as error:
        raise InputError(f"don't fit {name}: {error}.", "plant", "options") from None
    return partial(names[name], **section.options)
