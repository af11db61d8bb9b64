"""The commands that steer a running fleet, and mind who is in it."""

from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dplq_cli import options
from dplq_cli.options import AuthorityCert, AuthorityKey, BundleArgument, Cloud, Insecure, Json, Owner, ScenarioArgument


def dispatch(
    folder: BundleArgument,
    total: Annotated[str | None, Argument(metavar="TOTAL", help="A total that has a weight.")] = None,
    value: Annotated[float | None, Argument(metavar="VALUE", help="For all members together.")] = None,
    seconds: Annotated[float | None, Option("--for", metavar="SECONDS", help="How long it lasts.")] = None,
    at_most: Annotated[bool, Option("--at-most", help="The value is a cap, and not a target.")] = False,
    delay: Annotated[float | None, Option("--in", metavar="SECONDS", help="Start this much later.")] = None,
    at: Annotated[str | None, Option(metavar="TIME", help="Start then, as in 2027-01-15T18:00+01:00.")] = None,
    listing: Annotated[bool, Option("--list", help="Show what was asked, and what was delivered.")] = False,
    cancel: Annotated[int | None, Option(min=1, metavar="ID", help="End this dispatch now.")] = None,
    cloud: Cloud = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Give a running fleet a target or a cap. Needs the dispatcher's bundle."""
    from dplq.errors import InputError
    from dplq.wire.dispatcher import Dispatcher
    from dplq_cli import terminal
    from dplq_cli.summaries.fleet import dispatch_table

    adding = at_most or any(given is not None for given in (total, value, seconds, delay, at))
    if adding + listing + (cancel is not None) != 1:
        raise InputError("Give one of these: TOTAL VALUE --for SECONDS, or --list, or --cancel ID.")
    dispatcher = Dispatcher(folder, cloud, insecure=insecure)
    if listing:
        shown = [asdict(each) for each in dispatcher.list()]
        terminal.present({"dispatches": shown}, [dispatch_table(shown) if shown else "There is no dispatch."], as_json)
        return
    if cancel is not None:
        changed = dispatcher.cancel(cancel)
    elif total is None or value is None:
        raise InputError("A dispatch needs a TOTAL and its VALUE, as in `power 6000 --for 3600`.")
    elif seconds is None:
        raise InputError("A dispatch needs an end. Add --for SECONDS.")
    elif at is not None and delay is not None:
        raise InputError("Give --at or --in, not both.")
    elif not seconds > 0 or not (delay or 0) >= 0:
        raise InputError("--for must be above 0 seconds, and --in at least 0.")
    else:
        changed = dispatcher.add(total, value, seconds, at_most=at_most, start=_moment(at) if at else delay or 0)
    terminal.present(asdict(changed), [dispatch_table([asdict(changed)])], as_json)


def _moment(text: str) -> datetime:
    from dplq.errors import InputError

    try:
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        raise InputError(f"--at must be a date and a time, as in 2027-01-15T18:00, not {text!r}.") from None


def enrol(
    source: ScenarioArgument,
    site: Annotated[str, Argument(metavar="SITE", help="One of the scenario's sites, such as home-17.")],
    out: Annotated[Path, Option(metavar="DIR", help="The deployment.")],
    request: Annotated[Path | None, Option(metavar="FILE", help="The owner's request.pem. Else a key is made.")] = None,
    owner: Owner = None,
    authority_cert: AuthorityCert = None,
    authority_key: AuthorityKey = None,
    as_json: Json = False,
) -> None:
    """Write the bundle of one site of a deployed fleet. Run again, it renews that."""
    from dplq_cli.deployment.enrolment import enrol_site

    bundle = enrol_site(options.load(source), site, out, request, (authority_cert, authority_key), owner)
    if as_json:
        options.print_json({"site": site, "bundle": str(bundle.folder)})
    else:
        print(f"Give the files in {bundle.folder} to the owner of {site}. They can join at once.")
        print("To renew a bundle, give them only tls.crt. The other files would overwrite their own limits and plant.")


def revoke(
    site: Annotated[str, Argument(metavar="SITE")],
    out: Annotated[Path, Option(metavar="DIR", help="The deployment.")],
    undo: Annotated[bool, Option("--undo", help="Let the site in again.")] = False,
) -> None:
    """Shut one site out of a fleet, whatever certificate it has."""
    from dplq.files.members import MEMBERS
    from dplq_cli.deployment.enrolment import revoke_site

    revoke_site(site, out, undo=undo)
    outcome = "may join again" if undo else "is shut out"
    print(f"{site} {outcome} as soon as the cloud's bundle has {out / 'cloud' / MEMBERS}. The cloud needs no restart.")


def terms(folder: BundleArgument, as_json: Json = False) -> None:
    """Show what a fleet's member agrees to, and whom it trusts. It sends nothing."""
    from dplq.errors import InputError
    from dplq.files.bundle import Bundle
    from dplq.files.fleet_keys import read_keyholders
    from dplq.fleet.masks import fingerprint
    from dplq.fleet.terms import Terms
    from dplq_cli import terminal
    from dplq_cli.summaries.terms import of_terms

    scenario = (bundle := Bundle.open(folder, "site")).scenario()
    if scenario.fleet is None:
        raise InputError(f"Site {bundle.manifest.site} is in no fleet. Its guarantee is the `privacy` in its scenario.")
    agreed, keys = Terms.of(scenario.fleet, scenario.period), read_keyholders(folder, scenario.fleet.keyholders)
    fingerprints = {name: fingerprint(key) for name, key in keys.items()}
    result = {"site": bundle.manifest.site, "terms": asdict(agreed), "keyholders": fingerprints}
    terminal.present(result, of_terms(scenario, agreed, fingerprints), as_json)
