"""A deployment as a Compose file, which a Swarm also takes, and as Kubernetes manifests."""

import base64
import hashlib
import logging
import os
import re
from pathlib import Path
from typing import Any

from dplq import limits
from dplq.files.bundle import Bundle
from dplq.files.disk import read_bytes, write_atomically
from dplq.files.fleet_keys import SIGNING_KEY
from dplq.files.scenario.writer import to_yaml
from dplq_cli.deployment.bundles import SERVICE, Deployment

log = logging.getLogger(__name__)

_BUNDLE, _STATE, _METRICS_PORT, _USER = "/run/secrets", "/state", 9464, 10001
_WEB_PORT = "${DPLQ_WEB_PORT:-8750}"
_SWARM_SECRET_BYTES, _KUBERNETES_SECRET_BYTES = 500_000, 2**20
_ANNOTATED_BYTES = 190_000  # kubectl copies a Secret, in base64, into an annotation of at most 256 KiB
_COMPOSE_HEADER = """\
# Written by `dplq deploy`, and written again on each run of it.
#   One host:  docker compose up, and see http://localhost:8750
#   A Swarm:   docker stack deploy --compose-file compose.yaml NAME
# Compose mounts secrets as they are on disk, so the containers run as the user who owns the bundles.
"""


def write_compose(deployment: Deployment, image: str) -> Path:
    services, secrets = {}, {}
    for bundle in (deployment.cloud, deployment.operator, *(parties := _hosted(deployment))):
        name, files = _name(bundle), _files(bundle)
        user, group = _owner(bundle)
        # A Swarm can't change a secret, so a changed bundle gets new names. Its key salts the digest.
        digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:10]
        mounts = []
        for number, (file, data) in enumerate(files.items()):
            source, path = (f"{name[:20]}-{digest}-{number}", bundle.folder.relative_to(deployment.folder) / file)
            secrets[source] = {"file": f"./{path.as_posix()}".replace("$", "$$")}
            mounts.append({"source": source, "target": file, "uid": str(user), "mode": 0o400})
            if len(data) > _SWARM_SECRET_BYTES:
                log.warning("%s is too large for a Swarm secret (500 kB). Compose is not affected.", path)
        common = {"image": image, "user": f"{user}:{group}", "cap_drop": ["ALL"], "restart": "unless-stopped"}
        services[name] = common | _service(bundle) | {"secrets": mounts}
    volumes: dict[str, Any] = {f"{_name(bundle)}-state": {} for bundle in parties if bundle.manifest.role == "site"}
    networks: dict[str, Any] = {"operator": {}}
    document = {"version": "3.8", "services": services, "networks": networks, "secrets": secrets, "volumes": volumes}
    write_atomically(path := deployment.folder / "compose.yaml", (_COMPOSE_HEADER + to_yaml(document)).encode())
    return path


def warn_of_fleet(deployment: Deployment) -> None:
    hosted = _hosted(deployment)
    if made := [bundle.manifest.site for bundle in deployment.keyholders if bundle in hosted]:
        log.warning(
            "The signing keys of %s were made here, so whoever deploys could stand in for them and unmask. For real "
            "homes, each keyholder runs `dplq keyholder --new-key`, and you pass --keyholder-key NAME=signing.pub.",
            ", ".join(made),
        )
    if own := [bundle.manifest.site for bundle in deployment.keyholders if bundle not in hosted]:
        log.warning("The container files leave out %s, whose keys stay on their own hosts.", ", ".join(own))
    if deployment.sites[0] not in hosted:
        log.warning(
            "The container files leave out the %s sites. To try them all on one host, add --pack.",
            f"{len(deployment.sites):,}",
        )


def _hosted(deployment: Deployment) -> list[Bundle]:
    """Not a keyholder that has its key to itself, nor the members of a fleet that is too large for one cluster."""
    many = deployment.keyholders and len(deployment.sites) > limits.LOCAL_SITES
    return [
        *(bundle for bundle in deployment.keyholders if (bundle.folder / SIGNING_KEY).exists()),
        *(() if many else deployment.sites),
    ]


def _service(bundle: Bundle) -> dict[str, Any]:
    if bundle.manifest.role == "operator":
        return {
            "command": ["status", _BUNDLE, "--cloud", SERVICE, "--web", f"0.0.0.0:{_WEB_PORT}"],
            "ports": [f"127.0.0.1:{_WEB_PORT}:{_WEB_PORT}"],
            "networks": ["operator"],  # it has no password, so the sites must not reach it
            # A Swarm would publish that port on every interface, so there the page runs only where it is asked for.
            "deploy": {"placement": {"constraints": ["node.labels.dplq-page == true"]}},
        }
    if bundle.manifest.role == "keyholder":
        return {"command": _arguments(bundle)}
    timing = {"interval": "5s", "timeout": "10s", "start_period": "60s"}
    service = {
        "command": _arguments(bundle),
        "healthcheck": {"test": ["CMD", *_probe(bundle)], **timing},
        "deploy": {"endpoint_mode": "dnsrr"},  # one task has no use for a Swarm's load balancer
    }
    if bundle.manifest.role == "site":
        service |= {"volumes": [f"{_name(bundle)}-state:{_STATE}"], "environment": ["DPLQ_NEW_RELEASE"]}
    else:
        service["networks"] = ["default", "operator"]
    return service


def _owner(bundle: Bundle) -> tuple[int, int]:
    """Files on Windows have no such owner, and any user of a container can read them."""
    status = bundle.folder.stat()
    return (status.st_uid, status.st_gid) if hasattr(os, "getuid") else (_USER, _USER)


