"""The calls of a fleet's cloud."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from dplq import limits
from dplq.errors import MismatchError, PeerError
from dplq.fleet.masks import is_signed, is_usable
from dplq.wire import control_pb2 as wire
from dplq.wire.transport import transfer_seconds
from dplq_cloud.fleet.coordinator import KEYHOLDER, FleetCoordinator, Outgoing
from dplq_cloud.monitoring.fleet import FleetTraces, fleet_status
from dplq_cloud.streams import Code, Context, Party, RefusalError, StreamService

log = logging.getLogger(__name__)


class FleetService(StreamService):
    _core: FleetCoordinator

    def __init__(self, core: FleetCoordinator, traces: FleetTraces, keys: Mapping[str, bytes], *, secure: bool) -> None:
        super().__init__(core, transfer_seconds(core.scenario.agents[:1]), secure=secure)
        self._traces, self._keys = traces, keys

    async def Session(self, request_iterator: object, context: Context) -> None:
        await context.abort(Code.FAILED_PRECONDITION, "it serves a fleet, and this site's scenario has none")

    async def Member(self, request_iterator: object, context: Context) -> None:
        await self._serve(context, self._admit_member)

    async def Keyholder(self, request_iterator: object, context: Context) -> None:
        await self._serve(context, self._admit_keyholder)

    async def _admit_member(self, first: Any, identity: str | None) -> Party:
        core, name = self._core, self._site_of(first, identity)
        core.remotes[name].check(first.join, core.period, core.terms.digest, realtime=core.realtime)

        def join() -> Outgoing:
            self._require_same_process(name, core.remotes[name].process, first.join.process)
            log.info("Site %s joined, at its tick %d.", name, first.join.tick)
            return core.join(first.join, time.monotonic())

        def take(message: wire.SiteMessage) -> Outgoing:
            if not message.HasField("masked_report"):
                raise PeerError("only masked reports may follow the join")
            core.report(name, message.masked_report, time.monotonic())
            return []

        return Party(name, wire.Welcome(takes_leave=True), join, take)

    async def _admit_keyholder(self, first: Any, identity: str | None) -> Party:
        if not (isinstance(first, wire.KeyholderMessage) and first.HasField("epoch")):
            raise PeerError("the first message must be an epoch")
        core, epoch, name = self._core, first.epoch, first.epoch.keyholder[: 2 * limits.NAME_BYTES]
        if identity not in (None, KEYHOLDER + name):
            raise RefusalError(Code.PERMISSION_DENIED, f"the certificate of {identity!r} is not keyholder {name!r}'s")
        if name not in core.keyholders.names:
            raise RefusalError(Code.NOT_FOUND, f"the cloud's scenario has no keyholder {name!r}")
        if epoch.terms != core.terms.digest:
            raise MismatchError(f"keyholder {name} has other terms than this fleet")
        # Members check all this themselves, but each of them would then drop its stream.
        if not is_signed(self._keys[name], epoch.signature, name, epoch.terms, epoch.key):
            raise MismatchError(f"keyholder {name} signs with another key than the one that the members know")
        if not is_usable(epoch.key) or core.keyholders.has_key(epoch.key):
            raise PeerError("the epoch's key is invalid, or is not new")

        def join() -> Outgoing:
            log.info("Keyholder %s joined.", name)
            core.keyholders.join(
                wire.Epoch(keyholder=name, terms=epoch.terms, key=epoch.key, signature=epoch.signature)
            )
            return []

        def take(message: wire.KeyholderMessage) -> Outgoing:
            if not message.HasField("sums"):
                raise PeerError("only sums may follow the epoch")
            core.keyholders.answer(name, message.sums)
            return []

        return Party(KEYHOLDER + name, wire.Welcome(), join, take)

    def _status(self, peers: Mapping[str, str]) -> wire.StatusReply:
        return fleet_status(self._core, peers)

    def _trace(self, request: wire.TraceRequest) -> wire.TraceReply:
        return self._traces.reply(request)
