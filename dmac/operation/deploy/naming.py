"""Host names and commands for the parties, whatever their ids."""

import hashlib
import re

from msgspec.structs import replace

from dmac_protocol.network import Network
from dmac_protocol.schema import toml_bytes

PORT = 7000
HTTP_PORT = 9100
PAGE_PORT = 8001
CONTAINER_USER = 10001
MOUNT = "/system"

_TAKEN = ("coordinator", "setup", "verifier", "public", "localhost", "kubernetes")


def host_name(agent_id: str) -> str:
    """A DNS label: the id itself where it is one, and otherwise a likeness made unique by a hash."""
    if re.fullmatch(r"[a-z][a-z0-9-]{0,38}[a-z0-9]", agent_id) and agent_id not in _TAKEN:
        return agent_id
    likeness = re.sub(r"[^a-z0-9]+", "-", agent_id.lower())[:24]
    return re.sub("-+", "-", f"agent-{likeness}-{hashlib.sha256(agent_id.encode()).hexdigest()[:8]}")


def party_command(system: str, agent_id: str | None, service: bool) -> list[str]:
    """The arguments of `dmac` that start this agent, or with no id the coordinator."""
    if agent_id is None:
        return ["serve", system, "--coordinator"] if service else ["coordinator", system]
    return ["serve" if service else "agent", system, f"--id={agent_id}"]


def container_network(network: Network) -> str:
    """network.toml with each party at its container's name."""
    agents = [replace(member, address=f"{host_name(member.id)}:{PORT}") for member in network.agents]
    moved = replace(network, coordinator=replace(network.coordinator, address=f"coordinator:{PORT}"), agents=agents)
    heading = "Written by `dmac deploy`: change the system's own network.toml, and deploy again."
    return toml_bytes(moved, heading).decode()
