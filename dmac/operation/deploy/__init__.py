"""Files that run a system under Compose, Kubernetes or systemd."""

from pathlib import Path

from dmac.operation.deploy import compose, kubernetes, systemd
from dmac_agent.algorithms.parameters import parameters_for
from dmac_protocol.errors import DmacError
from dmac_protocol.files import write_durably
from dmac_protocol.network import load_network


def write_deployment(system: Path, target: str, out: Path, image: str, service: bool | None = None) -> str:
    """Write the files, and say how to use them. By default, they are for the service if the system is."""
    network = load_network(system)
    parameters_for(network)
    if (out / "agents").exists() or (out / "coordinator").exists():
        raise DmacError(f"{out}: this folder holds a system, whose network.toml must stay; choose another with --out")
    system = system.absolute()
    if service is None:
        service = network.service
    if target == "systemd":
        files, advice = systemd.files(system, network, service)
    elif target == "compose":
        files, advice = compose.files(system, network, image, service)
    else:
        files, advice = kubernetes.files(system, network, image, service)
    out.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_durably(out / name, text.encode(), 0o600 if name.endswith(kubernetes.SECRET_SUFFIX) else 0o644)
    return f"Wrote {len(files)} files for {'the service' if service else 'one run'} to {out}. {advice}"
