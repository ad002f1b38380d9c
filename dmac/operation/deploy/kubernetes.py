"""Kubernetes manifests: for each party a Job or a Deployment, a Service, a volume, a Secret and a network policy."""

import base64
import gzip
from pathlib import Path
from typing import Any

import yaml

from dmac.operation.deploy import naming
from dmac.operation.deploy.naming import CONTAINER_USER, HTTP_PORT, MOUNT, PORT
from dmac_agent.privacy.blur import BLUR_KEY_FILE
from dmac_agent.privacy.ledger import LEDGER_FILE
from dmac_protocol import layout
from dmac_protocol.errors import ExitStatus, name_some
from dmac_protocol.files import read_bytes
from dmac_protocol.layout import AGENT_FILE, KEY_FILE, NETWORK_FILE, OLD_KEY_FILE, PROFILES_FILE
from dmac_protocol.network import Network
from dmac_topologies.connectivity import adjacency

SECRET_SUFFIX = ".secret.yaml"

Manifest = dict[str, Any]

# A mounted Secret is read-only and open to the group, so its files are copied to the volume first. What the owner has
# changed there stays until the Secret itself changes. The volume's ledger and profiles are newer, and always stay.
_INSTALL = f"""umask 077 && mkdir -p "$1/.installed" && cd /secret || exit 1
for packed in *; do
  file="${{packed%.gz}}"; own="$1/$file"; last="$1/.installed/$file"
  if [ -e "$own" ]; then
    case "$file" in
      {LEDGER_FILE}|{PROFILES_FILE}) continue;;
      {KEY_FILE}*) ;;
      *) [ -e "$last" ] || cat "$packed" >"$last";;
    esac
    cmp -s "$packed" "$last" && continue
    [ "$file" != {AGENT_FILE} ] || cp "$own" "$own.old" || exit 1
  fi
  gzip -dcf "$packed" >"$own.tmp" && sync "$own.tmp" && mv "$own.tmp" "$own" && cat "$packed" >"$last" || exit 1
done
rm -f "$1/.installed/{KEY_FILE}"*
"""
_PLAIN_BYTES = 8192
_MOST_APPLIED_BYTES = 250_000
"""`kubectl apply` copies each object into an annotation, which holds 256 KiB."""


def _manifest(api: str, kind: str, name: str, **body: Any) -> Manifest:
    metadata = {"name": name, "labels": {"app.kubernetes.io/name": "diff-dmac"}}
    return {"apiVersion": api, "kind": kind, "metadata": metadata, **body}


def _label(name: str) -> dict[str, str]:
    return {"diff-dmac/party": name}


def files(system: Path, network: Network, image: str, service: bool) -> tuple[dict[str, str], str]:
    """The manifests by file name, and advice on using them."""
    names = [naming.host_name(name) for name in network.ids]
    neighbours = adjacency(len(names), network.edges())
    parties: list[tuple[str, Path, list[str], list[str]]] = [
        ("coordinator", layout.coordinator_folder(system), names, [])
    ]
    for name, agent_id, near in zip(names, network.ids, neighbours, strict=True):
        peers = [names[other] for other in near]
        parties.append((name, layout.agent_folder(system, agent_id), peers, [*peers, "coordinator"]))

    documents = {
        "public.yaml": [
            _manifest("v1", "ConfigMap", "dmac-network", data={NETWORK_FILE: naming.container_network(network)})
        ]
    }
    ports = [{"name": "dmac", "port": PORT}]
    if service:
        ports.append({"name": "metrics", "port": HTTP_PORT})
    absent = []
    for (name, folder, callers, called), own_id in zip(parties, (None, *network.ids), strict=True):
        command = [word.replace("$", "$$") for word in naming.party_command(MOUNT, own_id, service)]
        pod = _pod(name, f"{MOUNT}/{folder.relative_to(system)}", image, command)
        storage = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
        # Apart from the Job, whose file is deleted between runs: the ledger must outlive that.
        documents[f"{name}.volume.yaml"] = [_manifest("v1", "PersistentVolumeClaim", name, spec=storage)]
        documents[f"{name}.yaml"] = [
            _manifest("v1", "Service", name, spec={"selector": _label(name), "ports": ports}),
            _policy(name, callers, called, service),
            _deployment(name, pod) if service else _job(name, pod),
        ]
        if (folder / KEY_FILE).exists():
            documents[name + SECRET_SUFFIX] = [_secret(name, folder)]
        else:
            absent.append(name)
    is_large = any(len(str(each)) > _MOST_APPLIED_BYTES for manifests in documents.values() for each in manifests)
    apply = "kubectl apply --server-side -f" if is_large else "kubectl apply -f"
    advice = f"Apply them with `{apply}`. The *{SECRET_SUFFIX} files are private."
    advice += " Never delete the *.volume.yaml files' claims, which hold the ledgers."
    if service:
        advice += f" Put each newer {PROFILES_FILE} on its owner's volume; a Secret carries only a first, short one."
    if absent:
        advice += f" The owners of {name_some(absent)} make their own Secrets, with this same command."
    return {name: yaml.safe_dump_all(manifests, sort_keys=False) for name, manifests in documents.items()}, advice


