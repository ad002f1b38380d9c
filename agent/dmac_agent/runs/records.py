"""What an agent records of a run: its spend, and its result."""

import time

from msgspec.structs import replace

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.accountant import paper_noise, rounding_epsilon, theorem_epsilon
from dmac_agent.privacy.blur import blur_epsilon
from dmac_agent.privacy.claims import noise_warnings
from dmac_agent.privacy.kept_blur import KeptBlur
from dmac_agent.privacy.ledger import Spend
from dmac_agent.runs.attempt import readable_result
from dmac_agent.runs.context import Agent
from dmac_agent.storage.results import Result, date_of, write_result
from dmac_agent.storage.run_state import RunState, forget_run_state
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import Outcome
from dmac_protocol.schema import FORMAT

_OWN_LIMIT = " No ε covers this owner, because its import_max or export_max lets its demand show."


def spend_of(owner: Owner, neighbourhood: Neighbourhood, spend_id: str = "", run: str = "") -> Spend:
    privacy, spec, epsilon = neighbourhood.network.privacy, owner.spec, neighbourhood.parameters.account.epsilon
    blur = blur_epsilon(spec) if privacy.noise_seed is None else None
    spend = Spend(spend_id, run, time.time(), privacy.mode, privacy.delta, epsilon, blur)
    if spec.has_connection_limit:  # Demand plus that limit acts as a capacity, so a move of demand shows.
        spend.epsilon = None
    if privacy.mode in ("shared", "exact"):
        spend.colluders = privacy.colluders
    if spec.blur:
        spend.blur_deltas = spec.blur.price_delta, spec.blur.curvature_delta
    if spec.blur and spec.blur.keep:  # No noise seed reaches it.
        spend.blur_epsilon, spend.blur_draw = blur_epsilon(spec), KeptBlur(owner).name
    if neighbourhood.parameters.rule.shows == "anything":
        spend.blur_epsilon, spend.blur_draw = None, None
    return spend


def blank_result(agent: Agent, state: RunState, spend: Spend, problem: OwnProblem) -> Result:
    network, parameters = agent.network, agent.parameters
    own_epsilon = spend.epsilon
    if own_epsilon is not None and network.privacy.mode == "paper":
        noise = paper_noise(network, agent.neighbourhood.member, parameters.account.noise_factor)
        own_epsilon = theorem_epsilon(network, noise, parameters.step, problem.extent().response)
        own_epsilon += rounding_epsilon(network, noise[0])
    return Result(
        format=FORMAT,
        id=agent.neighbourhood.member.id,
        run=state.run,
        started=spend.time,
        date=date_of(spend.time),
        inputs=state.inputs,
        status="unfinished",
        message="the run is under way, or was interrupted",
        privacy=network.privacy.mode,
        rule=parameters.rule.name,
        published_epsilon=spend.epsilon,
        expected_imbalance=parameters.account.imbalance_rms,
        epsilon=own_epsilon,
        blur_epsilon=spend.blur_epsilon,
        times=network.times,
        protects=parameters.protects + (_OWN_LIMIT if agent.owner.spec.has_connection_limit else ""),
        warnings=noise_warnings(network, parameters.account.imbalance_rms),
    )


def give_up(agent: Agent, state: RunState, message: str, outcome: Outcome | None = None) -> None:
    last = readable_result(agent.owner.folder)
    if last and last.run == state.run and last.outcome is None:
        outcome = outcome or Outcome(ExitStatus.INTERRUPTED)
        failed = replace(last, status="failed", message=message, outcome=outcome, faults=agent.reporter.faults())
        write_result(agent.owner.folder, failed)
    forget_run_state(agent.owner.folder, agent.options.keep_journal)