def write_kubernetes(deployment: Deployment, image: str) -> Path:
    namespace, port = f"dplq-{deployment.cloud.manifest.deployment[:8]}", deployment.cloud.manifest.port

    def resource(kind: str, name: str, api: str = "v1", **body: Any) -> dict[str, Any]:
        return {"apiVersion": api, "kind": kind, "metadata": {"name": name, "namespace": namespace}, **body}

    ports = [{"name": "grpc", "port": port}, {"name": "metrics", "port": _METRICS_PORT}]
    resources = [
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace}},
        resource("Service", SERVICE, spec={"selector": _labels(deployment.cloud), "ports": ports}),
    ]
    for bundle in (deployment.cloud, *_hosted(deployment)):
        name, files = _name(bundle), _files(bundle)
        if (size := sum(map(len, files.values()))) > _KUBERNETES_SECRET_BYTES:
            log.warning("%s is too large for a Kubernetes Secret (1 MiB). Mount it from a volume.", bundle.folder)
        elif size > _ANNOTATED_BYTES:
            log.warning("%s is too large for plain `kubectl apply` (190 kB). Add --server-side.", bundle.folder)
        resources.append(
            resource("Secret", name, data={f: base64.b64encode(data).decode() for f, data in files.items()})
        )
        spec = {"replicas": 1, "selector": {"matchLabels": _labels(bundle)}, "template": _pod(bundle, image)}
        if bundle.manifest.role == "site":
            claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
            spec |= {"serviceName": name, "volumeClaimTemplates": [{"metadata": {"name": "state"}, "spec": claim}]}
            resources.append(resource("StatefulSet", name, "apps/v1", spec=spec))
        else:  # two clouds at once would share the sites out between them
            resources.append(resource("Deployment", name, "apps/v1", spec=spec | {"strategy": {"type": "Recreate"}}))
    header = "# Written by `dplq deploy`. It holds every party's key and private data: guard it as you do those.\n"
    write_atomically(
        path := deployment.folder / "kubernetes.yaml", (header + to_yaml(*resources)).encode(), private=True
    )
    return path


def _pod(bundle: Bundle, image: str) -> dict[str, Any]:
    probe = {"exec": {"command": _probe(bundle, "/bundle")}, "periodSeconds": 5, "timeoutSeconds": 10}
    probes = {
        "startupProbe": probe | {"failureThreshold": 60},
        "readinessProbe": probe,
        "livenessProbe": probe | {"periodSeconds": 20},
    }
    mounts: list[dict[str, Any]] = [{"name": "bundle", "mountPath": "/bundle", "readOnly": True}]
    if bundle.manifest.role == "site":
        mounts.append({"name": "state", "mountPath": _STATE})
    container = {
        "name": "dplq",
        "image": image,
        "args": _arguments(bundle, "/bundle"),
        "volumeMounts": mounts,
        **({} if bundle.manifest.role == "keyholder" else probes),
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    digest = hashlib.sha256(b"".join(_files(bundle).values())).hexdigest()  # a changed bundle restarts its pod
    return {
        "metadata": {"labels": _labels(bundle), "annotations": {"dplq/bundle": f"sha256:{digest}"}},
        "spec": {
            "automountServiceAccountToken": False,
            "securityContext": {
                "runAsNonRoot": True,
                "runAsUser": _USER,
                "fsGroup": _USER,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [container],
            "volumes": [{"name": "bundle", "secret": {"secretName": _name(bundle), "defaultMode": 0o440}}],
        },
    }


def _arguments(bundle: Bundle, mounted: str = _BUNDLE) -> list[str]:
    if bundle.manifest.role == "site":
        return ["agent", mounted, "--cloud", SERVICE, "--state", f"{_STATE}/site"]
    if bundle.manifest.role == "keyholder":
        return ["keyholder", mounted, "--cloud", SERVICE]
    return ["cloud", mounted, "--metrics", f"0.0.0.0:{_METRICS_PORT}"]


def _probe(bundle: Bundle, mounted: str = _BUNDLE) -> list[str]:
    """An agent is healthy while it keeps touching its lock, with or without a cloud."""
    alive = ["sh", "-c", f"find {_STATE}/site/lock -mmin -1 | grep -q lock"]
    return alive if bundle.manifest.site else ["dplq", "health", mounted]


def _labels(bundle: Bundle) -> dict[str, str]:
    return {"app.kubernetes.io/name": "dplq", "app.kubernetes.io/instance": _name(bundle)}


def _name(bundle: Bundle) -> str:
    """A DNS label. A site's name that is not one gets a digest, which keeps it distinct."""
    site, role = bundle.manifest.site, bundle.manifest.role
    if not site:
        return "page" if bundle.manifest.role == "operator" else SERVICE
    if re.fullmatch("[a-z0-9-]{0,29}[a-z0-9]", site):
        return f"{role}-{site}"
    return (
        f"{role}-{'-'.join(re.findall('[a-z0-9]+', site.lower()))[:23]}-{hashlib.sha256(site.encode()).hexdigest()[:6]}"
    )


def _files(bundle: Bundle) -> dict[str, bytes]:
    """Those whose names a secret can have, which leaves out an editor's backups."""
    paths = (path for path in sorted(bundle.folder.iterdir()) if re.fullmatch(r"\w[\w.-]*", path.name, re.ASCII))
    return {path.name: read_bytes(path) for path in paths if path.is_file()}
