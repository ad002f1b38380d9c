"""One run, from charging the ledger to the goodbye."""

from contextlib import ExitStack

from msgspec.structs import replace

from dmac_agent.algorithms.verdict import explain, price_warnings
from dmac_agent.economics.outputs import dispatch_of
from dmac_agent.privacy.ledger import charge, check_budget
from dmac_agent.runs.attempt import readable_result
from dmac_agent.runs.context import Agent
from dmac_agent.runs.gossip import GossipRun
from dmac_agent.runs.records import blank_result, give_up, spend_of
from dmac_agent.runs.totals import TotalsRun
from dmac_agent.storage.results import Result, write_result
from dmac_agent.storage.run_state import (
    RunState,
    forget_run_state,
)
from dmac_protocol.errors import ExitStatus, PeerError
from dmac_protocol.messages import Outcome


def play(agent: Agent, state: RunState, resumed: bool) -> Result:
    folder, reporter = agent.owner.folder, agent.reporter
    spend = spend_of(agent.owner, agent.neighbourhood, state.spend, state.run)
    check_budget(folder, agent.owner.spec.budget, spend)
    charge(folder, spend)
    reporter.begin(state.run)
    if resumed:
        reporter.fault("resumed")

    with ExitStack() as stack:
        run = (TotalsRun if agent.parameters.tree else GossipRun)(agent, state, stack)
        result = readable_result(folder)
        if result is None or result.run != state.run:
            result = blank_result(agent, state, spend, run.problem)
            write_result(folder, result)
        if resumed and isinstance(run, GossipRun) and agent.network.privacy.mode == "paper":
            run.require_every_round()
        try:
            outcome = run.converse(resumed)
        except PeerError as error:
            run.links.call_off(error)
            result.learned = run.learned if result.outcome is None else result.learned
            write_result(folder, result)
            give_up(agent, state, str(error), Outcome(error.status, reporter.round, culprit=error.peer))
            raise
        if result.outcome is None:
            result = _concluded(agent, result, outcome, run)
            write_result(folder, result)
            agent.inbox.watch_memory()
        reporter.finish(outcome)
        if run.all_finish(outcome) and not result.all_finished:
            result.all_finished = True
            write_result(folder, result)
        run.links.say_goodbye()
    forget_run_state(folder, agent.options.keep_journal)
    return result


def _concluded(agent: Agent, result: Result, outcome: Outcome, run: TotalsRun | GossipRun) -> Result:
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
    return result
