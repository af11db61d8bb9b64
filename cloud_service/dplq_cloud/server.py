"""The gRPC shell around the coordinator: who may speak, one stream per site, and the timer."""

import asyncio
import logging
import math
import time
from collections import Counter
from typing import Any, TypeAlias

import grpc
from google.protobuf.message import DecodeError

from dplq import limits
from dplq.errors import PeerError
from dplq.wire import control_pb2 as wire
from dplq.wire.control_pb2_grpc import ControlServicer
from dplq.wire.lifetime import delay_until
from dplq.wire.transport import transfer_seconds
from dplq_cloud.loop.admission import Admission, MismatchError
from dplq_cloud.loop.clocks import Outgoing
from dplq_cloud.loop.coordinator import Coordinator
from dplq_cloud.monitoring.status import status_of
from dplq_cloud.monitoring.traces import Traces

log = logging.getLogger(__name__)

Code = grpc.StatusCode
Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"

_STOPPED = "the site has stopped"
_UNREADABLE = "a message does not follow control.proto"


class _RefusalError(Exception):
    def __init__(self, code: grpc.StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class _Stream:
    """A site's live stream. Its writes have a task of their own, so a site that won't read stalls no one."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.outbox: asyncio.Queue[wire.CloudMessage | None] = asyncio.Queue()
        self.ended: asyncio.Future[tuple[grpc.StatusCode, str]] = asyncio.get_running_loop().create_future()

    def send(self, message: wire.CloudMessage) -> None:
        if self.outbox.qsize() < limits.QUEUED_MESSAGES:
            self.outbox.put_nowait(message)
        else:
            self.end(Code.RESOURCE_EXHAUSTED, f"it left {limits.QUEUED_MESSAGES} messages unread")

    def end(self, code: grpc.StatusCode, reason: str) -> None:
        if not self.ended.done():
            self.ended.set_result((code, reason))

    async def write(self, linger: float) -> None:
        """Until the None that marks the end of the run. The last inputs then get `linger` to cross a slow link."""
        try:
            while message := await self.outbox.get():
                await self.context.write(message)
            await asyncio.sleep(linger)  # a site that has them hangs up, which ends this
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            self.end(Code.UNAVAILABLE, "the connection was lost")
        self.end(Code.OK, "")


class ControlService(ControlServicer):
    """Without `secure` there are no certificates, and anyone may speak for any site."""

    def __init__(self, core: Coordinator, traces: Traces, *, secure: bool) -> None:
        self._traces = traces
        self._core, self._secure, self._loop = core, secure, asyncio.get_running_loop()
        self._streams: dict[str, _Stream] = {}
        self._joining: Counter[str] = Counter()
        self._timer: asyncio.TimerHandle | None = None
        self._armed_for = math.inf
        self._stopping = False
        self.transfer = max(transfer_seconds(remote.site.agents) for remote in core.remotes.values())
        self._join_seconds = limits.JOIN_SECONDS + self.transfer
        self.outcome: asyncio.Future[None] = self._loop.create_future()
        """Set when the run has finished, or has failed."""

    async def Session(self, request_iterator: object, context: Context) -> None:
        try:
            admission = await self._admission(context)
            # Left to the first write, the headers would be sent again with the status if that write is
            # cancelled. gRPC rejects such a status, and the site would wait for it for ever.
            await context.send_initial_metadata(())
            name, stream = self._attach(admission, context)
        except _RefusalError as refusal:
            log.warning("Refused %s: %s.", context.peer(), refusal)
            await context.abort(refusal.code, str(refusal))
        tasks = [asyncio.create_task(self._read(name, stream)), asyncio.create_task(stream.write(self.transfer))]
        code, reason = Code.UNAVAILABLE, "the connection was lost"
        try:
            code, reason = await stream.ended
        finally:
            for task in tasks:
                task.cancel()
            if self._streams.get(name) is stream:
                del self._streams[name]
                self._core.leave(name)
                if not (self._stopping or self._core.finished):
                    if reason == _STOPPED:
                        log.info("Site %s has stopped.", name)
                    else:
                        log.warning("Site %s is gone: %s.", name, reason)
                    self._advance()
        context.set_code(code)
        context.set_details(reason)

    async def Status(self, request: wire.StatusRequest, context: Context) -> wire.StatusReply:
        await self._require_operator(context)
        return status_of(self._core, {name: stream.context.peer() for name, stream in self._streams.items()})

    async def Trace(self, request: wire.TraceRequest, context: Context) -> wire.TraceReply:
        await self._require_operator(context)
        return self._traces.reply(request)

    async def _require_operator(self, context: Context) -> None:
        if self._secure and self._identity(context) != "operator":
            await context.abort(Code.PERMISSION_DENIED, "only the operator's certificate can read the status")

    def stop(self) -> None:
        """A finished run's streams end by themselves, once their last inputs are out."""
        self._stopping = True
        for stream in () if self._core.finished else self._streams.values():
            stream.end(Code.UNAVAILABLE, "the cloud is stopping")

    def _identity(self, context: Context) -> str:
        return b"".join(context.auth_context().get("x509_common_name", ())).decode(errors="replace")

    async def _admission(self, context: Context) -> Admission:
        identity = self._identity(context) if self._secure else ""
        if self._joining[identity] >= limits.JOINING_STREAMS + (0 if self._secure else len(self._core.remotes)):
            raise _RefusalError(Code.RESOURCE_EXHAUSTED, "too many of its streams are waiting to join")
        self._joining[identity] += 1
        try:
            async with asyncio.timeout(self._join_seconds):
                message = await context.read()
            if not (isinstance(message, wire.SiteMessage) and message.HasField("join")):
                raise PeerError("the first message must be a join")
            name = message.join.site[: 2 * limits.NAME_BYTES]
            if self._secure and identity != f"site:{name}":
                raise _RefusalError(
                    Code.PERMISSION_DENIED, f"the certificate of {identity!r} can't speak for site {name!r}"
                )
            if name not in self._core.remotes:
                raise _RefusalError(Code.NOT_FOUND, f"the cloud's scenario has no site {name!r}")
            site, core = self._core.remotes[name].site, self._core
            return await asyncio.to_thread(Admission, message.join, site, core.period, realtime=core.realtime)
        except TimeoutError:
            raise _RefusalError(Code.DEADLINE_EXCEEDED, f"no join came within {self._join_seconds:.0f} s") from None
        except MismatchError as error:
            raise _RefusalError(Code.FAILED_PRECONDITION, str(error)) from None
        except PeerError as error:
            raise _RefusalError(Code.INVALID_ARGUMENT, str(error)) from None
        except DecodeError:
            raise _RefusalError(Code.INVALID_ARGUMENT, _UNREADABLE) from None
        finally:
            self._joining[identity] -= 1

    def _attach(self, admission: Admission, context: Context) -> tuple[str, _Stream]:
        """A site's new stream replaces its old one, which may be dead without either end knowing yet.

        Another process must wait until that is known, or two copies of a site would displace each other for ever.
        """
        name, before = admission.site, self._core.remotes[admission.site].admission
        if self._stopping or self._core.finished:
            raise _RefusalError(Code.UNAVAILABLE, "the cloud is stopping")
        if old := self._streams.get(name):
            if before and before.reference_digest != admission.reference_digest:
                raise _RefusalError(Code.ALREADY_EXISTS, f"site {name} is already connected, with another state")
            if before and before.process and admission.process not in (0, before.process):
                raise _RefusalError(Code.ABORTED, f"another process is connected as site {name}")
            old.end(Code.ABORTED, "a newer stream of this site has taken over")
        stream = self._streams[name] = _Stream(context)
        clock = wire.CLOCK_REALTIME if self._core.realtime else wire.CLOCK_LOCKSTEP
        stream.send(
            wire.CloudMessage(welcome=wire.Welcome(clock=clock, other_limits=admission.other_limits, takes_leave=True))
        )
        if other := [self._core.remotes[name].site.agents[number].name for number in admission.other_limits]:
            log.warning(
                "Site %s has other input_limits for %s than the cloud's scenario. Its own hold.", name, ", ".join(other)
            )
        log.info("Site %s joined from %s, at its tick %d.", name, context.peer(), admission.tick)
        self._core.join(admission, time.monotonic())
        self._advance()
        return name, stream

    async def _read(self, name: str, stream: _Stream) -> None:
        try:
            while isinstance(message := await stream.context.read(), wire.SiteMessage) and not stream.ended.done():
                if message.HasField("leave"):
                    stream.end(Code.OK, _STOPPED)
                elif not message.HasField("report"):
                    raise PeerError("only reports may follow the join")
                elif not self._core.finished:
                    self._send(self._core.report(name, message.report, time.monotonic()))
                    self._advance()
        except PeerError as error:
            stream.end(Code.INVALID_ARGUMENT, str(error))
        except DecodeError:
            stream.end(Code.INVALID_ARGUMENT, _UNREADABLE)
        finally:
            if not self._core.finished:
                stream.end(Code.UNAVAILABLE, "its stream closed")

    def _advance(self) -> None:
        if self._stopping or self.outcome.done():
            return
        try:
            self._send(self._core.advance(time.monotonic()))
        except Exception as error:  # such as a full disk: the run fails, and not just this site's stream
            self.outcome.set_exception(error)
            return
        if self._core.finished:
            for stream in self._streams.values():
                stream.outbox.put_nowait(None)
            self.outcome.set_result(None)
        # A timer that is early is left to fire, since lockstep moves the deadline on with every round.
        elif self._core.deadline < self._armed_for:
            if self._timer:
                self._timer.cancel()
            self._armed_for = self._core.deadline
            self._timer = self._loop.call_later(delay_until(self._armed_for), self._wake)

    def _wake(self) -> None:
        self._armed_for = math.inf
        self._advance()

    def _send(self, outgoing: Outgoing) -> None:
        for name, message in outgoing:
            if stream := self._streams.get(name):
                stream.send(message)
