"""The connection to the cloud: joins it, and joins again whenever the stream is lost."""

import asyncio
import contextlib
import logging
import math
import random
import secrets
import time

import grpc

from dplq import limits
from dplq.errors import InputError, PeerError, RunError
from dplq.files.bundle import Credentials
from dplq.problem.sites import message_bytes
from dplq.wire import control_pb2 as wire
from dplq.wire.address import Address
from dplq.wire.control_pb2_grpc import ControlStub
from dplq.wire.diagnosis import REFUSALS, certificate_fault, diagnose, printable
from dplq.wire.transport import open_channel, site_keepalive, transfer_seconds
from dplq_agent.loop.base import Loop, Stream, received

log = logging.getLogger(__name__)

_FIRST_CONNECT_SECONDS = 2.0
_SECONDS_TO_LEAVE = 0.3
_SECONDS_PAST_SILENCE = 5
_PAUSE = 0.1, 0.4
_SPREAD, _MOST_SPREAD = 0.4, 30.0  # in periods, and in seconds
_MOST_BACKOFF = 4

Code = grpc.StatusCode


class Connection:
    def __init__(self, loop: Loop, address: Address, credentials: Credentials | None) -> None:
        self._loop, self._address, self._credentials = loop, address, credentials
        self.connected = self._welcomed = False
        self._complaint, self._process = "", secrets.randbits(63)
        self._connect_seconds, self._shut_out_since = _FIRST_CONNECT_SECONDS, math.inf
        self._backoff, scenario = 1, loop.protocol.scenario
        self._keepalive = site_keepalive(scenario.agents, scenario.period)
        self._transfer, self._largest = transfer_seconds(scenario.agents), message_bytes(scenario.agents)

    async def run(self) -> None:
        """Until the cloud ends the run. A refusal is final, unless a plant is already under control."""
        while True:
            began = time.monotonic()
            try:
                await self._session()
                if not self._loop.outlasts_cloud:
                    return
                problem, lasting = "it has ended the run, but this site's plants have limits to keep", True
            except grpc.aio.AioRpcError as error:
                problem, lasting = await self._understand(error)
            except InputError as error:
                problem, lasting = str(error), True
            except PeerError as error:
                problem, lasting = f"it broke the protocol: {error}", False
            except TimeoutError:
                problem, lasting = "it did not answer the join", False
            if lasting and not (self._loop.outlasts_cloud or (self._welcomed and self._loop.self_paced)):
                raise InputError(f"Can't join the cloud at {self._address}: {problem}.")
            if (
                self.connected
                or not self._complaint
                or ((lasting or "clock" in problem) and problem != self._complaint)
            ):
                level = logging.WARNING if self._welcomed or lasting else logging.INFO
                log.log(level, "No cloud at %s: %s. Trying again.", self._address, problem)
            slow = not self.connected and time.monotonic() - began > _FIRST_CONNECT_SECONDS
            self._backoff = 1 if self.connected else min(self._backoff * (2 if slow else 1), _MOST_BACKOFF)
            self.connected, self._complaint = False, problem
            await asyncio.sleep(self._pause() + lasting)

    def _pause(self) -> float:
        """A fleet's thousands lose a relay at the same moment, so they come back spread over part of a period.

        An attempt that fails slowly tells of a relay that is overloaded, so each one doubles that spread.
        """
        scenario, (least, most) = self._loop.protocol.scenario, _PAUSE
        spread = min(_SPREAD * scenario.period, _MOST_SPREAD) if scenario.fleet and self._loop.self_paced else 0
        return random.uniform(least, max(most, spread * self._backoff))

    async def _session(self) -> None:
        async with open_channel(
            self._address,
            self._credentials,
            connect=max(self._connect_seconds, self._keepalive.queue),
            keepalive=self._keepalive,
            largest=self._largest,
        ) as channel:
            stub = ControlStub(channel)
            stream = stub.Member() if self._loop.protocol.scenario.fleet else stub.Session()
            try:
                async with asyncio.timeout(3 * limits.JOIN_SECONDS + self._transfer + self._keepalive.queue):
                    await self._connect(stream)
                    join = self._loop.protocol.join()
                    join.join.process = self._process
                    await stream.write(join)
                    welcome = self._welcome(await stream.read())
                self.connected = self._welcomed = True
                self._shut_out_since = math.inf
                log.info("Joined the cloud at %s, at tick %d.", self._address, self._loop.protocol.tick)
                await self._follow(stream, welcome)
            except asyncio.InvalidStateError:  # the stream had ended before a write; reading tells how
                while received(await stream.read()):
                    pass

    async def _connect(self, stream: Stream) -> None:
        """The first tries are short, to find a cloud that has moved. One that runs out of time doubles the next's."""
        start = time.monotonic()
        try:
            await stream.wait_for_connection()
        except grpc.aio.AioRpcError:
            if time.monotonic() - start > 0.9 * self._connect_seconds:
                self._connect_seconds = min(2 * self._connect_seconds, limits.JOIN_SECONDS)
            raise

    async def _follow(self, stream: Stream, welcome: wire.Welcome) -> None:
        # Cancelling a read would cancel the whole stream, before the cloud has been told why.
        following = asyncio.create_task(self._loop.follow(stream, welcome.clock))
        try:
            await asyncio.shield(following)
        except asyncio.CancelledError:
            if welcome.takes_leave:
                with contextlib.suppress(
                    grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError, PeerError, TimeoutError
                ):
                    async with asyncio.timeout(_SECONDS_TO_LEAVE):
                        await self._loop.leave(stream)
                        await following
            following.cancel()
            raise
        finally:
            del following  # its error refers to this frame, and that cycle would keep the lost channel

    def _welcome(self, message: object) -> wire.Welcome:
        clock = message.welcome.clock if isinstance(message, wire.CloudMessage) else wire.CLOCK_UNSPECIFIED
        if clock not in (wire.CLOCK_LOCKSTEP, wire.CLOCK_REALTIME):
            raise PeerError("its first message was not a welcome")
        if clock == wire.CLOCK_LOCKSTEP and self._loop.protocol.realtime_only:
            raise InputError("it runs in lockstep, which a real plant refuses. Start it with --clock realtime")
        assert isinstance(message, wire.CloudMessage)
        agents = self._loop.protocol.scenario.agents
        if other := [agent.name for number, agent in enumerate(agents) if number in message.welcome.other_limits]:
            log.warning("The cloud's scenario has other input_limits for %s. This site's own hold.", ", ".join(other))
        return message.welcome

    async def _understand(self, error: grpc.aio.AioRpcError) -> tuple[str, bool]:
        """What went wrong, and whether it will go on being wrong."""
        details = printable(error.details())
        if error.code() == Code.ABORTED and self.connected and not self._loop.outlasts_cloud:
            raise RunError(f"Another process has taken over as site {self._loop.protocol.name}.")
        if error.code() == Code.ABORTED:  # a stream of a process that is gone would have timed out by now
            self._shut_out_since = min(self._shut_out_since, time.monotonic())
            timed_out = self._keepalive.idle + self._keepalive.silence + _SECONDS_PAST_SILENCE
            return details, time.monotonic() - self._shut_out_since > timed_out
        if error.code() == Code.UNIMPLEMENTED and self._loop.protocol.scenario.fleet:
            return "it is too old for fleets", True
        if error.code() in REFUSALS and not self.connected:
            if "model" in details and any(agent.local for agent in self._loop.protocol.scenario.agents):
                details += ". A cloud that is too old for local feedback or pooling says the same: upgrade it"
            return f"{details} ({error.code().name})", True
        if error.code() in (Code.UNAVAILABLE, Code.INTERNAL) and not self.connected:
            if self._welcomed and self._credentials and self._loop.protocol.scenario.fleet:
                # A second handshake from each of thousands would bury a relay that has just come back.
                return certificate_fault(self._credentials) or (details, False)
            return await asyncio.to_thread(diagnose, self._address, self._credentials, details) or (details, False)
        return details, False
