"""The keyholder process: it dials the cloud, and begins a new epoch on each stream. It stores nothing."""

import asyncio
import contextlib
import logging
import random
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
import uvloop

from dplq.algebra.gaussian import discrete_gaussian
from dplq.errors import InputError, PeerError
from dplq.files.bundle import Bundle, Credentials
from dplq.files.fleet_keys import PUBLIC_KEY, SIGNING_KEY, read_public_key, read_signing_key, read_terms
from dplq.fleet.masks import fingerprint
from dplq.simulated.random_streams import seeded_noise
from dplq.wire import control_pb2 as wire
from dplq.wire.address import Address
from dplq.wire.control_pb2_grpc import ControlStub
from dplq.wire.diagnosis import REFUSALS, diagnose, printable
from dplq.wire.lifetime import until_signalled
from dplq.wire.transport import open_channel
from dplq_keyholder.epoch import Epoch

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class KeyholderOptions:
    """`cloud` is a function, so that a launcher can start this before the cloud has a port. A `seed` is not private."""

    cloud: Callable[[], Address]
    key: Path | None = None
    insecure: bool = False
    seed: int | None = None


def run_keyholder(bundle: Bundle, options: KeyholderOptions) -> dict[str, Any]:
    name, terms, path = bundle.manifest.site, read_terms(bundle.folder), options.key or bundle.folder / SIGNING_KEY
    terms.require_feasible()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the signing key that `dplq keyholder --new-key` made, as --key.")
    key, credentials = read_signing_key(path), None if options.insecure else bundle.credentials()
    if (public := key.public_key().public_bytes_raw()) != read_public_key(bundle.folder / PUBLIC_KEY):
        raise InputError(f"{path} is not the key that this fleet's members know {name} by.")
    log.info("Keyholder %s has the fingerprint %s. Its terms: %s", name, fingerprint(public), terms)
    draw = discrete_gaussian(terms.sigma) if options.seed is None else seeded_noise(terms.sigma, options.seed, name)
    connection = _Connection(lambda: Epoch(name, terms, key, draw), options.cloud(), credentials)
    signalled = uvloop.run(until_signalled(connection.run()))
    return {"rounds": connection.rounds, "finished": not signalled}


class _Connection:
    def __init__(self, new_epoch: Callable[[], Epoch], address: Address, credentials: Credentials | None) -> None:
        self._new_epoch, self._address, self._credentials = new_epoch, address, credentials
        self.rounds, self._welcomed, self._complaint = 0, False, ""

    async def run(self) -> None:
        """Until the cloud ends the run. A refusal is final, unless the keyholder has been welcomed before."""
        while True:
            try:
                return await self._session()
            except PeerError as error:
                problem, lasting = f"it broke the protocol, so the epoch is over: {error}", False
            except grpc.aio.AioRpcError as error:
                problem, lasting = printable(error.details()), error.code() in REFUSALS
                if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    problem = "it is too old for fleets"
                elif error.code() == grpc.StatusCode.UNAVAILABLE and not self._welcomed:
                    fault = await asyncio.to_thread(diagnose, self._address, self._credentials, problem)
                    problem, lasting = fault or (problem, False)
            if lasting and not self._welcomed:
                raise InputError(f"Can't join the cloud at {self._address}: {problem}.")
            if problem != self._complaint:
                log.log(
                    logging.WARNING if self._welcomed else logging.INFO,
                    "No cloud at %s: %s. Trying again.",
                    self._address,
                    problem,
                )
            self._complaint = problem
            await asyncio.sleep(random.uniform(0.1, 0.4) + lasting)

    async def _session(self) -> None:
        async with open_channel(self._address, self._credentials) as channel:
            stream, epoch = ControlStub(channel).Keyholder(), self._new_epoch()

            async def send(message: wire.KeyholderMessage) -> None:
                with contextlib.suppress(asyncio.InvalidStateError):  # the stream has ended, and reading tells how
                    await stream.write(message)

            await send(wire.KeyholderMessage(epoch=epoch.message))
            while (message := await stream.read()) is not grpc.aio.EOF:
                if message is not None and message.HasField("welcome"):
                    self._welcomed, self._complaint = True, ""
                    log.info("Joined the cloud at %s, with a new epoch.", self._address)
                elif message is not None and message.HasField("keys"):
                    await asyncio.to_thread(epoch.register, message.keys.keys)
                elif message is not None and message.HasField("sum_request"):
                    # On a thread, since a large fleet's keys take seconds, and signals must be heard meanwhile.
                    await send(wire.KeyholderMessage(sums=await asyncio.to_thread(epoch.answer, message.sum_request)))
                    epoch.draw_ahead()
                    self.rounds += 1
                else:
                    raise PeerError("a message is not a request for sums")
