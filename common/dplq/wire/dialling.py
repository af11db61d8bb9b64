"""Keeps a keyholder's or a relay's stream to the cloud."""

import asyncio
import contextlib
import logging
import random
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import Message

from dplq.errors import InputError, PeerError
from dplq.files.bundle import Credentials
from dplq.wire import control_pb2 as wire
from dplq.wire.address import Address
from dplq.wire.control_pb2_grpc import ControlStub
from dplq.wire.diagnosis import REFUSALS, diagnose, printable
from dplq.wire.transport import open_channel

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 3.0


class Dialler:
    """Its `send` and `receive` are those of the latest stream."""

    def __init__(self, address: Address, credentials: Credentials | None, call: str) -> None:
        self._address, self._credentials, self._call = address, credentials, call
        self._stream: Any = None
        self.connected, self._welcomed, self._complaint = False, False, ""

    async def run(self, session: Callable[[], Awaitable[None]]) -> None:
        """Until a session returns. A refusal is final, unless this party has been welcomed before."""
        while True:
            try:
                async with open_channel(self._address, self._credentials, connect=_CONNECT_SECONDS) as channel:
                    self._stream = getattr(ControlStub(channel), self._call)()
                    return await session()
            except PeerError as error:
                problem, lasting = f"it broke the protocol: {error}", False
            except grpc.aio.AioRpcError as error:
                problem, lasting = await self._understand(error)
            if lasting and not self._welcomed:
                raise InputError(f"Can't join the cloud at {self._address}: {problem}.")
            if problem != self._complaint:
                level = logging.WARNING if self._welcomed else logging.INFO
                log.log(level, "No cloud at %s: %s. Trying again.", self._address, problem)
            self.connected, self._complaint = False, problem
            await asyncio.sleep(random.uniform(0.1, 0.4) + lasting)

    async def send(self, message: Message) -> None:
        with contextlib.suppress(asyncio.InvalidStateError):  # the stream has ended, and reading tells how
            await self._stream.write(message)

    async def receive(self) -> wire.CloudMessage | None:
        """None when the cloud has ended the run."""
        if (message := await self._stream.read()) is grpc.aio.EOF:
            return None
        if not isinstance(message, wire.CloudMessage):
            raise PeerError("a message does not follow control.proto")
        if message.HasField("welcome"):
            self.connected, self._welcomed, self._complaint = True, True, ""
            log.info("Joined the cloud at %s.", self._address)
        return message

    async def _understand(self, error: grpc.aio.AioRpcError) -> tuple[str, bool]:
        """What went wrong, and whether it will go on being wrong."""
        details = printable(error.details())
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return "it is too old for fleets", True
        if error.code() == grpc.StatusCode.UNAVAILABLE and not self._welcomed:
            return await asyncio.to_thread(diagnose, self._address, self._credentials, details) or (details, False)
        return details, error.code() in REFUSALS
