"""Compose files, valid for Compose 1.29 and the current specification."""

from pathlib import Path
from typing import Any

import yaml

from dmac.operation.deploy import naming
from dmac.operation.deploy.naming import CONTAINER_USER, HTTP_PORT, MOUNT, PAGE_PORT, PORT
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import KEY_FILE, NETWORK_FILE, folder_name
from dmac_protocol.network import Network

Mount = str | dict[str, Any]

_DEMO_IMAGE = "diff-dmac"
_PROBE = (
    f"import urllib.request as r; r.build_opener(r.ProxyHandler({{}})).open('http://127.0.0.1:{HTTP_PORT}/healthz')"
)
_SERVING = {
    "restart": "unless-stopped",
    "logging": {"driver": "json-file", "options": {"max-size": "5m", "max-file": "2"}},
    "healthcheck": {"test": ["CMD", "python", "-c", _PROBE], "interval": "60s", "timeout": "10s"},
}


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def _text(document: dict[str, Any], heading: str) -> str:
    return f"# {heading}\n" + yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=110)


def _folders(ids: list[str]) -> dict[str, str]:
    """Each service's own folder within the system."""
    return {"coordinator": "coordinator"} | {naming.host_name(name): f"agents/{folder_name(name)}" for name in ids}


def _services(common: dict[str, Any], public: Mount, own: dict[str, Mount], everything: list[Mount]) -> dict[str, Any]:
    """A service for each party, with the `public` mount and its `own`, and a verifier that mounts `everything`."""

    def service(role: str, *mounts: Mount) -> dict[str, Any]:
        listen = [] if role == "verify" else ["--listen", f"0.0.0.0:{PORT}"]
        return common | {"command": [role, MOUNT, *listen], "volumes": list(mounts)}

    services = {name: service(name if name == "coordinator" else "agent", public, mount) for name, mount in own.items()}
    return services | {"verifier": service("verify", *everything) | _after("coordinator")}


def _after(service: str) -> dict[str, Any]:
    return {"depends_on": {service: {"condition": "service_completed_successfully"}}}


def _street(owners: int) -> dict[str, Any]:
    """The street demo's services.

    One container serves all owners, and they share one broker. In a real community each has its own of both.
    """
    image = f"{_DEMO_IMAGE}-street"
    broker = "street-broker:1883"
    folder = "/street"
    profile = {"profiles": ["street"]}
    pages = f"{PAGE_PORT}-{PAGE_PORT + owners - 1}"
    own = profile | {"image": image, "pull_policy": "never", "cap_drop": ["ALL"], "volumes": [f"street:{folder}"]}
    demo = own | {"entrypoint": ["python", "-m", "dmac.studies.street_demo"]}
    started = {"condition": "service_started"}
    return {
        "street-broker": profile
        | {"image": "eclipse-mosquitto:2", "command": ["mosquitto", "-c", "/mosquitto-no-auth.conf"]},
        "street-setup": demo | {"build": ".", "pull_policy": "build", "command": ["setup", folder, broker]},
        "street-agents": own
        | _after("street-setup")
        | {"command": ["serve", folder, f"--page=0.0.0.0:{PAGE_PORT}"], "ports": [f"127.0.0.1:{pages}:{pages}"]},
        "street": demo
        | {"command": ["devices", folder, broker], "depends_on": {"street-broker": started, "street-agents": started}},
    }


def demo_file(ids: list[str], street_owners: int) -> str:
    """The text of the repository's own docker-compose.yml."""
    folders = _folders(ids)
    own = {name: f"{name}:{MOUNT}/{folder}" for name, folder in folders.items()}
    public = f"public:{MOUNT}"
    setup = {
        "build": ".",
        "image": _DEMO_IMAGE,
        "pull_policy": "build",
        "command": ["deploy", MOUNT, "--fill-demo-volumes"],
        "volumes": [public, *own.values()],
    }
    common = {"image": _DEMO_IMAGE, "pull_policy": "never", "cap_drop": ["ALL"]} | _after("setup")
    services = _services(common, f"{public}:ro", dict(own), [f"{mount}:ro" for mount in (public, *own.values())])
    for name in folders:
        services[name]["command"].append("--privacy=${DMAC_PRIVACY:-paper}")
    document = {"services": {"setup": setup} | services | _street(street_owners)}
    document["volumes"] = {name: {} for name in ("public", *own, "street")}
    return _text(
        document,
        "The 14-agent demo: the output of `dmac deploy --demo`. For another mode: DMAC_PRIVACY=exact docker compose up",
    )


def files(system: Path, network: Network, image: str, service: bool) -> tuple[dict[str, str], str]:
    """The Compose files by name, and advice on using them.

    Each container mounts its owner's own folder, so results and ledgers stay where they always are.
    """

    def bind(source: Path | str, target: str, read_only: bool) -> dict[str, Any]:
        return {"type": "bind", "source": str(source).replace("$", "$$"), "target": target, "read_only": read_only}

    folders = _folders(network.ids)
    for folder in folders.values():
        if not (system / folder / KEY_FILE).exists():
            raise DmacError(f"{system / folder}: Compose runs all parties here, so it needs this folder; copy it in")
    owner = (system / "coordinator").stat()
    public = bind(f"./{NETWORK_FILE}", f"{MOUNT}/{NETWORK_FILE}", True)
    own: dict[str, Mount] = {
        name: bind(system / folder, f"{MOUNT}/{folder}", False) for name, folder in folders.items()
    }
    common = {"image": image, "user": f"{owner.st_uid}:{owner.st_gid}", "cap_drop": ["ALL"]}
    services = _services(common, public, own, [bind(system, MOUNT, True)])
    # With no id, an agent would look into the image's other folders, which it may not read.
    for name, agent_id in zip(folders, (None, *network.ids), strict=True):
        command = [*naming.party_command(MOUNT, agent_id, service), "--listen", f"0.0.0.0:{PORT}"]
        services[name] |= {"command": [word.replace("$", "$$") for word in command]}
        if service:
            services[name] |= _SERVING | {"command": [*services[name]["command"], f"--http={HTTP_PORT}"]}
    if service:
        del services["verifier"]
    advice = f"Run `docker build -t {image} .` in diff-dmac's source, then `docker compose up` beside these files."
    if not owner.st_uid:
        advice += f" Root owns the system, so containers run as root; `chown -R {CONTAINER_USER}` it and deploy again."
    text = _text({"services": services}, "Written by `dmac deploy`.")
    return {"docker-compose.yml": text, NETWORK_FILE: naming.container_network(network)}, advice
