"""An agent's life: check the inputs, wait for a run or resume one, take part, and leave a result."""

import hashlib
import os
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.algorithms.verdict import explain
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.outputs import dispatch_of
from dmac_agent.economics.owner import Owner
from dmac_agent.gossip_run import GossipRun, nonce_of, start_agent
from dmac_agent.privacy.accountant import paper_noise, rounding_epsilon, theorem_epsilon
from dmac_agent.privacy.blur import blur_epsilon, blurred_problem
from dmac_agent.privacy.ledger import Spend, charge, check_budget
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_agent.storage import results as store
from dmac_agent.storage.journal import Journal
from dmac_agent.storage.results import Result, Unfinished
from dmac_agent.transport.inbox import Inbox
from dmac_agent.transport.links import Links, Superseded
from dmac_agent.transport.reporter import Reporter
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.files import write_durably
from dmac_protocol.keys import KeyPair, load_key
from dmac_protocol.layout import agent_folder
from dmac_protocol.messages import WIRE, Outcome, Status
from dmac_protocol.schema import FORMAT
from dmac_protocol.sockets import Gate, open_gate

_SUPERSEDED = "the coordinator started another run"


@dataclass(frozen=True)
class AgentOptions:
    listen: str | None = None
    fresh: bool = False
    keep_journal: bool = False
    launched_for: str | None = None
    """Set by a launcher: give up any unfinished run but this one, and stop waiting if the launcher dies."""


def run_agent(system: Path, neighbourhood: Neighbourhood, options: AgentOptions, say: Callable[[str], None]) -> Result:
    """Take part in one run. A verdict, converged or not, is returned; any other end is a DmacError."""
    folder, network = agent_folder(system, neighbourhood.member.id), neighbourhood.network
    key = load_key(folder, neighbourhood.member.public_key)
    with ExitStack() as stack:
        stack.enter_context(store.locked(folder))
        gate = stack.enter_context(
            open_gate(key, [peer.public_key for peer in neighbourhood.peers], neighbourhood.fingerprint)
        )
        reporter = stack.enter_context(closing(Reporter(gate, network.coordinator, neighbourhood.fingerprint, say)))
        try:
            owner = Owner.load(system, network, neighbourhood.member.id)
            owner.checked_problem(network.bounds, neighbourhood.parameters.needs_strong_convexity)
            address = options.listen or owner.spec.listen or neighbourhood.member.address
            inbox = stack.enter_context(closing(Inbox(gate, address, reporter)))
            return _Agent(neighbourhood, owner, key, options, gate, inbox, reporter, say).take_part()
        except DmacError as error:
            reporter.finish(Outcome(error.status, reporter.round, culprit=getattr(error, "peer", None)))
            raise
        except OSError as error:
            reporter.finish(Outcome(ExitStatus.BAD_INPUT))
            raise DmacError(f"{folder}: {error.strerror}; make the folder writable, with room to spare") from None
        except Exception:
            # A traceback may quote private values, so it stays in the owner's folder.
            reporter.finish(Outcome(ExitStatus.INTERNAL))
            write_durably(folder / "error.log", traceback.format_exc().encode())
            raise DmacError(f"an internal fault; see {folder / 'error.log'}", ExitStatus.INTERNAL) from None


