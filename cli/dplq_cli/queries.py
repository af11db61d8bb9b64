"""Asks a running cloud for its status or its health."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dplq.errors import RunError
from dplq.files.bundle import Bundle
from dplq.wire import control_pb2 as wire
from dplq.wire.address import cloud_address
from dplq.wire.control_pb2_grpc import ControlStub
from dplq.wire.diagnosis import diagnose, printable
from dplq.wire.transport import open_channel

_TIMEOUT = 20  # a silent name server alone can take ten seconds


def _fields(message: Any) -> dict[str, Any]:
    return {field.name: getattr(message, field.name) for field in message.DESCRIPTOR.fields}


def as_status(reply: wire.StatusReply) -> dict[str, Any]:
    sites = list(map(_fields, reply.sites))
    counts = ("enrolled", "present", "rounds_without_sum", "connected_sites")
    fleet = {name: getattr(reply.fleet, name) for name in counts} | {"relays": list(map(_fields, reply.fleet.relays))}
    fleet |= {name: list(getattr(reply.fleet, name)) for name in ("keyholders", "keyholders_away")}
    return ({"fleet": fleet} if reply.HasField("fleet") else {}) | {
        "tick": reply.round,
        "ticking": reply.ticking,
        "clock": "realtime" if reply.clock == wire.CLOCK_REALTIME else "lockstep",
        "period": reply.period,
        "sites": [site | {"alarm": site["alarm"] or None} for site in sites],
    }


class Queries:
    def __init__(self, bundle: Bundle, cloud: str | None, *, insecure: bool) -> None:
        # A probe beside the cloud dials loopback, and expects the name that sites dial.
        beside = bundle.manifest.role == "cloud" and cloud is None
        self.address = cloud_address(bundle.manifest, "127.0.0.1" if beside else cloud)
        self._name = bundle.manifest.host if beside else None
        self.credentials = None if insecure else bundle.credentials()

    def status(self) -> dict[str, Any]:
        return as_status(self._ask(lambda channel: ControlStub(channel).Status(wire.StatusRequest(), timeout=_TIMEOUT)))

    def healthy(self, service: str) -> bool:
        request = health_pb2.HealthCheckRequest(service=service)
        reply = self._ask(lambda channel: health_pb2_grpc.HealthStub(channel).Check(request, timeout=_TIMEOUT))  # type: ignore[attr-defined]
        return bool(reply.status == health_pb2.HealthCheckResponse.SERVING)

    def _ask(self, call: Callable[[Any], Awaitable[Any]]) -> Any:
        async def ask() -> Any:
            async with open_channel(self.address, self.credentials, self._name) as channel:
                return await call(channel)

        try:
            return asyncio.run(ask())
        except grpc.aio.AioRpcError as error:
            details, unavailable = printable(error.details()), error.code() == grpc.StatusCode.UNAVAILABLE
            fault = diagnose(self.address, self.credentials, details, self._name) if unavailable else None
            raise RunError(
                f"No answer from the cloud at {self.address}: {fault.cause if fault else details}."
            ) from None
