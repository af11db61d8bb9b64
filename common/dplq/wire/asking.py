"""One call to a running cloud, from code that has no event loop, or is inside one as a notebook is."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from dplq.errors import InputError, RunError
from dplq.files.bundle import Bundle
from dplq.wire.address import cloud_address
from dplq.wire.diagnosis import diagnose, printable
from dplq.wire.transport import open_channel

TIMEOUT = 20  # a silent name server alone can take ten seconds

Code = grpc.StatusCode


class Asker:
    def __init__(self, bundle: Bundle, cloud: str | None, *, insecure: bool) -> None:
        # A probe beside the cloud dials loopback, and expects the name that sites dial.
        beside = bundle.manifest.role == "cloud" and cloud is None
        self.address = cloud_address(bundle.manifest, "127.0.0.1" if beside else cloud)
        self._name = bundle.manifest.host if beside else None
        self.credentials = None if insecure else bundle.credentials()

    def ask(self, call: Callable[[Any], Awaitable[Any]], refusals: tuple[grpc.StatusCode, ...] = ()) -> Any:
        """`call` gets a channel. The statuses in `refusals` are the asker's own fault."""

        async def asked() -> Any:
            async with open_channel(self.address, self.credentials, self._name) as channel:
                return await call(channel)

        thread = ThreadPoolExecutor(1)
        try:
            return thread.submit(asyncio.run, asked()).result()
        except grpc.aio.AioRpcError as error:
            details, unavailable = printable(error.details()), error.code() == Code.UNAVAILABLE
            if error.code() in refusals:
                raise InputError(f"The cloud at {self.address} refuses: {details}.") from None
            fault = diagnose(self.address, self.credentials, details, self._name) if unavailable else None
            raise RunError(
                f"No answer from the cloud at {self.address}: {fault.cause if fault else details}."
            ) from None
        finally:
            thread.shutdown(wait=False)
