"""The commands that run, deploy and watch the networked loop."""

import logging
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from dplq_cli import options
from dplq_cli.options import (
    AuthorityCert,
    AuthorityKey,
    BundleArgument,
    Clock,
    ClockOption,
    Cloud,
    Insecure,
    InsecureSeed,
    Json,
    LogFormat,
    Logs,
    Out,
    Owner,
    Record,
    ScenarioArgument,
    State,
    TrueValues,
    Web,
)
from dplq_cli.process import FAILED

log = logging.getLogger(__name__)

_WATCHED_SECONDS = 0.1  # a lockstep tick lasts this long while there is a page, so that the eye can follow


def run(
    source: ScenarioArgument = "ten-area",
    ticks: Annotated[
        int | None, Option(min=1, help="By default 1000, all of a fleet's series, or with --web until Ctrl-C.")
    ] = None,
    clock: ClockOption = Clock.lockstep,
    web: Web = None,
    seed: InsecureSeed = None,
    out: Out = None,
    record: Record = None,
    true_values: TrueValues = False,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Run the cloud and every site as separate processes on this host."""
    options.require_services("run")
    from dplq.study.fleet.simulation import usual_ticks
    from dplq_cli import terminal
    from dplq_cli.local.launcher import Experiment, launch
    from dplq_cli.summaries.fleet import of_fleet_run
    from dplq_cli.summaries.operations import of_run

    scenario = options.load(source)
    options.warn_of(seed=seed, insecure=insecure)
    experiment = Experiment(
        ticks=ticks or (None if web else usual_ticks(scenario) if scenario.fleet else 1000),
        realtime=clock == Clock.realtime,
        seed=seed,
        out=str(out) if out else None,
        insecure=insecure,
        record=options.recorded_names(record, out),
        true_values=true_values,
        pace=min(scenario.period, _WATCHED_SECONDS) if web else 0,
    )
    with ExitStack() as stack:
        page = None
        if web:
            from dplq_cli.live.pages import BothSides
            from dplq_cli.live.server import web_address

            stack.enter_context((page := BothSides()).serving(web_address(web)))
        reach = stack.enter_context(terminal.progress(f"Running {scenario.name}", experiment.ticks))
        result = launch(scenario, experiment, reach, page)
    terminal.present(result, (of_fleet_run if scenario.fleet else of_run)(scenario, source, out, result), as_json)
    if result.get("interrupted"):
        raise KeyboardInterrupt


def deploy(
    source: ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write. Keys already there are kept.")],
    cloud_host: Annotated[
        list[str] | None, Option(metavar="HOST[:PORT]", help="A name or address of the cloud. Repeatable.")
    ] = None,
    relay_host: Annotated[
        list[str] | None, Option(metavar="HOST[:PORT]", help="What a fleet's sites dial, if not the cloud. Repeatable.")
    ] = None,
    kubernetes: Annotated[bool, Option("--kubernetes", help="Also write Kubernetes manifests.")] = False,
    image: Annotated[str, Option(help="The image that Compose and Kubernetes files name.")] = "dplq:local",
    owner: Owner = None,
    authority_cert: AuthorityCert = None,
    authority_key: AuthorityKey = None,
    keyholder_key: Annotated[
        list[str] | None, Option(metavar="NAME=FILE", help="A keyholder's request.pem. Repeatable.")
    ] = None,
    pack: Annotated[
        bool, Option("--pack", help="Put a fleet's simulated members in a few sites, to try it on one host.")
    ] = False,
    sign_up: Annotated[
        bool, Option("--sign-up", help="Leave a fleet's sites to `dplq enrol`, as is done above 1,000.")
    ] = False,
) -> None:
    """Split a scenario into a bundle for each party, with certificates and a Compose file."""
    from dplq.problem.member_sites import packed
    from dplq_cli import terminal
    from dplq_cli.deployment.bundles import write_bundles
    from dplq_cli.deployment.compose import write_compose
    from dplq_cli.deployment.containers import warn_of_fleet, warn_of_zones
    from dplq_cli.deployment.kubernetes import write_kubernetes
    from dplq_cli.summaries.operations import of_deployment

    scenario = options.load(source)
    scenario = packed(scenario) if pack and scenario.fleet else scenario
    deployment = write_bundles(
        scenario,
        out,
        cloud_host or [],
        (authority_cert, authority_key),
        owner,
        keyholder_key or [],
        relay_host or [],
        sign_up,
    )
    warn_of_fleet(deployment)
    warn_of_zones(scenario)
    written = [write_compose(deployment, image)]
    if kubernetes or (out / "kubernetes.yaml").exists():
        written.append(write_kubernetes(deployment, image))
    terminal.show(of_deployment(scenario, deployment, written))


def cloud(
    folder: BundleArgument,
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="By default 0.0.0.0 and the bundle's port.")] = None,
    ticks: Annotated[int | None, Option(min=1, help="End the run, and its agents, after this many ticks.")] = None,
    clock: ClockOption = Clock.realtime,
    patience: Annotated[float, Option(help="Seconds to wait for sites: to start, and in lockstep each tick.")] = 30,
    out: Out = None,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="For a fleet's dispatches. By default under ~/.local/state/dplq.")
    ] = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Or `off`. By default 127.0.0.1:9464.")] = None,
    insecure: Insecure = False,
    log_format: Logs = LogFormat.plain,
    as_json: Json = False,
) -> None:
    """Serve the sites: filter their reports, and return each its own inputs."""
    options.require_services("cloud")
    options.service_logs(log_format)
    from dplq.errors import InputError
    from dplq.files.bundle import Bundle
    from dplq.wire.address import Address
    from dplq_cloud.service import DEFAULT_METRICS, CloudOptions, run_cloud

    if not 0 < patience < math.inf:
        raise InputError(f"--patience must be a number of seconds above 0, not {patience:g}.")
    bundle = Bundle.open(folder, "cloud")
    options.warn_of(insecure=insecure)
    address = Address.parse(listen or "0.0.0.0", "--listen", bundle.manifest.port)
    exposed = None if metrics == "off" else Address.parse(metrics, "--metrics", 9464) if metrics else DEFAULT_METRICS
    settings = CloudOptions(address, clock == Clock.realtime, patience, ticks, out, insecure, exposed, state=state)
    result = run_cloud(bundle, settings)
    log.info("Stopped after %d ticks, with %d reports missed.", result["ticks"], result["missed"])
    if as_json:
        options.print_json(result)


def agent(
    folder: BundleArgument,
    cloud: Cloud = None,
    state: State = None,
    new_key: Annotated[
        bool, Option("--new-key", help="Make a key in the folder BUNDLE, and a request to join a fleet, and exit.")
    ] = False,
    new_release: Annotated[
        bool, Option("--new-release", help="Go on with a changed reference or privacy setting.")
    ] = False,
    seed: InsecureSeed = None,
    out: Out = None,
    record: Record = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics.")] = None,
    true_values: TrueValues = False,
    web: Web = None,
    insecure: Insecure = False,
    log_format: Logs = LogFormat.plain,
    as_json: Json = False,
) -> None:
    """Run one site: release its noisy outputs, and apply the inputs that come back."""
    if new_key:
        from dplq_cli.deployment.requests import new_request

        request = new_request(folder)
        if as_json:
            options.print_json({"request": str(request)})
        else:
            print(f"Give {request} to whoever enrols you. Copy the files that come back into {folder}.")
        return
    options.require_services("agent")
    options.service_logs(log_format)
    from dplq.files.bundle import Bundle
    from dplq.wire.address import Address, cloud_address
    from dplq_agent.service import AgentOptions, run_agent

    bundle = Bundle.open(folder, "site")
    options.warn_of(seed=seed, insecure=insecure)
    address = cloud_address(bundle.manifest, cloud)
    exposed = Address.parse(metrics, "--metrics", 9465) if metrics else None
    named = options.recorded_names(record, out)
    with ExitStack() as stack:
        show = None
        if web:
            from dplq_cli.live.pages import serving_owner
            from dplq_cli.live.server import web_address

            show = stack.enter_context(serving_owner(web_address(web)))
        settings = AgentOptions(
            lambda: address, state, seed, out, insecure, new_release, exposed, named, true_values, show
        )
        result = run_agent(bundle, options.noted(bundle.scenario()), settings)
    log.info("Stopped after %d ticks, %d of them on the fallback law.", result["ticks"], result["fallback_ticks"])
    if as_json:
        options.print_json(result)


def keyholder(
    folder: Annotated[Path, Argument(metavar="BUNDLE", help="Its bundle, or with --new-key any folder.")] = Path(),
    cloud: Cloud = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="The signing key, if it is not in the bundle.")] = None,
    new_key: Annotated[bool, Option("--new-key", help="Make its keys and a request, and exit.")] = False,
    insecure: Insecure = False,
    log_format: Logs = LogFormat.plain,
    as_json: Json = False,
) -> None:
    """Hold a fleet's masks, and add the noise to each sum of them."""
    from dplq.files.bundle import Bundle
    from dplq.files.fleet_keys import PUBLIC_KEY, new_signing_key
    from dplq.fleet.masks import fingerprint
    from dplq.wire.address import cloud_address

    if new_key:
        from dplq_cli.deployment.requests import new_request, require_no_key

        require_no_key(folder)
        made = fingerprint(new_signing_key(folder))
        request = new_request(folder, (folder / PUBLIC_KEY).read_bytes())
        if as_json:
            options.print_json({"fingerprint": made, "request": str(request)})
        else:
            print(f"Give {request} to whoever deploys. Copy the files that come back into {folder}.")
            print(f"Publish its fingerprint, for the members to check: {made}")
        return
    options.require_services("keyholder")
    options.service_logs(log_format)
    from dplq_keyholder.service import KeyholderOptions, run_keyholder

    bundle = Bundle.open(folder, "keyholder")
    options.warn_of(insecure=insecure)
    address = cloud_address(bundle.manifest, cloud)
    result = run_keyholder(bundle, KeyholderOptions(lambda: address, key, insecure))
    log.info("Stopped after %d rounds.", result["rounds"])
    if as_json:
        options.print_json(result)


def relay(
    folder: BundleArgument,
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="By default 0.0.0.0 and the bundle's port.")] = None,
    cloud: Cloud = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics and probes.")] = None,
    insecure: Insecure = False,
    log_format: Logs = LogFormat.plain,
    as_json: Json = False,
) -> None:
    """Hold the streams of a fleet's sites for the cloud. Run as many as you need."""
    options.require_services("relay")
    options.service_logs(log_format)
    from dplq.files.bundle import Bundle
    from dplq.wire.address import Address, cloud_address
    from dplq_cloud.relay import RelayOptions, run_relay

    bundle = Bundle.open(folder, "relay")
    options.warn_of(insecure=insecure)
    address = Address.parse(listen or "0.0.0.0", "--listen", bundle.manifest.listen or bundle.manifest.port)
    exposed = Address.parse(metrics, "--metrics", 9464) if metrics else None
    result = run_relay(bundle, RelayOptions(address, cloud_address(bundle.manifest, cloud), insecure, exposed))
    log.info("Stopped after %d rounds.", result["rounds"])
    if as_json:
        options.print_json(result)


