"""A run outside the service, and the result that it leaves at each stage."""

import logging
from contextlib import closing

from msgspec.structs import replace

from dmac_agent.algorithms.verdict import explain, price_warnings
from dmac_agent.economics.owner import dispatch_of
from dmac_agent.runs.admission import spend_of
from dmac_agent.runs.context import Agent
from dmac_agent.runs.families import RUNS, AnyRun
from dmac_agent.runs.gossip import GossipRun
from dmac_agent.runs.pending_result import blank_result, give_up, readable_result
from dmac_agent.runs.run_trades import trades_of_run
from dmac_agent.storage.results import Result, write_result
from dmac_agent.storage.run_state import RunState, forget_run_state
from dmac_agent.storage.trades import record_trades
from dmac_agent.transport.coordinator_client import Superseded
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.messages import Outcome

log = logging.getLogger(__name__)


def run_to_result(agent: Agent, state: RunState, resumed: bool) -> Result | None:
    """Play or resume one run, and store its result. None if the coordinator has gone on to another run."""
    folder, reporter = agent.owner.folder, agent.reporter
    spend = spend_of(agent.owner, agent.neighbourhood, state.spend, state.run)
    with closing(RUNS[agent.parameters.rule.family](agent, state, spend, resumable=True)) as run:
        run.on_progress = reporter.progress
        reporter.begin(state.run)
        if resumed:
            reporter.fault("resumed")
        result = readable_result(folder)
        if result is None or result.run != state.run:
            result = blank_result(agent, state, spend, run.problem)
            write_result(folder, result)
        if resumed and isinstance(run, GossipRun) and agent.network.privacy.mode == "paper":
            run.require_every_round()
        ending = _play(agent, run, resumed)
        if isinstance(ending, PeerError):
            run.exchange.call_off(ending)
            result.learned = run.learned if result.outcome is None else result.learned
            write_result(folder, result)
            give_up(agent, state, str(ending), Outcome(ending.status, reporter.round, culprit=ending.peer))
        if isinstance(ending, Superseded):
            give_up(agent, state, str(ending))
            return None
        if isinstance(ending, DmacError):
            raise ending
        if result.outcome is None:
            result = _concluded(agent, result, ending, run)
            write_result(folder, result)
            agent.around.station.expect_memory()
        reporter.finish(ending)
        if _hear_all_finish(agent, run, ending) and not result.all_finished:
            result.all_finished = True
            write_result(folder, result)
        run.exchange.expect_goodbye()
        _wait(agent, run)
        run.exchange.close(flush=True)
    _record_trades(agent, result)
    forget_run_state(folder, agent.options.keep_journal)
    return result if result.all_finished or not reporter.reason_to_leave(state.run) else None


def _wait(agent: Agent, run: AnyRun) -> DmacError | None:
    """Wait for what the run expects of the neighbours. Returns why that will never come, if it will not."""

    def reason_to_leave() -> DmacError | None:
        agent.reporter.round = run.exchange.round
        return agent.reporter.reason_to_leave(run.state.run)

    return run.exchange.wait(reason_to_leave)


def _play(agent: Agent, run: AnyRun, resumed: bool) -> Outcome | DmacError:
    """Play every round. Returns the outcome, or why there is none."""
    run.charge()
    try:
        agent.around.station.expect_memory()
        run.exchange.expect_nonces(run.journal.nonces() or ())
        if reason := _wait(agent, run):
            return reason
        run.begin_rounds(resumed)
        while (outcome := run.play_on()) is None:
            if reason := _wait(agent, run):
                return reason
    except DmacError as error:
        return error
    return outcome


def _hear_all_finish(agent: Agent, run: AnyRun, outcome: Outcome) -> bool:
    run.say_finished(outcome)
    _wait(agent, run)
    run.exchange.look()  # After a pause, the word may be waiting.
    return run.exchange.have_all_finished


def _record_trades(agent: Agent, result: Result) -> None:
    """Keep the plan's trades for a settlement. The result stands without them, so a fault here ends nothing."""
    if result.outcome and result.outcome.price:
        try:
            trades = trades_of_run(agent.owner, agent.network, result.units, result.outcome.price, result.stakes)
            if trades:
                record_trades(agent.owner.folder, trades)
        except (DmacError, OSError) as error:
            log.warning("a settlement will not know what this plan saved: %s", error)


def _concluded(agent: Agent, result: Result, outcome: Outcome, run: AnyRun) -> Result:
    message = run.fault or explain(outcome, agent.parameters)
    result = replace(
        result, trace=run.trace, learned=run.learned, line_prices=run.line_prices, bus_prices=run.bus_prices
    )
    result = replace(result, status=outcome.code.word, message=message, outcome=outcome, faults=agent.reporter.faults())
    result.warnings = result.warnings + price_warnings(outcome)
    result.totals, result.hops = agent.parameters.totals_and_hops(outcome.rounds)
    if outcome.code is ExitStatus.CONVERGED:
        result.units = agent.owner.outputs(run.values())
        result.dispatch = dispatch_of(result.units, agent.owner.periods)
        result.cost = sum(unit.cost for unit in result.units)
        result.fee = agent.network.fee
        result.alone = run.alone
        result.stakes = run.stakes
    return result
