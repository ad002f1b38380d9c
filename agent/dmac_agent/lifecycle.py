"""An agent's life: open its files and sockets, take part in a run, and keep its faults from telling secrets."""

import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import refuse_swamping
from dmac_agent.runs.admission import admit
from dmac_agent.runs.attempt import NOT_STARTED, note_attempt, note_failure
from dmac_agent.runs.choosing import drop_expired, take_part
from dmac_agent.runs.context import Agent, AgentOptions
from dmac_agent.storage.lock import locked
from dmac_agent.storage.results import Result
from dmac_agent.transport.inbox import Inbox
from dmac_agent.transport.reporter import Reporter
from dmac_protocol.errors import DmacError, ExitStatus, cure_for, require_unix
from dmac_protocol.files import write_durably
from dmac_protocol.keys import load_key
from dmac_protocol.layout import agent_folder
from dmac_protocol.messages import Outcome
from dmac_protocol.sockets import open_gate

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
        gate = stack.enter_context(
            open_gate(key, [peer.public_key for peer in neighbourhood.peers], neighbourhood.fingerprint)
        )
        reporter = stack.enter_context(closing(Reporter(gate, network, neighbourhood.fingerprint, say)))
        try:
            drop_expired(folder, network.solver.patience, options)
            note_attempt(folder, neighbourhood, NOT_STARTED)
            owner = Owner.load(system, network, neighbourhood.member.id)
            problem = admit(owner, neighbourhood)
            address = options.listen or owner.spec.listen or neighbourhood.member.address
            inbox = stack.enter_context(
                closing(Inbox(gate, address, parameters.width, len(neighbourhood.peers), reporter))
            )
            return take_part(Agent(neighbourhood, owner, problem, key, gate, inbox, reporter, options, say))
        except DmacError as error:
            note_failure(folder, neighbourhood, f"no run started: {error}")
            reporter.finish(Outcome(error.status, reporter.round, culprit=getattr(error, "peer", None)))
            raise
        except OSError as error:
            reporter.finish(Outcome(ExitStatus.BAD_INPUT))
            raise DmacError(f"{folder}: {error.strerror}; {cure_for(error, _WRITABLE)}") from None
        except Exception:
            # A traceback may quote private values, so it stays in the owner's folder.
            reporter.finish(Outcome(ExitStatus.INTERNAL))
            write_durably(folder / "error.log", traceback.format_exc().encode())
            raise DmacError(f"an internal fault; see {folder / 'error.log'}", ExitStatus.INTERNAL) from None
