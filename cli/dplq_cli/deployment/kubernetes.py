"""A deployment as Kubernetes manifests."""

import base64
import hashlib
import logging
from pathlib import Path
from typing import Any

from dplq.files.bundle import Bundle
from dplq.files.disk import write_atomically
from dplq.files.scenario.writer import to_yaml
from dplq_cli.deployment.bundles import SERVICE, Deployment
from dplq_cli.deployment.containers import METRICS_PORT, STATE, USER, arguments, files_of, hosted, name_of, probe

log = logging.getLogger(__name__)

_KUBERNETES_SECRET_BYTES = 2**20
_ANNOTATED_BYTES = 190_000  # kubectl copies a Secret, in base64, into an annotation of at most 256 KiB


def write_kubernetes(deployment: Deployment, image: str) -> Path:
    namespace, port = f"dplq-{deployment.cloud.manifest.deployment[:8]}", deployment.cloud.manifest.port

    def resource(kind: str, name: str, api: str = "v1", **body: Any) -> dict[str, Any]:
        return {"apiVersion": api, "kind": kind, "metadata": {"name": name, "namespace": namespace}, **body}

    ports = [{"name": "grpc", "port": port}, {"name": "metrics", "port": METRICS_PORT}]
    resources = [
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace}},
        resource("Service", SERVICE, spec={"selector": _labels(deployment.cloud), "ports": ports}),
    ]
    for bundle in (deployment.cloud, *hosted(deployment)):
        name, files = name_of(bundle), files_of(bundle)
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
    check = {"exec": {"command": probe(bundle, "/bundle")}, "periodSeconds": 5, "timeoutSeconds": 10}
    probes = {
        "startupProbe": check | {"failureThreshold": 60},
        "readinessProbe": check,
        "livenessProbe": check | {"periodSeconds": 20},
    }
    mounts: list[dict[str, Any]] = [{"name": "bundle", "mountPath": "/bundle", "readOnly": True}]
    if bundle.manifest.role == "site":
        mounts.append({"name": "state", "mountPath": STATE})
    container = {
        "name": "dplq",
        "image": image,
        "args": arguments(bundle, "/bundle"),
        "volumeMounts": mounts,
        **({} if bundle.manifest.role == "keyholder" else probes),
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    digest = hashlib.sha256(b"".join(files_of(bundle).values())).hexdigest()  # a changed bundle restarts its pod
    return {
        "metadata": {"labels": _labels(bundle), "annotations": {"dplq/bundle": f"sha256:{digest}"}},
        "spec": {
            "automountServiceAccountToken": False,
            "securityContext": {
                "runAsNonRoot": True,
                "runAsUser": USER,
                "fsGroup": USER,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [container],
            "volumes": [{"name": "bundle", "secret": {"secretName": name_of(bundle), "defaultMode": 0o440}}],
        },
    }


def _labels(bundle: Bundle) -> dict[str, str]:
    return {"app.kubernetes.io/name": "dplq", "app.kubernetes.io/instance": name_of(bundle)}
