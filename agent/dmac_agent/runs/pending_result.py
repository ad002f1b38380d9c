"""result.json before a run has a verdict.

An attempt replaces it from the start, so that an earlier run's dispatch is never taken for its own.
"""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.checks import own_warnings
from dmac_agent.privacy.accountant import paper_noise, rounding_epsilon, theorem_epsilon
from dmac_agent.privacy.claims import noise_warnings
from dmac_agent.privacy.ledger import Spend
from dmac_agent.runs.context import Agent, AgentOptions
from dmac_agent.storage.results import RESULT_FILE, Result, date_of, write_result
from dmac_agent.storage.run_state import JOURNAL_FILE, STATE_FILE, RunState, forget_run_state
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import Outcome
from dmac_protocol.schema import FORMAT, read_json

NOT_STARTED = "no run has started: the agent is waiting for one, or was stopped"

EARLIER_FILE = "earlier-result.json"
_OWN_LIMIT = " No ε covers this owner, because its import_max, export_max or grid_charging lets its demand show."


def note_attempt(folder: Path, neighbourhood: Neighbourhood, message: str) -> None:
    """Write result.json for an attempt that has no run yet, unless a run is under way.

    The last run's result is set aside, since that run may yet be asked about.
    """
    if (folder / STATE_FILE).exists():
        return
    last = readable_result(folder)
    if (folder / RESULT_FILE).exists() and (last is None or last.run):
        (folder / RESULT_FILE).replace(folder / EARLIER_FILE)
    write_result(folder, _attempt(neighbourhood, message, time.time()))


def _attempt(near: Neighbourhood, message: str, now: float) -> Result:
    public: dict[str, Any] = {"privacy": near.network.privacy.mode, "rule": near.parameters.rule.name}
    return Result(format=FORMAT, id=near.member.id, started=now, date=date_of(now), message=message, **public)


def note_failure(folder: Path, neighbourhood: Neighbourhood, message: str) -> None:
    """Give the attempt its cause, unless a run has left a result of its own."""
    with suppress(OSError):
        if (last := readable_result(folder)) and not last.run:
            note_attempt(folder, neighbourhood, message)


def readable_result(folder: Path, name: str = RESULT_FILE) -> Result | None:
    """The result, or None if it is missing or damaged. A damaged one must not block the next run."""
    with suppress(DmacError):
        return read_json(folder / name, Result)
    return None


def blank_result(agent: Agent, state: RunState, spend: Spend, problem: OwnProblem) -> Result:
    """The result of a run that has begun: its privacy figures and warnings, and no outcome yet."""
    network = agent.network
    parameters = agent.parameters
    own_epsilon = spend.epsilon
    if own_epsilon is not None and network.privacy.mode == "paper":
        noise = paper_noise(network, agent.neighbourhood.member, parameters.account.noise_factor)
        own_epsilon = theorem_epsilon(network, noise, parameters.step, problem.extent().response)
        own_epsilon += rounding_epsilon(network, noise[0])
    result = _attempt(agent.neighbourhood, "the run is under way, or was interrupted", spend.time)
    result.run = state.run
    result.inputs = state.inputs
    result.status = "unfinished"
    result.times = network.times
    result.published_epsilon = spend.epsilon
    result.epsilon = own_epsilon
    result.blur_epsilon = spend.blur_epsilon
    result.protects = parameters.protects + (_OWN_LIMIT if agent.owner.spec.ties_units_to_demand else "")
    result.expected_imbalance = parameters.account.imbalance_rms
    result.warnings = noise_warnings(network, result.expected_imbalance)
    result.warnings += own_warnings(agent.owner.spec, network)
    return result


def give_up(agent: Agent, state: RunState, message: str, outcome: Outcome | None = None) -> None:
    """Mark this run's result as failed, if it has no outcome yet, and forget the run's state."""
    last = readable_result(agent.owner.folder)
    if last and last.run == state.run and last.outcome is None:
        outcome = outcome or Outcome(ExitStatus.INTERRUPTED)
        failed = replace(last, status="failed", message=message, outcome=outcome, faults=agent.reporter.faults())
        write_result(agent.owner.folder, failed)
    forget_run_state(agent.owner.folder, agent.options.keep_journal)


def drop_expired(folder: Path, patience: float, options: AgentOptions) -> None:
    """Forget a run that has stood still for longer than the patience.

    The others have given it up by then, and only a launcher can bring them all back.
    """
    written = [path.stat().st_mtime for path in (folder / STATE_FILE, folder / JOURNAL_FILE) if path.exists()]
    if (folder / STATE_FILE).exists() and not options.launched_for and time.time() - max(written) > patience:
        last = readable_result(folder)
        if last and last.run and last.outcome is None:
            message = "the run was cut short, and its patience passed"
            outcome = Outcome(ExitStatus.INTERRUPTED)
            write_result(folder, replace(last, status="failed", message=message, outcome=outcome))
        forget_run_state(folder)
