"""Modbus devices as they come, played by a few lines on a raw socket."""

import contextlib
import math
import socket
import struct
import threading

import numpy as np
import pytest

from dplq.files.plant_schema import Modbus, Register
from dplq_agent.plants.modbus import ModbusPlant, decode, encode


class Device:
    """It serves one connection at a time. Every unit has the same registers, but a `silent` one never answers."""

    def __init__(self, functions=(3, 6, 16), silent=None):
        self.registers, self.connections, self.requests = [7] * 8, [], []
        self._functions, self._silent, self._server = functions, silent, socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=self._serve, daemon=True).start()

    def plant(self, kind="int16", timeout=5, **settings):
        registers = {"outputs": [{"address": 0, "type": "int16"}], "inputs": [{"address": 2, "type": kind}]}
        return ModbusPlant(
            Modbus(host="127.0.0.1", port=self._server.getsockname()[1], **registers, **settings), timeout
        )

    def hang_up(self):
        self.connections[-1].shutdown(socket.SHUT_RDWR)

    def _serve(self):
        while True:
            self.connections.append(connection := self._server.accept()[0])
            with contextlib.suppress(ConnectionError):
                self._talk(connection)

    def _talk(self, connection):
        while frame := connection.recv(300):
            unit, function, address, value = struct.unpack(">BBHH", frame[6:12])
            self.requests.append(unit)
            if unit != self._silent:
                answer = self._answer(function, address, value, frame)
                connection.sendall(frame[:4] + struct.pack(">HB", len(answer) + 1, unit) + answer)

    def _answer(self, function, address, value, frame):
        if function not in self._functions:
            return bytes([function | 0x80, 1])
        if function == 3:
            return struct.pack(f">BB{value}H", 3, 2 * value, *self.registers[address : address + value])
        words = [value] if function == 6 else struct.unpack(f">{value}H", frame[13:])
        self.registers[address : address + len(words)] = words
        return frame[7:12]


def test_a_device_that_closes_idle_connections_is_read_and_written_all_the_same():
    device = Device()
    plant = device.plant()
    for tick in range(3):
        assert plant.measure() == [7]
        device.hang_up()
        plant.apply(np.array([tick]))
        assert device.registers[2] == tick
        device.hang_up()
    plant.close()


def test_a_device_with_only_function_6_takes_its_registers_one_by_one():
    device = Device(functions=(3, 6))
    with pytest.raises(OSError, match="Modbus exception 1"):
        (refused := device.plant("uint32")).apply(np.array([1]))
    (plant := device.plant("uint32", write_function=6)).apply(np.array([0x12345678]))
    assert device.registers[2:4] == [0x1234, 0x5678]
    plant.close()
    refused.close()


def test_plants_behind_one_gateway_share_a_connection_and_a_silent_unit_does_not_hold_it():
    device = Device(silent=9)
    plants = [device.plant(unit=unit, timeout=1) for unit in (1, 2, 9)]
    assert [plant.measure()[0] for plant in plants[:2]] == [7, 7]
    assert len(device.connections) == 1
    for _ in range(3):
        with pytest.raises(TimeoutError, match="unit 9 does not answer"):
            plants[2].measure()
        assert plants[0].measure() == [7]
    assert device.requests.count(9) == 1
    for plant in plants:
        plant.close()


@pytest.mark.parametrize(
    ("orders", "words"),
    [
        (("big", "big"), [0x0A0B, 0x0C0D]),
        (("little", "big"), [0x0C0D, 0x0A0B]),
        (("big", "little"), [0x0B0A, 0x0D0C]),
        (("little", "little"), [0x0D0C, 0x0B0A]),
    ],
)
def test_all_four_orders_of_words_and_bytes(orders, words):
    register = Register(address=0, type="uint32", word_order=orders[0], byte_order=orders[1])
    assert (decode(register, words), encode(register, 0x0A0B0C0D)) == (0x0A0B0C0D, words)


@pytest.mark.parametrize("marker", [0x8000, -32768, [0x7FFF, 0x8000]])
def test_a_devices_value_for_no_reading_is_none(marker):
    register = Register(address=0, type="int16", scale=0.1, no_reading=marker)
    assert math.isnan(decode(register, [0x8000]))
    assert decode(register, [0x8001]) == pytest.approx(-3276.7)
