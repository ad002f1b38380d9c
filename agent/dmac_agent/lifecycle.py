"""An agent's life: open its files and sockets, take part in a run, serve or settle, and keep its faults private."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import refuse_swamping
from dmac_agent.runs.admission import admit
from dmac_agent.runs.context import Agent, AgentOptions, open_inbox
from dmac_agent.runs.pending_result import NOT_STARTED, drop_expired, note_attempt, note_failure
from dmac_agent.runs.start_or_resume import take_part
from dmac_agent.storage.lock import locked
from dmac_agent.storage.results import Result, logged_fault
from dmac_agent.transport.run_reporter import RunReporter
from dmac_protocol.errors import DmacError, ExitStatus, cure_for, require_unix
from dmac_protocol.keys import load_key
from dmac_protocol.layout import agent_folder
from dmac_protocol.messages import Outcome
from dmac_protocol.service_options import NetworkFile, ServeOptions
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.sockets import open_sockets

if TYPE_CHECKING:
    from dmac_agent.service.measurements import TableReader
    from dmac_agent.settlement.records import Readers
    from dmac_agent.settlement.session import SettleOptions
    from dmac_agent.settlement.statement import Statement

_WRITABLE = "make the folder writable, with room to spare"


def run_agent(system: Path, neighbourhood: Neighbourhood, options: AgentOptions, say: Callable[[str], None]) -> Result:
    """Take part in one run. A verdict, converged or not, is returned; any other end is a DmacError."""
    require_unix()
    folder, network = agent_folder(system, neighbourhood.member.id), neighbourhood.network
    parameters = neighbourhood.parameters
    refuse_swamping(network, parameters.account.imbalance_rms)
    key = load_key(folder, neighbourhood.member.public_key)
    with ExitStack() as stack:
        stack.enter_context(locked(folder))
        factory = stack.enter_context(
            open_sockets(key, [peer.public_key for peer in neighbourhood.peers], neighbourhood.fingerprint)
        )
        reporter = stack.enter_context(closing(RunReporter(factory, network, neighbourhood.fingerprint, say)))
        try:
            drop_expired(folder, network.solver.patience, options)
            note_attempt(folder, neighbourhood, NOT_STARTED)
            owner = Owner.load(system, network, neighbourhood.member.id)
            problem = admit(owner, neighbourhood)
            address = options.listen or owner.spec.listen or neighbourhood.member.address
            inbox = stack.enter_context(open_inbox(factory, neighbourhood, address, reporter))
            return take_part(Agent(neighbourhood, owner, problem, key, inbox, reporter, options, say))
        except DmacError as error:
            note_failure(folder, neighbourhood, f"no run started: {error}")
            reporter.finish(Outcome(error.status, reporter.round, culprit=getattr(error, "peer", None)))
            raise
        except Exception as error:
            failure = _without_secrets(error, folder)
            reporter.finish(Outcome(failure.status))
            raise failure from None


def serve_agent(
    system: Path,
    agent_id: str,
    file: NetworkFile,
    options: ServeOptions,
    read: "TableReader",
    say: Callable[[str], None],
) -> dict[str, int]:
    """Until the last slot or the signal. Returns how many plans of each kind it made."""
    from dmac_agent.devices.bridge import Bridge
    from dmac_agent.service.service_loop import Service
    from dmac_protocol.health import published

    folder = agent_folder(system, agent_id)
    try:
        with ExitStack() as stack:
            stack.enter_context(locked(folder))
            service = Service(folder, agent_id, file, options, read, stack.enter_context(closing(Bridge(folder))), say)
            stack.enter_context(published(service.health, options.http))
            if options.page:
                from dmac_agent.devices.page_server import page_served

                stack.enter_context(page_served(folder, lambda: file.network, options.page, say))
            service.run()
    except DmacError:
        raise
    except Exception as error:
        raise _without_secrets(error, folder) from None
    return service.health.counts


def settle_agent(
    system: Path,
    near: Neighbourhood,
    terms: Terms,
    options: "SettleOptions",
    read: "Readers",
    say: Callable[[str], None],
) -> "tuple[Statement, Path] | None":
    from dmac_agent.settlement.session import settle_as

    folder = agent_folder(system, near.member.id)
    try:
        return settle_as(folder, near, terms, options, read, say)
    except DmacError as error:
        if error.status is ExitStatus.ADDRESS:
            raise DmacError(f"{error}. Beside `dmac serve`, all give one --port-offset", error.status) from None
        raise
    except Exception as error:
        raise _without_secrets(error, folder) from None


def _without_secrets(error: Exception, folder: Path) -> DmacError:
    if isinstance(error, OSError):
        return DmacError(f"{folder}: {error.strerror}; {cure_for(error, _WRITABLE)}")
    return logged_fault(folder)
