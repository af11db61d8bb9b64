"""One Modbus TCP connection for each host and port, shared by all the plants behind it."""

import logging
import threading
import time
from collections.abc import Callable
from typing import ClassVar

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException
from pymodbus.pdu import ModbusPDU

_TIME_OUTS_TO_PASS_OVER = 10


class Gateway:
    """Plants call from threads of their own, and take turns. Each `open` needs its `close`."""

    _open: ClassVar[dict[tuple[str, int], "Gateway"]] = {}
    _opening = threading.Lock()

    def __init__(self, host: str, port: int, timeout: float) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # the agent reports an outage, once
        self._address, self._timeout, self._users = (host, port), timeout, 0
        self._client, self._turn = ModbusTcpClient(host, port=port, timeout=timeout, retries=0), threading.Lock()
        self._silent_until: dict[int, float] = {}

    @classmethod
    def open(cls, host: str, port: int, timeout: float) -> "Gateway":
        with cls._opening:
            if (host, port) not in cls._open:
                cls._open[host, port] = cls(host, port, timeout)
            cls._open[host, port]._users += 1
            return cls._open[host, port]

    def close(self) -> None:
        with self._opening:
            self._users -= 1
            if not self._users:
                del self._open[self._address]
                self._client.close()

    def ask(self, unit: int, request: Callable[[ModbusTcpClient], ModbusPDU]) -> ModbusPDU:
        """A unit that has not answered is passed over for a while, or it would use up the others' time."""
        with self._turn:
            if self._users > 1 and time.monotonic() < self._silent_until.get(unit, 0):
                raise TimeoutError(f"Modbus unit {unit} does not answer")
            try:
                return self._send(request)
            except ModbusIOException:
                self._client.close()  # its answer may still come, and must not pass for the next request's
                self._silent_until[unit] = time.monotonic() + _TIME_OUTS_TO_PASS_OVER * self._timeout
                raise TimeoutError(f"Modbus unit {unit} does not answer") from None

    def _send(self, request: Callable[[ModbusTcpClient], ModbusPDU]) -> ModbusPDU:
        if self._client.connected:
            try:
                return request(self._client)
            except (ConnectionException, OSError):  # many devices close a connection that idles
                self._client.close()
        if not self._client.connect():
            raise ConnectionError(f"no Modbus server answers at {self._address[0]}:{self._address[1]}")
        return request(self._client)
