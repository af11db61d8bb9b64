"""The keyholder process: it dials the cloud, and begins a new epoch on each stream. It stores nothing."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uvloop

from dplq.algebra.gaussian import discrete_gaussian
from dplq.errors import InputError, PeerError
from dplq.files.bundle import Bundle
from dplq.files.fleet_keys import PUBLIC_KEY, SIGNING_KEY, read_public_key, read_signing_key, read_terms
from dplq.fleet.masks import fingerprint
from dplq.simulated.random_streams import seeded_noise
from dplq.wire import control_pb2 as wire
from dplq.wire.address import Address
from dplq.wire.dialling import Dialler
from dplq.wire.lifetime import until_signalled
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
    cloud, rounds = Dialler(options.cloud(), credentials, "Keyholder"), 0

    async def session() -> None:
        nonlocal rounds
        epoch = Epoch(name, terms, key, draw)
        await cloud.send(wire.KeyholderMessage(epoch=epoch.message))
        # The work is on a thread, since a large fleet's keys take seconds, and signals must be heard meanwhile.
        while message := await cloud.receive():
            if message.HasField("keys"):
                await asyncio.to_thread(epoch.register, message.keys.keys)
            elif message.HasField("sum_request"):
                await cloud.send(wire.KeyholderMessage(sums=await asyncio.to_thread(epoch.answer, message.sum_request)))
                epoch.draw_ahead()
                rounds += 1
            elif not message.HasField("welcome"):
                raise PeerError("a message is not a request for sums")

    signalled = uvloop.run(until_signalled(cloud.run(session)))
    return {"rounds": rounds, "finished": not signalled}
