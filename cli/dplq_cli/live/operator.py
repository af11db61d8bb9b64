"""The operator's half of the page: what the cloud says, over one channel that is kept open."""

from collections.abc import Iterable
from typing import Any

import grpc

from dplq.files.bundle import Credentials
from dplq.wire import control_pb2 as wire
from dplq.wire.address import Address
from dplq.wire.control_pb2_grpc import ControlStub
from dplq.wire.diagnosis import printable
from dplq.wire.transport import open_channel
from dplq_cli.queries import as_status

_TIMEOUT = 3


class OperatorView:
    def __init__(self, address: Address, credentials: Credentials | None) -> None:
        self._address, self._credentials = address, credentials
        self._channel: grpc.aio.Channel | None = None

    async def page(self, site: str, agent: str) -> dict[str, Any]:
        self._channel = self._channel or open_channel(self._address, self._credentials)
        stub = ControlStub(self._channel)
        try:
            status = as_status(await stub.Status(wire.StatusRequest(), timeout=_TIMEOUT))
            return status | {"trace": await _trace(stub, site, agent)}
        except grpc.aio.AioRpcError as error:
            if error.code() != grpc.StatusCode.DEADLINE_EXCEEDED:  # a new channel has no backoff to wait out
                await self._channel.close()
                self._channel = None
            return {"error": f"No answer from the cloud at {self._address}: {printable(error.details())}."}


async def _trace(stub: ControlStub, site: str, agent: str) -> dict[str, Any]:
    try:
        reply = await stub.Trace(wire.TraceRequest(site=site, agent=agent), timeout=_TIMEOUT)
    except grpc.aio.AioRpcError as error:
        if error.code() != grpc.StatusCode.UNIMPLEMENTED:
            raise
        reply = wire.TraceReply(note="This cloud is too old to give plots. Upgrade it.")
    lists = {"agents": list(reply.agents), "ticks": list(reply.ticks), "panels": _panels(reply.panels)}
    return {"site": reply.site, "agent": reply.agent, "note": reply.note, "totals": _panels(reply.totals)} | lists


def _panels(panels: Iterable[wire.Panel]) -> list[dict[str, Any]]:
    return [
        {"label": panel.label, "series": [{"name": one.name, "values": list(one.values)} for one in panel.series]}
        for panel in panels
    ]
