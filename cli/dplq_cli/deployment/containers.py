"""What the Compose file and the Kubernetes manifests share: who gets a container, its name, and its command."""

import hashlib
import logging
import re

from dplq import limits
from dplq.control.design import Scenario
from dplq.errors import listed
from dplq.files.bundle import Bundle
from dplq.files.disk import read_bytes
from dplq.files.fleet_keys import SIGNING_KEY
from dplq_cli.deployment.bundles import RELAY_SERVICE, SERVICE, Deployment

log = logging.getLogger(__name__)

BUNDLE, STATE, METRICS_PORT, USER = "/run/secrets", "/state", 9464, 10001
AGENT_PROBE = ["sh", "-c", f"find {STATE}/site/lock -mmin -1 | grep -q lock"]
"""An agent is healthy while it keeps touching its lock, with or without a cloud."""


def warn_of_fleet(deployment: Deployment) -> None:
    inside = hosted(deployment)
    if made := [bundle.manifest.site for bundle in deployment.keyholders if bundle in inside]:
        log.warning(
            "The signing keys of %s were made here, so whoever deploys could stand in for them and unmask. For real "
            "homes, each keyholder runs `dplq keyholder --new-key`, and you pass --keyholder-key NAME=request.pem.",
            ", ".join(made),
        )
    if own := [bundle.manifest.site for bundle in deployment.keyholders if bundle not in inside]:
        log.warning("The container files leave out %s, whose keys stay on their own hosts.", ", ".join(own))
    if not (deployment.sites and deployment.sites[0] in inside):
        log.warning("The container files leave out the sites. To try them all on one host, use --pack and a new --out.")


def warn_of_zones(scenario: Scenario) -> None:
    zoned = {agent.site for agent in scenario.agents if agent.timezone and agent.site}
    daily = [agent for agent in scenario.agents if agent.real and agent.schedule and agent.schedule.daily]
    if names := [agent.name for agent in daily if not (agent.timezone or agent.site in zoned)]:
        log.warning(
            "The schedule of %s follows its host's time zone, and a container's is UTC. Set `private.timezone`, such "
            "as Europe/Berlin.",
            listed(names),
        )


def hosted(deployment: Deployment) -> list[Bundle]:
    """Beside the cloud and the page. Not a keyholder that has its key to itself, nor many members."""
    many = deployment.keyholders and len(deployment.sites) > limits.LOCAL_SITES
    return [
        *filter(None, [deployment.relay]),
        *(bundle for bundle in deployment.keyholders if (bundle.folder / SIGNING_KEY).exists()),
        *(() if many else deployment.sites),
    ]


def password_variables(bundle: Bundle) -> list[str]:
    """Those that a site's MQTT plants read. Only their names go into a file."""
    text = read_bytes(bundle.folder / "scenario.yaml").decode(errors="replace")
    named = re.findall(r"password_env: *([A-Za-z_]\w*)", text)
    return sorted({*named, *(["DPLQ_MQTT_PASSWORD"] if text.count("username:") > len(named) else [])})


def has_state(bundle: Bundle, deployment: Deployment) -> bool:
    """A site has its ledger, and a fleet's cloud its dispatches."""
    return bundle.manifest.role == "site" or (bundle.manifest.role == "cloud" and deployment.relay is not None)


def arguments(bundle: Bundle, deployment: Deployment, mounted: str = BUNDLE) -> list[str]:
    role, metrics = bundle.manifest.role, ["--metrics", f"0.0.0.0:{METRICS_PORT}"]
    state = ["--state", f"{STATE}/{role}"] if has_state(bundle, deployment) else []
    if role == "site":
        return ["agent", mounted, "--cloud", RELAY_SERVICE if deployment.relay else SERVICE, *state]
    if role == "cloud":
        return ["cloud", mounted, *metrics, *state]
    return [role, mounted, "--cloud", SERVICE, *(metrics if role == "relay" else ())]


def name_of(bundle: Bundle) -> str:
    """A DNS label. A site's name that is not one gets a digest, which keeps it distinct."""
    site, role = bundle.manifest.site, bundle.manifest.role
    if not site:
        return {"operator": "page", "relay": RELAY_SERVICE}.get(role, SERVICE)
    if re.fullmatch("[a-z0-9-]{0,29}[a-z0-9]", site):
        return f"{role}-{site}"
    return (
        f"{role}-{'-'.join(re.findall('[a-z0-9]+', site.lower()))[:23]}-{hashlib.sha256(site.encode()).hexdigest()[:6]}"
    )


def files_of(bundle: Bundle) -> dict[str, bytes]:
    """Those whose names a secret can have, which leaves out an editor's backups."""
    paths = (path for path in sorted(bundle.folder.iterdir()) if re.fullmatch(r"\w[\w.-]*", path.name, re.ASCII))
    return {path.name: read_bytes(path) for path in paths if path.is_file()}
