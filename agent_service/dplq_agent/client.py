"""Keeps a site connected: joins the cloud, and joins again whenever the stream is lost."""

import asyncio
import logging
import random

import grpc

from dplq import limits
from dplq.errors import InputError, PeerError, RunError
from dplq.files.bundle import Credentials
from dplq.wire import control_pb2 as wire
from dplq.wire.address import Address
from dplq.wire.control_pb2_grpc import ControlStub
from dplq.wire.diagnosis import diagnose, printable
from dplq.wire.transport import open_channel
from dplq_agent.loop import SiteLoop, received

log = logging.getLogger(__name__)

Code = grpc.StatusCode
_REFUSALS = (
    Code.PERMISSION_DENIED,
    Code.UNAUTHENTICATED,
    Code.NOT_FOUND,
    Code.FAILED_PRECONDITION,
    Code.ALREADY_EXISTS,
    Code.INVALID_ARGUMENT,
    Code.UNIMPLEMENTED,
)


class Client:
    def __init__(self, loop: SiteLoop, address: Address, credentials: Credentials | None) -> None:
        self._loop, self._address, self._credentials = loop, address, credentials
        self.connected = self._welcomed = False
        self._complaint = ""

    async def run(self) -> None:
        """Until the cloud ends the run. A refusal is final, unless a plant is already under control."""
        while True:
            try:
                await self._session()
                return
            except grpc.aio.AioRpcError as error:
                problem, lasting = await self._understand(error)
            except InputError as error:
                problem, lasting = str(error), True
            except PeerError as error:
                problem, lasting = f"it broke the protocol: {error}", False
            except TimeoutError:
                problem, lasting = "it did not answer the join", False
            if lasting and not (self._welcomed and self._loop.self_paced):
                raise InputError(f"Can't join the cloud at {self._address}: {problem}.")
            if self.connected or not self._complaint or (lasting and problem != self._complaint):
                level = logging.WARNING if self._welcomed else logging.INFO
                log.log(level, "No cloud at %s: %s. Trying again.", self._address, problem)
            self.connected, self._complaint = False, problem
            await asyncio.sleep(random.uniform(0.1, 0.4) + lasting)

    async def _session(self) -> None:
        async with open_channel(self._address, self._credentials) as channel:
            stream = ControlStub(channel).Session()
            try:
                async with asyncio.timeout(3 * limits.JOIN_SECONDS):
                    await stream.wait_for_connection()
                    await stream.write(self._loop.core.join())
                    clock = self._clock(await stream.read())
                self.connected = self._welcomed = True
                log.info("Joined the cloud at %s, at tick %d.", self._address, self._loop.core.tick)
                await self._loop.follow(stream, clock)
            except asyncio.InvalidStateError:  # the stream had ended before a write; reading tells how
                while received(await stream.read()):
                    pass

    def _clock(self, message: object) -> int:
        clock = message.welcome.clock if isinstance(message, wire.CloudMessage) else wire.CLOCK_UNSPECIFIED
        if clock not in (wire.CLOCK_LOCKSTEP, wire.CLOCK_REALTIME):
            raise PeerError("its first message was not a welcome")
        if clock == wire.CLOCK_LOCKSTEP and self._loop.core.realtime_only:
            raise InputError("it runs in lockstep, which a real plant refuses. Start it with --clock realtime")
        assert isinstance(message, wire.CloudMessage)
        agents = self._loop.core.scenario.agents
        if other := [agent.name for number, agent in enumerate(agents) if number in message.welcome.other_limits]:
            log.warning("The cloud's scenario has other input_limits for %s. This site's own hold.", ", ".join(other))
        return clock

    async def _understand(self, error: grpc.aio.AioRpcError) -> tuple[str, bool]:
        """What went wrong, and whether it will go on being wrong."""
        details = printable(error.details())
        if error.code() == Code.ABORTED and self.connected:
            raise RunError(f"Another process has taken over as site {self._loop.core.name}.")
        if error.code() in _REFUSALS and not self.connected:
            if "model" in details and any(agent.local for agent in self._loop.core.scenario.agents):
                details += ". A cloud that is too old for local feedback says the same: upgrade it"
            return f"{details} ({error.code().name})", True
        if error.code() in (Code.UNAVAILABLE, Code.INTERNAL) and not self.connected:
            cause = await asyncio.to_thread(diagnose, self._address, self._credentials, details)
            if cause:
                return cause, True
        return details, False
