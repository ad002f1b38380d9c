"""One slot's agreement: answer the roll call, run with those present, and hear that all have finished."""

import dataclasses
import hashlib
import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from msgspec.structs import replace

from dmac_agent.algorithms.neighbourhood import Neighbourhood, neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.verdict import explain, search_notes
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.privacy.claims import noise_warnings, refuse_swamping
from dmac_agent.privacy.ledger import Spend, check_budget
from dmac_agent.runs.admission import admit, require_place, spend_of
from dmac_agent.runs.context import Participant
from dmac_agent.runs.families import RUNS, AnyRun
from dmac_agent.runs.start_or_resume import new_secret
from dmac_agent.service.inputs import limits_over
from dmac_agent.service.planning import Agreement, Planner
from dmac_agent.service.stand_ins import StandIns
from dmac_agent.storage.plans import Plan, SlotLearned
from dmac_agent.storage.positions import Position, Positions
from dmac_agent.storage.run_state import RunState
from dmac_agent.transport.coordinator_client import Superseded
from dmac_agent.transport.links import Event
from dmac_agent.transport.neighbour_sockets import Inbox
from dmac_agent.transport.slot_reporter import SlotReporter
from dmac_protocol.errors import DmacError, ExitStatus, PeerError, name_some
from dmac_protocol.keys import KeyPair
from dmac_protocol.layout import AGENT_FILE, NETWORK_FILE
from dmac_protocol.messages import WIRE, Baseline, Call, Ended, Outcome, as_bits, encode, from_bits, latest
from dmac_protocol.network import Network, checked
from dmac_protocol.rosters import among, fit_to_agree, too_few
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Timetable, label_of

_POLL = 0.05


@dataclass(frozen=True)
class AgentSockets:
    """What a serving agent holds for as long as network.toml stays the same."""

    neighbourhood: Neighbourhood
    timetable: Timetable
    key: KeyPair
    inbox: Inbox
    reporter: SlotReporter
    positions: Positions


