"""One run, from charging the ledger to the goodbye."""

from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from dmac_agent.algorithms.verdict import explain
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.outputs import dispatch_of
from dmac_agent.privacy.blur import blurred_problem
from dmac_agent.privacy.ledger import charge, check_budget
from dmac_agent.privacy.masks import nonce_of
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_agent.runs.context import Agent
from dmac_agent.runs.gossip import GossipRun
from dmac_agent.runs.records import blank_result, give_up, spend_of
from dmac_agent.storage.journal import Journal
from dmac_agent.storage.results import Result, read_result, write_result
from dmac_agent.storage.unfinished import (
    JOURNAL_FILE,
    Unfinished,
    boot_id,
    forget_unfinished,
)
from dmac_agent.transport.links import Links
from dmac_agent.transport.outboxes import Outboxes
from dmac_agent.transport.peer import Peer
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.messages import WIRE, Outcome, Status


def play(agent: Agent, state: Unfinished, resumed: bool) -> Result:
    folder, network, reporter, peers = agent.owner.folder, agent.network, agent.reporter, agent.neighbourhood.peers
    spend = spend_of(agent, state.spend, state.run)
    check_budget(folder, agent.owner.spec.budget, spend)
    charge(folder, spend)
    problem = _problem_of(agent, state)
    result = read_result(folder)
    if result is None or result.run != state.run:
        result = blank_result(agent, state, spend, problem)
        write_result(folder, result)
    reporter.begin(state.run)
    if resumed:
        reporter.fault("resumed")

    with (
        closing(Journal(folder / JOURNAL_FILE, len(peers), network.periods)) as journal,
        closing(Outboxes(agent.gate, peers)) as outboxes,
    ):
        if resumed and network.privacy.mode == "paper":
            _require_every_round(state, journal, folder)
        run = GossipRun(agent, state, problem, journal)
        nonces = journal.nonces()
        known = [Peer(peer.id, nonces[place] if nonces else None) for place, peer in enumerate(peers)]
        status = Status(WIRE, state.run, agent.neighbourhood.fingerprint, nonce_of(state.secret), None, 0, False, False)
        links = Links(agent.inbox, outboxes, reporter, known, status, run, network.solver.patience)
        try:
            outcome = _converse(agent, run, links, journal, resumed)
        except PeerError as error:
            links.call_off(error)
            give_up(agent, state, str(error), Outcome(error.status, reporter.round, culprit=error.peer))
            raise
        if result.outcome is None:
            result = _concluded(agent, replace(result, trace=run.trace), outcome, problem)
            write_result(folder, result)
        reporter.finish(outcome)
        links.say_goodbye(outcome.rounds)
    forget_unfinished(folder, agent.options.keep_journal)
    return result


def _problem_of(agent: Agent, state: Unfinished) -> OwnProblem:
    if agent.owner.spec.blur is None:
        agent.problem.forget()  # It may have served a run that was given up.
        return agent.problem
    draw = NoiseSource(derive(state.secret, "blur")).steps
    return blurred_problem(agent.owner, agent.network.bounds, agent.parameters.needs_strong_convexity, draw)


def _require_every_round(state: Unfinished, journal: Journal, folder: Path) -> None:
    if not state.boot or state.boot != boot_id() or journal.has_a_hole():
        raise DmacError(
            f"{folder}: after a reboot or damage the journal may lack rounds, and paper mode must never "
            "use a round's noise twice; give the run up with --fresh",
            ExitStatus.CANNOT_RESUME,
        )


def _converse(agent: Agent, run: GossipRun, links: Links, journal: Journal, resumed: bool) -> Outcome:
    agent.inbox.watch_memory()  # Here and below: a large solver's memory is no flood.
    nonces = links.greet()
    if journal.nonces() is None:
        journal.append(nonces)
        if agent.parameters.account.mask_scale:
            journal.sync()  # y(0) must never go out under two different masks.
    rounds = run.replay(nonces)
    agent.inbox.watch_memory()
    if resumed:
        links.rejoin(rounds)
    return run.finish(links)


def _concluded(agent: Agent, result: Result, outcome: Outcome, problem: OwnProblem) -> Result:
    message = explain(outcome, agent.parameters)
    result = replace(result, status=outcome.code.word, message=message, outcome=outcome, faults=agent.reporter.faults())
    if outcome.code is ExitStatus.CONVERGED:
        result.units = agent.owner.outputs(problem.values())
        result.dispatch = dispatch_of(result.units, agent.owner.periods)
        result.cost = sum(unit.cost for unit in result.units)
    return result