def status(
    folder: BundleArgument,
    cloud: Cloud = None,
    watch: Annotated[bool, Option("--watch", help="Refresh every second, until interrupted.")] = False,
    web: Web = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Show the tick, and each site's state, lateness, alarm and ε. Needs the operator's bundle."""
    from dplq.files.bundle import Bundle
    from dplq_cli import terminal
    from dplq_cli.queries import Queries
    from dplq_cli.summaries.operations import of_status

    queries = Queries(Bundle.open(folder, "operator"), cloud, insecure=insecure)
    if web:
        from dplq_cli.live.pages import serve_status
        from dplq_cli.live.server import web_address

        options.service_logs(LogFormat.plain)
        serve_status(web_address(web), queries.address, queries.credentials)
    elif watch:
        terminal.watch(queries.status, of_status, as_json)
    else:
        terminal.present(reply := queries.status(), of_status(reply), as_json)


def health(
    folder: BundleArgument,
    cloud: Cloud = None,
    loop: Annotated[bool, Option("--loop", help="Ask whether the loop is ticking instead.")] = False,
    plants: Annotated[bool, Option("--plants", help="Ask whether it is ticking with no alarm.")] = False,
    insecure: Insecure = False,
) -> None:
    """Exit with 0 if the cloud accepts joins. Any bundle will do; the cloud's own asks this host."""
    from dplq.files.bundle import Bundle
    from dplq.wire.transport import JOINS_SERVICE, LOOP_SERVICE, PLANTS_SERVICE
    from dplq_cli.queries import Queries

    service = PLANTS_SERVICE if plants else LOOP_SERVICE if loop else JOINS_SERVICE
    serving = Queries(
        Bundle.open(folder, "cloud", "site", "operator", "keyholder", "relay", "dispatcher"), cloud, insecure=insecure
    ).healthy(service)
    print("serving" if serving else "not serving")
    if not serving:
        raise Exit(FAILED)


def ledger(folder: BundleArgument, state: State = None, as_json: Json = False) -> None:
    """Show what a site has released, and at which ε and δ."""
    options.require_services("ledger")
    from dplq.files.bundle import Bundle
    from dplq_agent.privacy.fleet_ledger import spent
    from dplq_agent.state.store import default_folder, read_state
    from dplq_cli import terminal
    from dplq_cli.summaries.operations import of_ledger

    manifest = Bundle.open(folder, "site").manifest
    saved = read_state(state or default_folder(manifest))
    saved.require_site(manifest.site)
    result = {"site": saved.site, "seeded": saved.seeded, "ticks_reserved": saved.reserved, "releases": saved.ledger}
    result |= {"fleet": in_all} if (in_all := spent(saved.ledger)) else {}
    terminal.present(result, of_ledger(result), as_json)


def set_reference(
    folder: BundleArgument,
    name: Annotated[str, Argument(metavar="AGENT", help="One agent of the site, or a whole entry.")],
    values: Annotated[list[float], Argument(metavar="VALUE...", help="One for each state, or one for all.")],
    state: State = None,
) -> None:
    """Change a set point, with no restart and no release. Run it on the site's host. Needs local feedback."""
    options.require_services("set-reference")
    from dplq.files.bundle import Bundle
    from dplq_agent.state.requests import leave_request, wait_until_taken
    from dplq_agent.state.set_points import checked_reference
    from dplq_agent.state.store import STATE, default_folder, read_state

    bundle = Bundle.open(folder, "site")
    scenario = bundle.scenario()
    reference = checked_reference(scenario, name, values)
    if state is None:
        state, seeded = (default_folder(bundle.manifest, seeded=seeded) for seeded in (False, True))
        state = seeded if (seeded / STATE).exists() and not (state / STATE).exists() else state
    read_state(state).require_site(bundle.manifest.site)
    request = leave_request(state, name, reference.tolist())
    until = ", until its next scheduled change" if scenario.find_states(name)[0].schedule else ""
    if wait_until_taken(request, min(2 * scenario.period + 1, 3)):
        print(f"{name} has its new set point{until}.")
    else:
        print(f"Saved. {name} takes the new set point at its site's next tick, and keeps it{until or ' from then on'}.")