class SlotRun:
    """Every way to end with no agreement is a DmacError, whose text is for the owner alone."""

    def __init__(self, sockets: AgentSockets, slot: int, planner: Planner) -> None:
        self._sockets, self._slot, self._planner, self._reporter = sockets, slot, planner, sockets.reporter
        self._network, self._owner = sockets.neighbourhood.network, planner.owner
        rows = sockets.neighbourhood.parameters.rows + sockets.neighbourhood.parameters.money_rows
        self.stand_ins = StandIns(sockets.positions, self._network, rows, self._owner.spec.id, slot)
        self.learned: SlotLearned | None = None

    def agree(self, fault: DmacError | None, stack: ExitStack) -> tuple[Outcome, Plan]:
        """It returns once all are known to agree, and `stack` says goodbye. With a `fault`, the owner refuses."""
        try:
            if fault:
                raise fault
            problem = admit(self._owner, self._sockets.neighbourhood)
            self._refuse_uncounted_spending()
            check_budget(self._owner.folder, self._owner.spec.budget, self._spend(self._sockets.neighbourhood, None))
        except DmacError as refusal:
            self._reporter.enter("refusing", refusal.status)
            with suppress(DmacError):  # With no clock, it would otherwise race ahead and draw the others along.
                self._await_roster(None)
            raise
        self._sockets.inbox.waiting()
        call = None
        while True:
            self._reporter.enter("ready")
            call = self._await_roster(call.run if call else None)
            with ExitStack() as attempt:
                run = self._prepare(call, problem, attempt)
                reason = self._greet(run) if self._reporter.is_without_coordinator else self._await_go(run)
                if not reason:
                    stack.push(attempt.pop_all())
                    return self._play(run, call.baseline, stack)
            if not isinstance(reason, Superseded):
                raise reason

    def _refuse_uncounted_spending(self) -> None:
        network, budget = self._network, self._owner.spec.budget
        is_strict = budget.epsilon is not None and not budget.allow_exact
        if is_strict and network.solver.stand_ins and network.privacy.mode == "shared":
            raise DmacError(
                f"{self._owner.folder / AGENT_FILE}: in shared mode, an absent owner's stand-in is summed under new "
                "noise in each slot, which no budget counts; set budget.allow_exact to accept, or use --no-stand-ins",
                ExitStatus.BUDGET,
            )

    def _await_roster(self, tried: str | None) -> Call:
        reporter, own = self._reporter, self._own_call()
        while True:
            reason, call = reporter.reason_to_leave(), reporter.call
            if own and reporter.is_silent and (reason is None or reason.status is ExitStatus.PEER_LOST):
                reporter.is_without_coordinator = True
                return own
            if reason:
                raise reason
            if call and reporter.is_in_touch and call.slot > self._slot:
                raise DmacError("the roll was called without this agent", ExitStatus.PEER_LOST)
            if call and reporter.is_in_touch and call.slot == self._slot and call.run not in (None, tried):
                self._sockets.positions.adopt(call.baseline)
                return call
            self._sockets.inbox.check_traffic()
            reporter.poll(_POLL)

    def _own_call(self) -> Call | None:
        """The last roster, as each on it derives it. It must be a majority, lest the rest form a second one."""
        last, ids, table = self._sockets.positions.baseline, self._network.ids, self._sockets.timetable
        roster = set(last.roster if last else ()) & set(ids)
        if self._owner.spec.id not in roster or 2 * len(roster) <= len(ids):
            return None
        # With everyone there, it does not matter whether all have heard that the last slot was agreed.
        basis = hashlib.sha256(encode(last) if len(roster) < len(ids) else b"").hexdigest()
        run = f"{self._slot // table.length % 16**6:06x}{basis[:6]}"
        return Call(WIRE, self._network.fingerprint(), table.fast, self._slot, run, as_bits(ids, roster), False, last)

    def _counted(self, baseline: Baseline | None, present: list[str]) -> bytes:
        return encode(baseline) if self.stand_ins.absent(baseline, present) else b""

    def _spend(self, neighbourhood: Neighbourhood, call: Call | None) -> Spend:
        ids, run, roster = neighbourhood.network.ids, call and call.run, None
        if call:
            roster = hashlib.sha256(repr(sorted(ids)).encode() + self._counted(call.baseline, ids)).hexdigest()[:32]
        return replace(
            spend_of(self._owner, neighbourhood, os.urandom(12).hex(), run or ""), slot=self._slot, roster=roster
        )

    def _accept(self, present: list[str], baseline: Baseline | None) -> Neighbourhood:
        """Each agent checks for itself all that the coordinator should have."""
        name = self._owner.spec.id
        if not present:
            raise DmacError(too_few(self._network), ExitStatus.PEER_LOST)
        if name not in present:
            raise DmacError("the roll was called without this agent; see the coordinator's log", ExitStatus.PEER_LOST)
        if fit_to_agree(self._network, present) != present:
            raise DmacError("those present are too few or too thinly linked to hide it", ExitStatus.BUDGET)
        network = checked(self._for_this_slot(among(self._network, present)), NETWORK_FILE)
        (neighbourhood,) = neighbourhoods_for(network, parameters_for(network), [name])
        refuse_swamping(network, neighbourhood.parameters.account.imbalance_rms)
        require_place(self._owner, neighbourhood)
        if latest(self._sockets.positions.baseline, baseline) != baseline:
            raise DmacError("the coordinator does not build on the last agreement", ExitStatus.CANNOT_RESUME)
        # Masks then cancel only if all count the absent alike.
        digest = hashlib.sha256(neighbourhood.fingerprint + self._counted(baseline, present)).digest()[:16]
        return dataclasses.replace(neighbourhood, fingerprint=digest)

    def _for_this_slot(self, network: Network) -> Network:
        """Its times go into the fingerprint, and so into every mask."""
        table, periods, solver = self._sockets.timetable, network.periods, network.solver
        limits = limits_over(network, range(self._slot, self._slot + periods * table.length, table.length))
        patience = table.step if table.fast else 2 * table.step  # A silent owner is named before time runs out for all.
        return replace(
            network, times=table.labels(self._slot, periods), limits=limits, solver=replace(solver, patience=patience)
        )

    def _prepare(self, call: Call, problem: OwnProblem, stack: ExitStack) -> AnyRun:
        sockets, owner, reporter = self._sockets, self._owner, self._reporter
        assert call.run
        near = self._accept(present := from_bits(self._network.ids, call.present), call.baseline)
        correction = self.stand_ins.correction(call.baseline, present)
        if call.go:
            raise DmacError("the agent was restarted while the slot was being agreed", ExitStatus.CANNOT_RESUME)
        spend = self._spend(near, call)
        sockets.inbox.set_peers(map(sockets.neighbourhood.peers.index, near.peers))
        agent = Participant(near, owner, problem, sockets.key, sockets.inbox, reporter, correction=correction)
        secret = new_secret(near.network, f"{owner.spec.id} {self._slot}")
        state = RunState(FORMAT, call.run, spend.id, secret, near.fingerprint, "", "")
        return RUNS[near.parameters.rule.family](agent, state, spend, stack, resumable=False)

    def _greet(self, run: AnyRun) -> DmacError | None:
        """With no coordinator, hearing from the neighbours is the go."""
        links, own = run.links, run.state.run
        self._reporter.enter("linked", run=own)
        links.expect_nonces()
        while (event := links.next_event()) is Event.TICK:
            if reason := self._reporter.reason_to_leave(own):
                return reason
            if self._sockets.timetable.fast and links.other_run[6:] == own[6:] and links.other_run > own:
                return DmacError("the coordinator did not answer, and the others have gone on", ExitStatus.PEER_LOST)
        if isinstance(event, PeerError):
            links.call_off(event)
            return PeerError(f"the coordinator did not answer, and neither did {event.peer}", event.peer)
        self._reporter.is_running = True
        return None

    def _await_go(self, run: AnyRun) -> DmacError | None:
        """Until then the neighbours exchange nonces and nothing else. Returns why there will be no go."""
        reporter, run_id = self._reporter, run.state.run
        reporter.unheard = run.links.unheard
        reporter.enter("greeting", run=run_id)
        while run.links.unheard:
            run.links.expect_nonces()
            if (reason := run.wait()) and not isinstance(reason, PeerError):  # The coordinator decides who is left out.
                return reason
        reporter.enter("linked", run=run_id)
        while not (reporter.call and reporter.call.go and reporter.call.run == run_id):
            if reason := reporter.reason_to_leave(run_id):
                return reason
            if not (reporter.call and reporter.call.go):
                if lost := run.links.catch_up():
                    return lost
                reporter.poll(_POLL)
        reporter.is_running = True
        return None

    def _play(self, run: AnyRun, before: Baseline | None, stack: ExitStack) -> tuple[Outcome, Plan]:
        network, parameters, table = run.agent.network, run.agent.parameters, self._sockets.timetable
        stack.callback(self._keep_learned, run)
        outcome = run.play()
        if isinstance(outcome, PeerError):
            raise PeerError(f"{outcome.peer} fell silent or gave up", outcome.peer)
        if isinstance(outcome, DmacError):
            raise outcome
        after, plan = self.stand_ins.after(before, run.state.run, network.ids), None
        if outcome.price:
            warnings = noise_warnings(network, noise := parameters.account.imbalance_rms)
            if self._sockets.neighbourhood.parameters.search == "auto":  # Otherwise `serve` has said so at its start.
                warnings += search_notes(outcome.search, parameters)
            counted = self.stand_ins.absent(before, network.ids)
            if removed := [name for name in counted if name not in self._network.ids]:
                warnings.append(f"{name_some(removed)} has left, but is counted until every owner is present")
            found = Agreement(
                network.ids, run.values(), outcome.price, run.bus_prices, noise, warnings, counted, run.stakes
            )
            plan = self._planner.agreed(found)
            if after.shape:
                position = Position(FORMAT, self._slot, plan.net, plan.price or [], run.own_flows, run.joint_flows)
                self.stand_ins.hold(before, after, position)
        self._reporter.has_finished = True
        if not table.fast:  # It listens for as long as another may still finish.
            run.links.patience = table.window
        is_confirmed = run.confirm(outcome)
        if plan is None:
            raise DmacError(run.fault or explain(outcome, parameters), outcome.code)
        if not is_confirmed:
            raise DmacError("not every owner was heard to finish", ExitStatus.PEER_LOST)
        stack.callback(run.say_goodbye)
        self._sockets.positions.adopt(after)
        self._reporter.keep(Ended(self._slot, outcome, as_bits(self._network.ids, network.ids)))
        return outcome, plan

    def _keep_learned(self, run: AnyRun) -> None:
        if learned := run.learned:
            self.learned = SlotLearned(FORMAT, label_of(self._slot), run.agent.network.ids, learned)
