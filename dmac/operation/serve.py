"""The service's parties. Nothing here opens a private file: each agent does that in its own process."""

import importlib
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from dmac.operation.launch import preload
from dmac.operation.logs import level_for, log_as
from dmac.operation.metrics import published
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.lifecycle import PLAN_STATUSES, serve_agent
from dmac_agent.privacy.claims import refuse_swamping
from dmac_agent.web_server import host_and_port
from dmac_coordinator.rollcall import SlotStatus
from dmac_coordinator.service_loop import call_rolls
from dmac_coordinator.supervisor import supervise
from dmac_protocol import slots
from dmac_protocol.addresses import join_address
from dmac_protocol.errors import DmacError, ExitStatus, cure_for, require_unix
from dmac_protocol.health import Health
from dmac_protocol.host import THIS_MACHINE, drive
from dmac_protocol.layout import AGENT_FILE, KEY_FILE, agent_folder
from dmac_protocol.links import COORDINATOR
from dmac_protocol.messages import MAX_BASELINE_BYTES
from dmac_protocol.network import Network
from dmac_protocol.service_options import NetworkFile, ServeOptions, StopSignal

if TYPE_CHECKING:
    from dmac_agent.service.measurements import TableReader

_START_UP = 2000

log = logging.getLogger(__name__)


def network_file(system: Path, options: ServeOptions, quiet: bool) -> NetworkFile:
    """The network file, followed for as long as it can be served."""

    def vet(network: Network) -> None:
        refuse_swamping(network, parameters_for(network).account.imbalance_rms)
        slots.Timetable(network, options.span)
        if sum(len(name.encode()) + 15 for name in network.ids) > MAX_BASELINE_BYTES:
            raise DmacError("network.toml: a roll call cannot list so many owners; use fewer, or shorter ids")

    require_unix()
    return NetworkFile(system, options.overrides, vet, quiet)


def fixed_span(network: Network, span: slots.Span) -> slots.Span:
    """The span with its start fixed, so that a party which is started again serves the same slots."""
    if span.fast and span.slots is None:
        raise DmacError("--fast needs --slots, or it would never end")
    table = slots.Timetable(network, span)
    if span.start is None and span.slots:
        first = slots.parse_instant(next(iter(network.times), None))
        if not span.fast:
            start = table.next_to_agree(slots.now() + _START_UP)
        elif first is None:
            # Past slots, since a slot's roster is for good; and the same ones all day, for every party.
            start = table.slot_at(max(slots.now() // slots.DAY * slots.DAY - span.slots * table.length, 0))
        else:
            start = table.slot_at(first - 1) + table.length
        return replace(span, start=start)
    if not span.fast and table.end <= slots.now():
        raise DmacError("--start and --slots lie in the past; add --fast to play them now")
    return span


def serve_party(system: Path, name: str, options: ServeOptions, read: "TableReader") -> dict[str, int]:
    """Serve as one party: `name` is an agent's id, or COORDINATOR. Returns how many slots ended each way."""
    is_agent = name != COORDINATOR
    log_as(name if is_agent else "coordinator", level_for(options.verbose), is_service=True)
    # Under a supervisor, the coordinator alone tells of changes to the file.
    file = network_file(system, options, quiet=is_agent and options.stop.supervisor is not None)
    if is_agent:
        _preload(file.network)
    health = Health(PLAN_STATUSES if is_agent else get_args(SlotStatus))
    with published(health, options.http):
        if is_agent:
            serve_agent(system, name, file, options, read, health)
        else:
            drive(call_rolls(system, file, options, THIS_MACHINE, health))
    return health.counts


def serve_all(system: Path, options: ServeOptions, read: "TableReader") -> dict[str, int]:
    """Serve as the coordinator and each agent whose folder is here. Returns the exit status of those that failed."""
    log_as("dmac", level_for(options.verbose), is_service=True)
    file = network_file(system, options, quiet=True)
    supervisor = os.getpid()
    first_page = host_and_port(options.page, "--page") if options.page else None
    _preload(file.network)

    def ids() -> list[str]:
        file.has_changed()
        folders = {name: agent_folder(system, name) for name in file.network.ids}
        return [name for name, path in folders.items() if (path / KEY_FILE).exists() and (path / AGENT_FILE).exists()]

    def serve(name: str) -> int:
        own = replace(options, stop=StopSignal(supervisor), http=options.http if name == COORDINATOR else None)
        if first_page and name != COORDINATOR:
            host, port = first_page
            own = replace(own, page=join_address(host, port + file.network.ids.index(name)))
        try:
            serve_party(system, name, own, read)
        except DmacError as error:
            log.error("%s", error)
            return error.status
        except OSError as error:
            log.error("%s: %s; %s", error.filename or system, error.strerror, cure_for(error))
            return ExitStatus.BAD_INPUT
        return 0

    if not ids():
        raise DmacError(f"{system}: it holds no agent's folder; on the operator's machine, give --coordinator")
    return supervise(ids, serve, options.stop)


def _preload(network: Network) -> None:
    """Load an agent's libraries before any deadline runs. Planning alone needs the solver, whatever the units."""
    preload(network, parameters_for(network))
    for module in ("dmac_agent.economics.quadratic", "dmac_agent.service.service_loop", "dmac_topologies.spectrum"):
        importlib.import_module(module)
