"""Which run an agent takes part in: its unfinished one, or the next that the coordinator starts."""

import hashlib
import logging
import os
import time
from dataclasses import replace

from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.ledger import check_budget
from dmac_agent.runs.admission import admit, spend_of
from dmac_agent.runs.context import Agent
from dmac_agent.runs.pending_result import EARLIER_FILE, NOT_STARTED, give_up, note_attempt, readable_result
from dmac_agent.runs.single_run import run_to_result
from dmac_agent.storage.results import Result, write_result
from dmac_agent.storage.run_state import RunState, boot_id, read_run_state, write_run_state
from dmac_agent.transport.coordinator_client import Superseded
from dmac_agent.transport.run_reporter import RunReporter
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_protocol.versions import other_version

log = logging.getLogger(__name__)


def take_part(agent: Agent) -> Result:
    """One new run at most, whatever the coordinator says: each would show the neighbours fresh noise."""
    if (unfinished := _resumable(agent)) and (result := run_to_result(agent, unfinished, resumed=True)):
        return result
    folder = agent.owner.folder
    if (last := readable_result(folder)) and last.run:  # A run was given up just now.
        note_attempt(folder, agent.neighbourhood, NOT_STARTED)
    check_budget(folder, agent.owner.spec.budget, spend_of(agent.owner, agent.neighbourhood))
    last = readable_result(folder, EARLIER_FILE)
    run = _await_run(agent, last)
    if last and last.run == run and last.outcome:
        write_result(folder, last)
        agent.reporter.begin(run)
        agent.reporter.finish(last.outcome)
        return last
    agent = _with_latest_file(agent)
    state = _new_state(agent, run)
    (folder / EARLIER_FILE).unlink(missing_ok=True)
    if result := run_to_result(agent, state, resumed=False):
        return result
    raise DmacError(f"{Superseded()}; start this agent again to join it", ExitStatus.INTERRUPTED)


def _with_latest_file(agent: Agent) -> Agent:
    """The owner may have edited agent.toml while the agent waited."""
    owner = Owner.load(agent.owner.folder.parents[1], agent.network, agent.owner.spec.id)
    if owner.spec == agent.owner.spec:
        return agent
    return replace(agent, owner=owner, problem=admit(owner, agent.neighbourhood))


def _resumable(agent: Agent) -> RunState | None:
    folder, options = agent.owner.folder, agent.options
    state = read_run_state(folder)
    if state and (options.fresh or options.launched_for not in (None, state.run)):
        give_up(agent, state, "the owner started afresh")
        return None
    if state and (state.inputs, state.fingerprint) != (agent.owner.digest(), agent.neighbourhood.fingerprint):
        changed = "agent.toml" if state.inputs != agent.owner.digest() else "network.toml or an option"
        if other_version(agent.neighbourhood.fingerprint, state.fingerprint):
            changed = "diff-dmac's release"
        raise DmacError(
            f"{folder}: {changed} has changed since run {state.run} began, so it cannot be resumed; "
            "undo the change, or give that run up with --fresh",
            ExitStatus.CANNOT_RESUME,
        )
    return state


def _await_run(agent: Agent, last: Result | None) -> str:
    """Wait until the coordinator announces a run that this agent has not given up. Returns that run."""
    reporter = agent.reporter
    network = agent.network
    parent = os.getppid()
    reporter.begin(None)
    reporter.given_up = last.run if last and last.status == "failed" else None
    log.info("waiting for the coordinator at %s to start a run", network.coordinator.address)
    deadline = time.monotonic() + network.solver.patience
    while reporter.announced is None or (reporter.announced == reporter.given_up and not agent.options.launched_for):
        if time.monotonic() > deadline or (agent.options.launched_for and os.getppid() != parent):
            raise _no_start(reporter, network.solver.patience)
        reporter.poll(0.05)
        agent.around.check_links()
    return reporter.announced


def _new_state(agent: Agent, run: str) -> RunState:
    near = agent.neighbourhood
    spend_id = os.urandom(12).hex()
    secret = new_secret(agent.network, near.member.id)
    state = RunState(FORMAT, run, spend_id, secret, near.fingerprint, agent.owner.digest(), boot_id())
    write_run_state(agent.owner.folder, state)
    return state


def new_secret(network: Network, name: str) -> bytes:
    seed = network.privacy.noise_seed
    return os.urandom(32) if seed is None else seeded_secret(seed, name)


def seeded_secret(seed: int, agent_id: str) -> bytes:
    return hashlib.sha256(f"{seed} {agent_id}".encode()).digest()


def _no_start(reporter: RunReporter, patience: float) -> DmacError:
    if reporter.differs:
        return DmacError(f"the coordinator {reporter.differs}", ExitStatus.NETWORK_DIFFERS)
    awaited = name_some(reporter.missing) or "others"
    cause = f"the coordinator is still waiting for {awaited}" if reporter.reached else "the coordinator did not answer"
    return DmacError(f"no run started in {patience:g} s: {cause}; try `dmac check`", ExitStatus.PEER_LOST)
