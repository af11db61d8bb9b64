"""Splits a scenario into one bundle for each party."""

import hashlib
import ipaddress
import json
import logging
import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dplq import limits
from dplq.control.design import Scenario
from dplq.errors import InputError
from dplq.files.bundle import MANIFEST, Bundle, Manifest, Role
from dplq.files.disk import accessing, keep_from_git, make_folder, read_bytes, require_version, write_atomically
from dplq.files.fleet_keys import KEYHOLDERS, TERMS, encoded_keyholders, encoded_terms
from dplq.files.scenario.writer import scenario_files
from dplq.fleet.design import check_design
from dplq.fleet.terms import Terms
from dplq.problem.member_sites import MemberSites, member_part
from dplq.problem.sites import count_sites, sites
from dplq.wire.address import DEFAULT_PORT, Address
from dplq_agent.privacy.release import require_releasable
from dplq_cli.deployment.authority import Authority
from dplq_cli.deployment.keyholders import given_keys, public_keys

log = logging.getLogger(__name__)

VERSION = 1
SERVICE = "cloud"
"""The cloud's name under Compose and Kubernetes, which its certificate has if the authority allows."""

_RECORD = "deployment.json"
_LOCAL = ["127.0.0.1", "localhost"]


@dataclass(frozen=True)
class Deployment:
    folder: Path
    hosts: list[str]
    cloud: Bundle
    operator: Bundle
    sites: list[Bundle]
    keyholders: list[Bundle]


def write_bundles(
    scenario: Scenario,
    folder: Path,
    cloud_hosts: Sequence[str] = (),
    own_authority: tuple[Path | None, Path | None] = (None, None),
    owner: int | None = None,
    keyholder_keys: Sequence[str] = (),
) -> Deployment:
    """Run again, this keeps the deployment's id, its keys, and the names that its cloud had."""
    parts, names = _parts(scenario), scenario.fleet.keyholders if scenario.fleet else ()
    keys = given_keys(keyholder_keys, names)
    if owner is not None and not hasattr(os, "chown"):
        raise InputError("--owner needs Linux or macOS. Containers on Windows can read the bundles without it.")
    new = not (folder / _RECORD).exists()
    identifier, hosts, port = (secrets.token_hex(8), [], DEFAULT_PORT) if new else _recorded(folder / _RECORD)
    given = [_address(text, port) for text in cloud_hosts]
    port = given[0].port if given else port
    keep_from_git(
        make_folder(folder), "/authority/", "/agents/", "/cloud/", "/keyholders/", "/operator/", "/kubernetes.yaml"
    )
    authority = Authority.open(folder / "authority", identifier, own_authority, new=new)
    hosts = _vouched(authority, [*(address.host for address in given), *hosts] or _LOCAL)
    record = {"version": VERSION, "deployment": identifier, "hosts": hosts, "port": port}
    write_atomically(folder / _RECORD, json.dumps(record, indent=1).encode())

    of_fleet: dict[Role, dict[str, bytes]] = {}
    if scenario.fleet:
        of_fleet["site"] = of_fleet["cloud"] = {
            KEYHOLDERS: encoded_keyholders(public_keys(folder / "keyholders", names, keys))
        }
        of_fleet["keyholder"] = {TERMS: encoded_terms(Terms.of(scenario.fleet, scenario.period))}

    def write(place: Path, manifest: Manifest, files: dict[str, bytes]) -> Bundle:
        authority.equip(make_folder(place, private=True), manifest.identity, hosts if manifest.role == "cloud" else ())
        for name, data in ({MANIFEST: manifest.encoded()} | of_fleet.get(manifest.role, {})).items():
            write_atomically(place / name, data, private=True)
        if files:
            _write_scenario(place, files)
        if owner is not None:
            with accessing(place, "give away"):
                for path in (place, *place.iterdir()):
                    os.chown(path, owner, owner)
        return Bundle(place, manifest)

    cloud, agents = Manifest("cloud", identifier, hosts[0], port), make_folder(folder / "agents")
    if former := sorted(path.name for path in agents.iterdir() if path.name not in parts):
        log.warning("%s also has %s, no longer in the scenario. The cloud will refuse them.", agents, ", ".join(former))
    return Deployment(
        folder,
        hosts,
        write(folder / "cloud", cloud, scenario_files(scenario, private=False)),
        write(folder / "operator", replace(cloud, role="operator"), {}),
        [write(agents / name, replace(cloud, role="site", site=name), files) for name, files in parts.items()],
        [write(folder / "keyholders" / name, replace(cloud, role="keyholder", site=name), {}) for name in names],
    )


def _parts(scenario: Scenario) -> dict[str, dict[str, bytes]]:
    """The files of each site's own scenario."""
    if scenario.fleet:
        check_design(scenario)
        if (count := count_sites(scenario)) > limits.SITES:
            log.warning("Writing a bundle for each of %s sites, which takes a while. --pack makes a few.", f"{count:,}")
        own = ((name, member_part(scenario, name, groups)) for name, groups in MemberSites(scenario).items())
    else:
        require_releasable(scenario)
        own = ((site.name, site.part_of(scenario)) for site in sites(scenario))
    return {name: scenario_files(part, private=True) for name, part in own}


def _vouched(authority: Authority, hosts: list[str]) -> list[str]:
    """The names for the cloud's certificate."""
    if authority.vouches_for(names := list(dict.fromkeys([*hosts, SERVICE]))):
        return names
    names.remove(SERVICE)
    if not (names and authority.vouches_for(names)):
        raise InputError(
            f"With certificates from this authority, no site could connect to {', '.join(hosts)}. Its name "
            "constraints must allow each --cloud-host."
        )
    log.warning("The authority's name constraints forbid the name `cloud`, so the container files won't connect.")
    return names


def _write_scenario(place: Path, files: dict[str, bytes]) -> None:
    """Its first line has a digest of the rest, by which an owner's edits are noticed and kept."""

    def stamped(text: bytes) -> bytes:
        return (
            f"# `dplq deploy` renews this file until you edit it. {hashlib.sha256(text).hexdigest()[:8]}\n".encode()
            + text
        )

    path = place / "scenario.yaml"
    if path.exists() and (present := read_bytes(path)) != stamped(present.partition(b"\n")[2]):
        log.warning("%s has been edited, and is left as it is. Remove it to get the scenario's version.", path)
        return
    for earlier in (*place.glob("values-[0-9]*.npy"), *place.glob("plant-[0-9]*.py")):
        if earlier.name not in files:
            earlier.unlink()
    for name, data in files.items():
        write_atomically(place / name, stamped(data) if name == path.name else data, private=True)


def _address(text: str, port: int) -> Address:
    try:
        address = Address(str(ipaddress.ip_address(text)), port)
    except ValueError:
        address = Address.parse(text, "--cloud-host", port)
    if address.host in ("0.0.0.0", "::") or not address.port:
        raise InputError(f"--cloud-host must be a name or address that sites can dial, not {text!r}.")
    return address


def _recorded(path: Path) -> tuple[str, list[str], int]:
    data = read_bytes(path)
    try:
        record = json.loads(data)
        version, found = (record["version"], (str(record["deployment"]), list(record["hosts"]), int(record["port"])))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it: sites find their state by the id in it.") from None
    require_version(path, version, VERSION)
    return found
