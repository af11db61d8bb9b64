"""The results of the commands that run, deploy and watch."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dplq.files.bundle import KEY
from dplq.files.fleet_keys import SIGNING_KEY
from dplq.study.analysis import analyze
from dplq.study.costs import left_out
from dplq_cli.summaries.analysis import comparison, privacy_table, sources_table
from dplq_cli.summaries.blocks import Block, Table, counted, figure, printable
from dplq_cli.summaries.findings import findings
from dplq_cli.summaries.fleet import dispatch_table, of_fleet_ledger

if TYPE_CHECKING:
    from dplq import Scenario
    from dplq_cli.deployment.bundles import Deployment


def of_run(scenario: "Scenario", source: str, out: Path | None, result: dict[str, Any]) -> Iterator[Block]:
    yield privacy_table(scenario)
    rows = [
        ("average cost", figure(result["cost"])),
        ("posterior MSE", figure(result["mse_posterior"])),
        ("reports missed", f"{result['missed']:,}"),
        ("ticks a second", figure(result["ticks_per_second"], 3)),
        ("noise", "OpenDP" if result["private"] else "seeded: NOT private"),
    ]
    yield Table(f"{result['ticks']:,} ticks; agents: {result['agents']:,}; sites: {result['sites']:,}", ["", ""], rows)
    analysis = analyze(scenario)
    yield replace(comparison(analysis), title="The long-run cost, worked out exactly")
    missing = left_out(scenario)
    also = ", and perhaps many times over by what those figures leave out." if missing else "."
    yield f"One run's average differs from that by chance and by its start{also}"
    yield from missing
    yield findings(analysis, result["sites"])
    name, records = shlex.quote(source), f" --records {shlex.quote(str(out))}" if out else ""
    yield f"Next: `dplq run {name} --web 8750` to watch it live, or `dplq report {name}{records}` for plots."


def of_deployment(scenario: "Scenario", deployment: "Deployment", written: Sequence[Path]) -> Iterator[Block]:
    yield from sources_table(scenario)
    cloud, sites = deployment.cloud.folder, [bundle.folder for bundle in deployment.sites]
    how = (
        f"({len(sites):,}): dplq agent {sites[0]}"
        if sites
        else f"who signs up: dplq enrol SCENARIO SITE --out {deployment.folder}"
    )
    rows = [
        (str(cloud), f"for the cloud: dplq cloud {cloud}"),
        (str(deployment.folder / "agents" / "SITE"), f"for each site's owner {how}"),
        *(_keyholder_row(bundle.folder) for bundle in deployment.keyholders),
        *(
            (str(bundle.folder), f"for {whom}: dplq {command} {bundle.folder}{more}")
            for bundle, whom, command, more in (
                (deployment.relay, "each relay", "relay", ""),
                (deployment.dispatcher, "whoever sets the targets", "dispatch", " --list"),
            )
            if bundle
        ),
        (str(deployment.operator.folder), f"for the operator: dplq status {deployment.operator.folder}"),
        (str(deployment.folder / "authority"), "stays here: it issues the certificates"),
        *(
            (str(path), "runs them in containers" if deployment.keyholders else "runs them all in containers")
            for path in written
        ),
    ]
    yield Table(f"Deployment {deployment.cloud.manifest.deployment}", ["", ""], rows)
    yield f"The cloud's certificate is for {', '.join(deployment.hosts)}; its port is {deployment.cloud.manifest.port}."
    if len(written) > 1:
        yield f"Its Kubernetes namespace is {deployment.namespace}."


def _keyholder_row(folder: Path) -> tuple[str, str]:
    if not (folder / KEY).exists():
        return str(folder), "for that keyholder, to copy into the folder that has its keys"
    key = "" if (folder / SIGNING_KEY).exists() else f" --key {SIGNING_KEY}"
    return str(folder), f"for that keyholder: dplq keyholder {folder}{key}"


def of_status(status: dict[str, Any]) -> Iterator[Block]:
    sites = sorted(status["sites"], key=lambda site: _state(site) == "controlled")  # trouble first
    sites = status["sites"] if status.get("fleet") else sites  # its cloud has put them in order
    rows = [
        (
            counted(printable(site["name"]), site["agents"]),
            _state(site),
            f"{1000 * site['lateness']:.1f} ms" if site["connected"] else "",
            f"{site['missed']:,}",
            *((figure(site[key], 4) if site[key] else "") for key in ("epsilon", "delta")),
            printable(site["address"]),
        )
        for site in sites
    ]
    state = f"Tick {status['tick']:,}" if status["ticking"] else "Waiting to start"
    title = f"{state} ({status['clock']}): {sum(site['connected'] for site in sites)} of {len(sites)} sites connected"
    if fleet := status.get("fleet"):
        title = f"{state} ({status['clock']}): {fleet['present']:,} of {fleet['enrolled']:,} members present"
        keyholders = [
            (printable(name), "AWAY" if name in fleet["keyholders_away"] else "connected")
            for name in fleet["keyholders"]
        ]
        yield Table(f"Keyholders; rounds without a sum: {fleet['rounds_without_sum']:,}", ["", ""], keyholders)
        if fleet["dispatches"]:
            yield dispatch_table(fleet["dispatches"])
        relays = [
            (
                printable(one["name"]),
                f"{one['sites']:,}",
                f"{1000 * one['lateness']:.1f} ms",
                printable(one["address"]),
            )
            for one in fleet["relays"]
        ]
        if relays:
            yield Table(f"Relays: {len(relays):,}", ["relay", "sites", "lateness", "address"], relays)
    yield Table(title, ["site", "state", "lateness", "missed", "ε", "δ", "address"], rows)
    causes = [(site["name"], cause) for site in sites if (cause := site["alarm"] or site["left_out"])]
    if causes:
        yield Table("Why", ["", ""], [(printable(name), printable(cause)) for name, cause in causes])
    if not fleet:
        yield "ε and δ are each site's own word. The cloud can't check them."
    elif sum(site["agents"] for site in sites) < fleet["enrolled"]:
        yield "Only some sites are listed, those in trouble first."


def _state(site: dict[str, Any]) -> str:
    if not site["connected"]:
        return "AWAY"
    if site["alarm"]:
        return "ALARM"
    if site["left_out"]:
        return "LEFT OUT"
    return "controlled" if site["controlled"] else "connected"


def of_ledger(ledger: dict[str, Any]) -> Iterator[Block]:
    rows, spent = [], dict[tuple[str, str], tuple[float, float]]()
    for entry in (entry for entry in ledger["releases"] if "reports" not in entry):
        key, epsilon, delta = ((entry["group"], entry["what"]), entry["privacy"]["epsilon"], entry["privacy"]["delta"])
        before = spent.get(key, (0, 0))
        spent[key] = total = before[0] + epsilon, before[1] + delta
        guarantees = f"{epsilon:.4g}, {delta:g}", f"{total[0]:.4g}, {total[1]:g}"
        rows.append((entry["time"], str(entry["tick"]), counted(key[0], entry["count"]), key[1], *guarantees))
    if rows:
        yield Table(
            f"Releases of site {ledger['site']}", ["time", "from tick", "agents", "what", "ε, δ", "in all"], rows
        )
    if "fleet" in ledger:
        yield from of_fleet_ledger(ledger)
    if ledger["seeded"]:
        yield "This state was made with --seed: none of these releases was private."
