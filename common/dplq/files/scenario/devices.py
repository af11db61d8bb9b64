"""Checks a `private.plant` block against its model, as far as that can be done without the device."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dplq.algebra.arrays import Array, as_vector
from dplq.errors import InputError, under
from dplq.files.plant_schema import Fmu, Modbus, Mqtt, PlantSection, Register
from dplq.problem.agent import Device
from dplq.problem.model import Model

_DRIVERS = ("modbus", "mqtt", "fmu", "python")
_BITS = ("coil", "discrete")


def device_of(
    section: PlantSection, safe: ArrayLike | None, model: Model, count: int, path: Callable[[str], Path]
) -> Device:
    """`path` finds a file that the scenario names. The settings have such files by their full paths."""

    def found(name: str, *key: str) -> str:
        if not path(name).is_file():
            raise InputError(f"names {path(name)}, which is not a file.", *key)
        return str(path(name).absolute())

    given = [driver for driver in _DRIVERS if getattr(section, driver) is not None]
    if len(given) != 1:
        raise InputError("give one of modbus, mqtt, fmu and python, or write `plant: simulation`.")
    if section.simulator and (section.modbus or section.mqtt):
        raise InputError(
            f"needs `python`: {'a Modbus' if section.modbus else 'an MQTT'} device keeps its own time.", "simulator"
        )
    settings = section.model_dump(exclude={"safe_input"}, exclude_defaults=True)
    if driver := section.modbus or section.mqtt or section.fmu:
        with under(given[0]):
            _check_driver(driver, count * model.q, count * model.m, switches=section.on_off is not None)
    if section.fmu:
        settings["fmu"]["file"], settings["simulator"] = found(section.fmu.file, "fmu", "file"), True
    if section.mqtt and section.mqtt.ca_file:
        settings["mqtt"]["ca_file"] = found(section.mqtt.ca_file, "mqtt", "ca_file")
    if section.python is not None:
        module, _, name = section.python.rpartition(":")
        if not module or not name.isidentifier():
            raise InputError(f"must be FILE.py:CLASS or MODULE:CLASS, not {section.python!r}.", "python")
        if module.endswith(".py"):
            settings["python"] = f"{found(module, 'python')}:{name}"
    return Device(settings, _safe_input(safe, model, switches=section.on_off is not None))


def _safe_input(given: ArrayLike | None, model: Model, *, switches: bool) -> Array:
    safe = as_vector(0 if given is None else given, "safe_input", model.m, "input")
    within = safe.clip(model.input_min, model.input_max)
    if given is not None and (within != safe).any():
        raise InputError("lies outside the model's input_limits.", "safe_input")
    if switches and not np.isfinite([model.input_min, model.input_max]).all():
        raise InputError("needs both input_limits in the model: they are what off and on stand for.", "on_off")
    if switches and not ((within == model.input_min) | (within == model.input_max)).all():
        raise InputError("must be one of the model's input_limits, since the plant has `on_off`.", "safe_input")
    return within


def _check_driver(driver: Modbus | Mqtt | Fmu, outputs: int, inputs: int, *, switches: bool) -> None:
    kind = {Modbus: "registers", Mqtt: "topics", Fmu: "variables"}[type(driver)]
    for key, wanted in (("outputs", outputs), ("inputs", inputs)):
        if len(listed := getattr(driver, key)) != wanted:
            raise InputError(f"lists {len(listed)} {kind}, but the model has {wanted} {key}.", key)
        for number in (number for number, each in enumerate(listed) if each.scale == 0):
            raise InputError("must not be 0.", key, number, "scale")
        if isinstance(driver, Modbus):
            _check_registers(listed, key, switches=switches)
    if isinstance(driver, Mqtt):
        _check_topics(driver, switches=switches)


def _check_registers(registers: Sequence[Register], key: str, *, switches: bool) -> None:
    taken: set[tuple[str, int]] = set()
    for number, register in enumerate(registers):
        words, is_input = {(register.table, register.address + word) for word in range(register.words)}, key == "inputs"
        with under(key, number):
            if words & taken or register.address + register.words > 65536:
                raise InputError("overlaps another or the table's end: each 16 bits take one.", "address")
            if is_input and register.table in ("input", "discrete"):
                raise InputError(f"must be holding or coil: Modbus {register.table} values can't be written.", "table")
            if (register.type == "bit") != (register.table in _BITS):
                raise InputError("must be bit in the tables coil and discrete, and only there.", "type")
            if register.type == "bit" and register.scale_factor is not None:
                raise InputError("is not for a bit.", "scale_factor")
            if register.type == "bit" and is_input and not switches:
                raise InputError("is bit, which is only ever on or off. Give the plant `on_off`.", "type")
            if register.dead_band is not None and not is_input:
                raise InputError("is only for inputs.", "dead_band")
        taken |= words


def _check_topics(mqtt: Mqtt, *, switches: bool) -> None:
    for key, topics in (("outputs", mqtt.outputs), ("inputs", mqtt.inputs)):
        for number, each in enumerate(topics):
            for field in ("topic", "availability"):
                if set(getattr(each, field, None) or "") & set("#+\0"):
                    raise InputError("must be one topic, with no wildcard.", key, number, field)
    for number, each in enumerate(mqtt.inputs):
        others = [other.key for other in mqtt.inputs[:number] if other.topic == each.topic]
        keys = [f"{key}." if key else "" for key in (each.key, *others)]
        if any(key.startswith(keys[0]) or keys[0].startswith(key) for key in keys[1:]):
            raise InputError("is another input's too. Give each its own `key` in the JSON.", "inputs", number, "topic")
        if each.words and not switches:
            raise InputError(
                "are for a plant that is only ever on or off. Give it `on_off`.", "inputs", number, "words"
            )
