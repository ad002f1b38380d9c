"""From private inputs to a system on disk: its graph, bounds, keys and ports."""

import os
import random
import re
import shutil
import socket
from collections.abc import Callable, Mapping
from pathlib import Path

from msgspec.structs import replace

from dmac.progress import counted
from dmac.systems.bounds import bounds_for, for_the_service, new_solver
from dmac.systems.draft import Draft
from dmac.systems.horizon import Forecasts, later_owners, write_profiles
from dmac.systems.modes import choose_mode
from dmac.systems.settlements import holders_among, settlement_for
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import check_contract
from dmac_agent.economics.owner import Owner
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_text, write_durably, write_new
from dmac_protocol.keys import create_key
from dmac_protocol.layout import AGENT_FILE, PROFILES_FILE, agent_folder, coordinator_folder
from dmac_protocol.network import Member, Network, Party, checked, save_network, with_options
from dmac_protocol.schema import FORMAT, toml_bytes
from dmac_topologies import NAMES, TopologyError, graphs, parse

_PORTS = "10000-31999"  # Below the ports that Linux hands to outgoing connections.
_PORTS_A_HOST = 5_000


def links_for(ids: list[str], topology: str, seed: int) -> list[tuple[str, str]]:
    """The links among these agents. `topology` is a name, or the path of an edge list or a GraphML file."""
    is_file = topology not in NAMES and Path(topology).exists()
    try:
        edges = parse.parse_graph(read_text(Path(topology)), ids) if is_file else graphs.build(topology, len(ids), seed)
    except TopologyError as error:
        raise DmacError(f"{topology if is_file else '--topology'}: {error}") from None
    return [(ids[first], ids[second]) for first, second in edges]


def design(
    draft: Draft,
    topology: str = NAMES[0],
    seed: int = 0,
    privacy: str | None = None,
    watch: Callable[[WholeSystem], WholeSystem] = lambda whole: whole,
) -> WholeSystem:
    """A system in memory. Its addresses and keys are placeholders until `save`. `watch` picks its lines."""
    owners = [Owner(spec, agent_folder(Path(), spec.id), draft.periods, draft.hours) for spec in draft.specs]
    ids = [spec.id for spec in draft.specs]
    settlement = settlement_for(draft.specs, draft.settlement)
    bounds = bounds_for(owners, later_owners(owners, draft.forecasts), draft.is_service)
    connected = holders_among(draft.specs)
    network = Network(
        format=FORMAT,
        periods=draft.periods,
        period_hours=draft.hours,
        times=draft.times,
        service=draft.is_service,
        essential=connected[:1] if len(set(connected)) == 1 else [],
        settlement=settlement,
        links=links_for(ids, topology, seed),
        display=draft.display,
        solver=new_solver(bounds),
        bounds=bounds,
        limits=draft.limits,
        grid=draft.grid,
        coordinator=Party("coordinator:1", "f" * 64),
        agents=[
            Member(spec.id, f"agent{n}:1", f"{n:064x}", buses=buses_of(spec)) for n, spec in enumerate(draft.specs)
        ],
    )
    network = for_the_service(network) if draft.is_service else network
    network = with_options(network, {"fee": draft.fee})
    for spec in draft.specs:
        check_contract(spec, network, f"agent {spec.id}")
    whole = watch(WholeSystem(checked(network, topology if topology not in NAMES else "the system"), owners))
    whole = whole.with_options({"privacy": privacy or choose_mode(whole.network, whole.mean_demand, draft.specs).mode})
    parameters_for(whole.network)
    return whole


def buses_of(spec: AgentSpec) -> list[int]:
    return sorted({bus for unit in spec.units() if (bus := spec.bus_of(unit)) is not None})


def require_empty(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise DmacError(f"{folder}: this already exists and is never overwritten; choose a new or empty folder")


def save(whole: WholeSystem, system: Path, forecasts: Mapping[str, Forecasts] | None = None) -> WholeSystem:
    """Write a new system with fresh keys and free loopback ports, or nothing at all."""
    require_empty(system)
    existed = system.exists()
    try:
        for name, own in (forecasts or {}).items():
            agent_folder(system, name).mkdir(mode=0o700, parents=True)
            write_profiles(agent_folder(system, name), own)
        return write_system(whole, system, free_addresses(len(whole.owners) + 1))
    except BaseException:
        for part in system.iterdir() if existed else [system]:
            if part.is_dir():
                shutil.rmtree(part, ignore_errors=True)
            else:
                part.unlink(missing_ok=True)
        raise


def write_system(whole: WholeSystem, system: Path, addresses: list[str]) -> WholeSystem:
    """Write each party's key, each agent's file, and network.toml.

    `addresses` holds the coordinator's first. network.toml is written last, so it marks a whole system.
    """
    members = []
    owners = []
    parties = zip(counted(whole.owners, "writing agent"), whole.network.agents, addresses[1:], strict=True)
    for owner, member, address in parties:
        folder = agent_folder(system, member.id)
        members.append(replace(member, address=address, public_key=create_key(folder)))
        write_spec(folder, owner.spec)
        owners.append(Owner(owner.spec, folder, owner.periods, owner.hours))
    network = replace(
        whole.network, agents=members, coordinator=Party(addresses[0], create_key(coordinator_folder(system)))
    )
    save_network(system, network)
    return WholeSystem(network, owners)


def write_spec(folder: Path, spec: AgentSpec, replacing: bool = False) -> None:
    """Write an owner's agent file. An existing one is replaced only if `replacing`."""
    heading = "Private: this file never leaves its owner. It is in MW, MWh and prices per MWh: 11 kW is 0.011."
    if (folder / PROFILES_FILE).exists():
        heading += f" In the service, each column of {PROFILES_FILE} replaces its list here."
    write = write_durably if replacing else write_new
    write(folder / AGENT_FILE, toml_bytes(spec.beginning_at(None), heading))


def free_addresses(count: int) -> list[str]:
    """Loopback addresses from a random place in the range, so that two systems rarely share a port."""
    ends = re.fullmatch(r"([0-9]{1,5})-([0-9]{1,5})", os.environ.get("DMAC_PORTS") or _PORTS)
    if not ends or not 0 < int(ends[1]) <= int(ends[2]) < 65_536:
        raise DmacError(f"DMAC_PORTS: this is no range of ports; write it as {_PORTS}")
    allowed = range(int(ends[1]), int(ends[2]) + 1)
    start = random.SystemRandom().randrange(len(allowed))
    candidates = (allowed[(start + step) % len(allowed)] for step in range(len(allowed)))
    ports = []
    for port in candidates:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == min(count, _PORTS_A_HOST):
            break
    if count and not ports:
        raise DmacError(f"no port in {ends[0]} is free; set DMAC_PORTS to another range")
    return [f"127.0.0.{1 + number // len(ports)}:{ports[number % len(ports)]}" for number in range(count)]