def _secret(name: str, folder: Path) -> Manifest:
    """A Secret with a party's private files. Profiles are left out if they do not fit, even packed."""
    names = KEY_FILE, OLD_KEY_FILE, AGENT_FILE, LEDGER_FILE, BLUR_KEY_FILE, PROFILES_FILE
    data: dict[str, str] = {}
    for path in filter(Path.exists, [*sorted(folder.glob("*.py")), *(folder / file for file in names)]):
        key = path.name
        content = read_bytes(path)
        if len(content) > _PLAIN_BYTES:
            key += ".gz"
            content = gzip.compress(content, mtime=0)
        entry = {key: base64.b64encode(content).decode()}
        if path.name != PROFILES_FILE or len(str(data | entry)) < _MOST_APPLIED_BYTES:
            data |= entry
    return _manifest("v1", "Secret", name, data=data)


def _policy(name: str, callers: list[str], called: list[str], service: bool) -> Manifest:
    def rule(direction: str, others: list[str]) -> list[Manifest]:
        peers = [{"podSelector": {"matchLabels": _label(other)}} for other in others]
        return [{direction: peers, "ports": [{"port": PORT}]}] if peers else []  # No peers would mean all.

    dns = {"ports": [{"port": 53, "protocol": protocol} for protocol in ("UDP", "TCP")]}
    ingress = rule("from", callers)
    if service:
        ingress.append({"ports": [{"port": HTTP_PORT}]})  # Metrics hold no secret.
    spec = {
        "podSelector": {"matchLabels": _label(name)},
        "policyTypes": ["Ingress", "Egress"],
        "ingress": ingress,
        "egress": [*rule("to", called), dns],
    }
    return _manifest("networking.k8s.io/v1", "NetworkPolicy", name, spec=spec)


def _pod(name: str, folder: str, image: str, command: list[str]) -> Manifest:
    def container(label: str, *mounts: Manifest, **start: list[str]) -> Manifest:
        own = {"name": "own", "mountPath": "/".join(folder.split("/")[:3])}
        security = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
        image_keys = {"image": image, "imagePullPolicy": "IfNotPresent"}
        return {"name": label, **image_keys, **start, "securityContext": security, "volumeMounts": [own, *mounts]}

    public = {"name": "public", "mountPath": f"{MOUNT}/{NETWORK_FILE}", "subPath": NETWORK_FILE}
    return {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {"runAsNonRoot": True, "runAsUser": CONTAINER_USER, "fsGroup": CONTAINER_USER},
        "initContainers": [
            container(
                "install", {"name": "secret", "mountPath": "/secret"}, command=["sh", "-c", _INSTALL, "sh", folder]
            )
        ],
        "containers": [container("dmac", public, args=[*command, "--listen", f"0.0.0.0:{PORT}"])],
        "volumes": [
            {"name": "public", "configMap": {"name": "dmac-network"}},
            {"name": "secret", "secret": {"secretName": name, "defaultMode": 0o440}},
            {"name": "own", "persistentVolumeClaim": {"claimName": name}},
        ],
    }


def _deployment(name: str, pod: Manifest) -> Manifest:
    """A party's Deployment. The kubelet and Prometheus call from outside the pod, so HTTP is not on loopback."""
    (container,) = pod["containers"]
    container["args"] += [f"--http=0.0.0.0:{HTTP_PORT}"]
    container["livenessProbe"] = {"httpGet": {"path": "/healthz", "port": HTTP_PORT}, "initialDelaySeconds": 30}
    spec = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},  # Two pods must never share an owner's folder.
        "selector": {"matchLabels": _label(name)},
        "template": {"metadata": {"labels": _label(name)}, "spec": pod},
    }
    return _manifest("apps/v1", "Deployment", name, spec=spec)


def _job(name: str, pod: Manifest) -> Manifest:
    # A pod that is killed or evicted comes back and resumes. One that ends with a reason does not.
    final = [int(status) for status in ExitStatus if status not in (ExitStatus.CONVERGED, ExitStatus.INTERRUPTED)]
    on_exit = {"action": "FailJob", "onExitCodes": {"containerName": "dmac", "operator": "In", "values": final}}
    template = {"metadata": {"labels": _label(name)}, "spec": {"restartPolicy": "Never"} | pod}
    spec = {"backoffLimit": 20, "podFailurePolicy": {"rules": [on_exit]}, "template": template}
    return _manifest("batch/v1", "Job", name, spec=spec)