@dataclass
class _Agent:
    neighbourhood: Neighbourhood
    owner: Owner
    key: KeyPair
    options: AgentOptions
    gate: Gate
    inbox: Inbox
    reporter: Reporter
    say: Callable[[str], None]

    def take_part(self) -> Result:
        """One new run at most, whatever the coordinator says: each would show the neighbours fresh noise."""
        if unfinished := self._resumable():
            try:
                return self._run(unfinished, resumed=True)
            except Superseded:
                self._give_up(unfinished, _SUPERSEDED)
        check_budget(self.owner.folder, self.owner.spec.budget, self._spend("", ""))
        last = store.read_result(self.owner.folder)
        run = self._await_run(last)
        if last and last.run == run and last.outcome:
            self.reporter.begin(run)
            self.reporter.finish(last.outcome)
            return last
        state = self._new_state(run)
        try:
            return self._run(state, resumed=False)
        except Superseded:
            self._give_up(state, _SUPERSEDED)
            raise DmacError(f"{_SUPERSEDED}; start this agent again to join it", ExitStatus.INTERRUPTED) from None

    def _resumable(self) -> Unfinished | None:
        folder, options = self.owner.folder, self.options
        state = store.read_unfinished(folder)
        if state and (options.fresh or options.launched_for not in (None, state.run)):
            self._give_up(state, "the owner started afresh")
            return None
        if state and (state.inputs, state.fingerprint) != (self.owner.digest(), self.neighbourhood.fingerprint):
            changed = "agent.toml" if state.inputs != self.owner.digest() else "network.toml or an option"
            raise DmacError(
                f"{folder}: {changed} has changed since run {state.run} began, so it cannot be resumed; "
                "undo the change, or give that run up with --fresh",
                ExitStatus.CANNOT_RESUME,
            )
        return state

    def _give_up(self, state: Unfinished, message: str, outcome: Outcome | None = None) -> None:
        last = store.read_result(self.owner.folder)
        if last and last.run == state.run and last.outcome is None:
            outcome = outcome or Outcome(ExitStatus.INTERRUPTED)
            failed = replace(last, status="failed", message=message, outcome=outcome, faults=self.reporter.faults())
            store.write_result(self.owner.folder, failed)
        store.forget_unfinished(self.owner.folder, self.options.keep_journal)

    def _await_run(self, last: Result | None) -> str:
        reporter, network, parent = self.reporter, self.neighbourhood.network, os.getppid()
        reporter.begin(None)
        reporter.given_up = last.run if last and last.status == "failed" else None
        self.say(f"waiting for the coordinator at {network.coordinator.address} to start a run")
        deadline = time.monotonic() + network.solver.patience
        while reporter.announced is None or (reporter.announced == reporter.given_up and not self.options.launched_for):
            if time.monotonic() > deadline or (self.options.launched_for and os.getppid() != parent):
                raise _no_start(reporter, network.solver.patience)
            reporter.serve(0.05)
            self.inbox.tend()
        return reporter.announced

    def _new_state(self, run: str) -> Unfinished:
        seed = self.neighbourhood.network.privacy.noise_seed
        secret = os.urandom(32) if seed is None else seeded_secret(seed, self.neighbourhood.member.id)
        state = Unfinished(
            FORMAT,
            run,
            os.urandom(12).hex(),
            secret,
            self.neighbourhood.fingerprint,
            self.owner.digest(),
            store.boot_id(),
        )
        store.write_unfinished(self.owner.folder, state)
        return state

    def _spend(self, spend_id: str, run: str) -> Spend:
        privacy, spec = self.neighbourhood.network.privacy, self.owner.spec
        blur = blur_epsilon(spec) if privacy.noise_seed is None else None
        spend = Spend(
            spend_id, run, time.time(), privacy.mode, privacy.delta, self.neighbourhood.parameters.account.epsilon, blur
        )
        if privacy.mode in ("shared", "exact"):
            spend.colluders = privacy.colluders
        if spec.blur:
            spend.blur_deltas = spec.blur.price_delta, spec.blur.curvature_delta
        return spend

    def _run(self, state: Unfinished, resumed: bool) -> Result:
        neighbourhood, owner, reporter, folder = self.neighbourhood, self.owner, self.reporter, self.owner.folder
        network, spend = neighbourhood.network, self._spend(state.spend, state.run)
        check_budget(folder, owner.spec.budget, spend)
        charge(folder, spend)
        problem = blurred_problem(
            owner,
            network.bounds,
            neighbourhood.parameters.needs_strong_convexity,
            NoiseSource(derive(state.secret, "blur")).steps,
        )
        result = store.read_result(folder)
        if result is None or result.run != state.run:
            result = self._blank_result(state, spend, problem)
            store.write_result(folder, result)
        reporter.begin(state.run)
        if resumed:
            reporter.fault("resumed")

        status = Status(WIRE, state.run, neighbourhood.fingerprint, nonce_of(state), None, 0, False, False)
        with closing(Journal(folder / store.JOURNAL_FILE, len(neighbourhood.peers), network.periods)) as journal:
            same_boot = state.boot and state.boot == store.boot_id()
            if resumed and network.privacy.mode == "paper" and (not same_boot or journal.has_a_hole()):
                raise DmacError(
                    f"{folder}: after a reboot or damage the journal may lack rounds, and paper mode must never "
                    "use a round's noise twice; give the run up with --fresh",
                    ExitStatus.CANNOT_RESUME,
                )
            links = Links(self.gate, self.inbox, reporter, journal, neighbourhood, status)
            try:
                result = self._converse(state, problem, result, links, journal, resumed)
                links.close(flush=True)
            except PeerError as error:
                links.call_off(error)
                self._give_up(state, str(error), Outcome(error.status, reporter.round, culprit=error.peer))
                raise
            finally:
                links.close(flush=False)
        store.forget_unfinished(folder, self.options.keep_journal)
        return result

    def _converse(
        self, state: Unfinished, problem: OwnProblem, result: Result, links: Links, journal: Journal, resumed: bool
    ) -> Result:
        neighbourhood, owner = self.neighbourhood, self.owner
        self.inbox.watch_memory()  # Here and below: a large solver's memory is no flood.
        nonces = links.greet()
        if journal.nonces() is None:
            journal.append(nonces)
            if neighbourhood.parameters.account.mask_scale:
                journal.sync()  # y(0) must never go out under two different masks.
        node = start_agent(neighbourhood, owner, problem, state, self.key, nonces)
        rounds = GossipRun(neighbourhood, node, problem.origin, self.reporter)
        rounds.replay(journal)
        self.inbox.watch_memory()
        if resumed:
            links.rejoin(node.rounds)
        outcome = rounds.finish(links, journal)
        if result.outcome is None:
            message = explain(outcome, neighbourhood.parameters)
            result = replace(result, status=outcome.code.word, message=message, outcome=outcome, trace=rounds.trace)
            result.faults = self.reporter.faults()
            if outcome.code is ExitStatus.CONVERGED:
                result.units = owner.outputs(problem.values())
                result.dispatch = dispatch_of(result.units, owner.periods)
                result.cost = sum(unit.cost for unit in result.units)
            store.write_result(owner.folder, result)
        self.reporter.finish(outcome)
        links.say_goodbye(node.rounds)
        return result

    def _blank_result(self, state: Unfinished, spend: Spend, problem: OwnProblem) -> Result:
        network, parameters = self.neighbourhood.network, self.neighbourhood.parameters
        own_epsilon = spend.epsilon
        if own_epsilon is not None and network.privacy.mode == "paper":
            noise = paper_noise(network, self.neighbourhood.member, parameters.account.noise_factor)
            own_epsilon = theorem_epsilon(network, noise, parameters.step, problem.extent().response)
            own_epsilon += rounding_epsilon(network, noise[0])
        return Result(
            format=FORMAT,
            id=self.neighbourhood.member.id,
            run=state.run,
            started=spend.time,
            inputs=state.inputs,
            status="unfinished",
            message="the run is under way, or was interrupted",
            privacy=network.privacy.mode,
            rule=parameters.rule,
            published_epsilon=spend.epsilon,
            expected_imbalance=parameters.account.imbalance_rms,
            epsilon=own_epsilon,
            blur_epsilon=spend.blur_epsilon,
        )


def seeded_secret(seed: int, agent_id: str) -> bytes:
    return hashlib.sha256(f"{seed} {agent_id}".encode()).digest()


def _no_start(reporter: Reporter, patience: float) -> DmacError:
    if reporter.differs:
        message = "the coordinator holds a different network.toml; ask the operator for the current one"
        return DmacError(message, ExitStatus.NETWORK_DIFFERS)
    cause = "the coordinator is still waiting for others" if reporter.reached else "the coordinator did not answer"
    return DmacError(f"no run started in {patience:g} s: {cause}; try `dmac check`", ExitStatus.PEER_LOST)
