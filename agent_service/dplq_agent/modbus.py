"""A plant behind Modbus TCP."""

import logging
import struct
from collections.abc import Sequence

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from dplq.algebra.arrays import Array
from dplq.files.schema import Modbus, Register

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "float32": ">f"}
_MOST_WORDS = 123  # in one write request; a read may have 125


class ModbusPlant:
    """Neighbouring registers travel in one request, so that they belong to one instant."""

    def __init__(self, settings: Modbus, timeout: float) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # the agent reports an outage, once
        self._settings = settings
        self._reads, self._writes = _requests(settings.outputs), _requests(settings.inputs)
        self._client = ModbusTcpClient(settings.host, port=settings.port, timeout=timeout, retries=0)
        if not self._client.connect():
            raise ConnectionError(f"no Modbus server answers at {settings.host}:{settings.port}")

    def measure(self) -> Array:
        values = np.empty(len(self._settings.outputs))
        for request in self._reads:
            first, count = request[0][1], sum(register.words for _, register in request)
            client = self._client
            read = client.read_holding_registers if first.table == "holding" else client.read_input_registers
            words = _checked(read(first.address, count=count, device_id=self._settings.unit), first).registers
            for index, register in request:
                start = register.address - first.address
                values[index] = decode(register, words[start : start + register.words])
        return values

    def apply(self, inputs: Array) -> None:
        for request in self._writes:
            first = request[0][1]
            words = [word for index, register in request for word in encode(register, inputs[index])]
            _checked(self._client.write_registers(first.address, words, device_id=self._settings.unit), first)

    def close(self) -> None:
        self._client.close()


def decode(register: Register, words: Sequence[int]) -> float:
    ordered = words if register.word_order == "big" else words[::-1]
    (raw,) = struct.unpack(_FORMATS[register.type], struct.pack(f">{register.words}H", *ordered))
    return float((raw - register.offset) * register.scale)


def encode(register: Register, value: float) -> list[int]:
    """A value past the type's range is held at its end, since wrapping round would flip its sign."""
    raw = value / register.scale + register.offset
    if register.type == "float32":
        largest = float(np.finfo(np.float32).max)
        raw = min(max(raw, -largest), largest)
    else:
        bounds = np.iinfo(register.type)
        raw = round(min(max(raw, bounds.min), bounds.max))
    words = list(struct.unpack(f">{register.words}H", struct.pack(_FORMATS[register.type], raw)))
    return words if register.word_order == "big" else words[::-1]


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


def _checked(response: ModbusPDU, first: Register) -> ModbusPDU:
    if response.isError():
        raise OSError(f"Modbus exception {response.exception_code} at {first.table} register {first.address}")
    return response
