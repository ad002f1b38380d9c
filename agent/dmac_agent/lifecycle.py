"""An agent's life: open its files and links, take part in a run, serve or settle, and keep its faults private."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import refuse_swamping
from dmac_agent.runs.admission import admit
from dmac_agent.runs.context import Agent, AgentOptions, message_sizes
from dmac_agent.runs.pending_result import NOT_STARTED, drop_expired, note_attempt, note_failure
from dmac_agent.runs.start_or_resume import take_part
from dmac_agent.storage.lock import locked
from dmac_agent.storage.plans import PlanStatus
from dmac_agent.storage.results import Result, logged_fault
from dmac_agent.transport.exchange import Surroundings
from dmac_agent.transport.run_reporter import RunReporter
from dmac_protocol.errors import DmacError, ExitStatus, cure_for, require_unix
from dmac_protocol.host import THIS_MACHINE, drive
from dmac_protocol.keys import load_key
from dmac_protocol.layout import agent_folder
from dmac_protocol.messages import Outcome
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.settlement_terms import Terms

if TYPE_CHECKING:
    from dmac_agent.service.measurements import TableReader
    from dmac_agent.settlement.records import Readers
    from dmac_agent.settlement.session import SettleOptions
    from dmac_agent.settlement.statement import Statement
    from dmac_protocol.health import Health

PLAN_STATUSES = get_args(PlanStatus)

_WRITABLE = "make the folder writable, with room to spare"


def run_agent(system: Path, near: Neighbourhood, options: AgentOptions) -> Result:
    """Take part in one run. A verdict, converged or not, is returned; any other end is a DmacError."""
    require_unix()
    folder = agent_folder(system, near.member.id)
    network = near.network
    refuse_swamping(network, near.parameters.account.imbalance_rms)
    key = load_key(folder, near.member.public_key)
    clock = THIS_MACHINE.clock
    with ExitStack() as stack:
        stack.enter_context(locked(folder))
        station = stack.enter_context(THIS_MACHINE.open_station(key, near.peers, near.fingerprint))
        reporter = RunReporter(station.to_coordinator(network.coordinator), clock, network, near.fingerprint)
        stack.callback(reporter.close)
        try:
            drop_expired(folder, network.solver.patience, options)
            note_attempt(folder, near, NOT_STARTED)
            owner = Owner.load(system, network, near.member.id)
            problem = admit(owner, near)
            address = options.listen or owner.spec.listen or near.member.address
            links = station.to_neighbours(address, message_sizes(near.parameters))
            around = Surroundings(station, links, clock, reporter.fault)
            return take_part(Agent(near, owner, problem, key, around, reporter, options))
        except DmacError as error:
            note_failure(folder, near, f"no run started: {error}")
            reporter.finish(Outcome(error.status, reporter.round, culprit=getattr(error, "peer", None)))
            raise
        except Exception as error:
            failure = _without_secrets(error, folder)
            reporter.finish(Outcome(failure.status))
            raise failure from None


def serve_agent(
    system: Path, agent_id: str, file: NetworkFile, options: ServeOptions, read: "TableReader", health: "Health"
) -> None:
    """Serve one owner until the last slot or the signal."""
    from dmac_agent.devices.bridge import Bridge
    from dmac_agent.service.service_loop import Home, Service

    folder = agent_folder(system, agent_id)
    try:
        with ExitStack() as stack:
            stack.enter_context(locked(folder))
            devices = stack.enter_context(closing(Bridge(folder)))
            service = Service(Home(agent_id, folder, read, devices), file, options, THIS_MACHINE, health)
            if options.page:
                from dmac_agent.devices.page_server import page_served

                stack.enter_context(page_served(folder, lambda: file.network, options.page))
            drive(service.run())
    except DmacError:
        raise
    except Exception as error:
        raise _without_secrets(error, folder) from None


def settle_agent(
    system: Path, near: Neighbourhood, terms: Terms, options: "SettleOptions", read: "Readers"
) -> "tuple[Statement, Path] | None":
    """Take part in one settlement. Returns the owner's statement and its page, if it has one."""
    from dmac_agent.settlement.session import settle_as

    folder = agent_folder(system, near.member.id)
    try:
        return settle_as(folder, near, terms, options, read)
    except DmacError as error:
        if error.status is ExitStatus.ADDRESS:
            raise DmacError(f"{error}. Beside `dmac serve`, all give one --port-offset", error.status) from None
        raise
    except Exception as error:
        raise _without_secrets(error, folder) from None


def _without_secrets(error: Exception, folder: Path) -> DmacError:
    """An error that may be shown. The traceback, which may quote private values, stays in the owner's folder."""
    if isinstance(error, OSError):
        return DmacError(f"{folder}: {error.strerror}; {cure_for(error, _WRITABLE)}")
    return logged_fault(folder)
