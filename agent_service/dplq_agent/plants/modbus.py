"""The driver for a plant behind Modbus TCP."""

import math
import struct
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from dplq.algebra.arrays import Array
from dplq.files.plant_schema import Modbus, Register
from dplq_agent.plants.modbus_gateway import Gateway

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f", "float64": ">d"}
_MOST_WORDS = 123  # in one write request; a read may have 125


class ModbusPlant:
    """Neighbouring registers travel in one request, so that they belong to one instant."""

    def __init__(self, settings: Modbus, timeout: float) -> None:
        self._settings, self._unit = settings, settings.unit
        self._reads, self._writes = _requests(settings.outputs), _requests(settings.inputs)
        self._gateway: Gateway | None = Gateway.open(settings.host, settings.port, timeout)

    def measure(self) -> Array:
        values = np.empty(len(self._settings.outputs))
        for request in self._reads:
            first, count = request[0][1], sum(register.words for _, register in request)
            read = (
                ModbusTcpClient.read_holding_registers
                if first.table == "holding"
                else ModbusTcpClient.read_input_registers
            )
            words = self._ask(first, partial(read, address=first.address, count=count, device_id=self._unit)).registers
            for index, register in request:
                start = register.address - first.address
                values[index] = decode(register, words[start : start + register.words])
        return values

    def apply(self, inputs: Array) -> None:
        for request in self._writes:
            first = request[0][1]
            words = [word for index, register in request for word in encode(register, inputs[index])]
            if self._settings.write_function == 16:
                self._ask(
                    first,
                    partial(ModbusTcpClient.write_registers, address=first.address, values=words, device_id=self._unit),
                )
            else:
                for address, word in enumerate(words, first.address):
                    self._ask(
                        first,
                        partial(ModbusTcpClient.write_register, address=address, value=word, device_id=self._unit),
                    )

    def close(self) -> None:
        gateway, self._gateway = self._gateway, None
        if gateway:
            gateway.close()

    def _ask(self, first: Register, request: Callable[[ModbusTcpClient], ModbusPDU]) -> ModbusPDU:
        if self._gateway is None:
            raise ConnectionError("the plant has been closed")
        response = self._gateway.ask(self._unit, request)
        if response.isError():
            raise OSError(f"Modbus exception {response.exception_code} at {first.table} register {first.address}")
        return response


def decode(register: Register, words: Sequence[int]) -> float:
    """NaN for a raw value in `no_reading`, which may be given as its bits: 0x8000 is an int16's −32768."""
    data = struct.pack(f">{register.words}H", *_ordered(register, words))
    (raw,) = struct.unpack(_FORMATS[register.type], data)
    if raw in register.no_reading or int.from_bytes(data) in register.no_reading:
        return math.nan
    return float((raw - register.offset) * register.scale)


def encode(register: Register, value: float) -> list[int]:
    """A value past the type's range is held at its end, since wrapping round would flip its sign."""
    raw = value / register.scale + register.offset
    if register.type.startswith("float"):
        largest = float(np.finfo(register.type).max)
        raw = min(max(raw, -largest), largest)
    else:
        bounds = np.iinfo(register.type)
        raw = round(min(max(raw, bounds.min), bounds.max))
    return _ordered(register, struct.unpack(f">{register.words}H", struct.pack(_FORMATS[register.type], raw)))


def _ordered(register: Register, words: Sequence[int]) -> list[int]:
    """From the device's order to big-endian, or back."""
    if register.byte_order == "little":
        words = [word >> 8 | (word & 0xFF) << 8 for word in words]
    return list(words if register.word_order == "big" else reversed(words))


def _requests(registers: Sequence[Register]) -> list[list[tuple[int, Register]]]:
    """Runs of registers that touch, each register with its place in the vector."""
    requests: list[list[tuple[int, Register]]] = []
    for index, register in sorted(enumerate(registers), key=lambda pair: (pair[1].table, pair[1].address)):
        if requests:
            first, last = requests[-1][0][1], requests[-1][-1][1]
            touches = (last.table, last.address + last.words) == (register.table, register.address)
            if touches and register.address + register.words - first.address <= _MOST_WORDS:
                requests[-1].append((index, register))
                continue
        requests.append([(index, register)])
    return requests
