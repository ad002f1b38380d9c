"""One slot's agreement: answer the roll call, run with those present, and hear that all have finished."""

import hashlib
import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from msgspec.structs import replace

from dmac_agent.algorithms.neighbourhood import Neighbourhood, neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.algorithms.verdict import explain, search_notes
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import noise_warnings, refuse_swamping
from dmac_agent.privacy.ledger import Spend, check_budget
from dmac_agent.runs.admission import admit, require_place, spend_of
from dmac_agent.runs.context import Participant
from dmac_agent.runs.families import RUNS, AnyRun
from dmac_agent.runs.start_or_resume import new_secret
from dmac_agent.service.inputs import forecast_of
from dmac_agent.service.planning import Agreement
from dmac_agent.storage.plans import LEARNED_FILE, SlotLearned
from dmac_agent.storage.run_state import RunState
from dmac_agent.transport.coordinator_client import Superseded
from dmac_agent.transport.neighbour_sockets import Inbox
from dmac_agent.transport.slot_reporter import SlotReporter
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.grid_schema import FlowLimit
from dmac_protocol.keys import KeyPair
from dmac_protocol.layout import NETWORK_FILE
from dmac_protocol.messages import Call, Outcome, from_bits
from dmac_protocol.network import Network, checked
from dmac_protocol.rosters import among, fit_to_agree
from dmac_protocol.schema import FORMAT, write_json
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


class SlotRun:
    """Every way to end with no agreement is a DmacError, whose text is for the owner alone."""

    def __init__(self, sockets: AgentSockets, slot: int, owner: Owner) -> None:
        self._sockets, self._slot, self._owner, self._reporter = sockets, slot, owner, sockets.reporter
        self._network = sockets.neighbourhood.network

    def agree(self, fault: DmacError | None, stack: ExitStack) -> tuple[Outcome, Agreement]:
        """It returns once all are known to agree, and `stack` says goodbye. With a `fault`, the owner refuses."""
        try:
            if fault:
                raise fault
            problem = admit(self._owner, self._sockets.neighbourhood)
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
                if not (reason := self._await_go(run)):
                    stack.push(attempt.pop_all())
                    return self._play(run, stack)
            if not isinstance(reason, Superseded):
                raise reason

    def _await_roster(self, tried: str | None) -> Call:
        while not (reason := self._reporter.reason_to_leave()):
            call = self._reporter.call
            if call and call.slot > self._slot:
                raise DmacError("the roll was called without this agent", ExitStatus.PEER_LOST)
            if call and call.slot == self._slot and call.run not in (None, tried):
                return call
            self._sockets.inbox.check_traffic()
            self._reporter.poll(_POLL)
        raise reason

    def _spend(self, neighbourhood: Neighbourhood, run: str | None) -> Spend:
        roster = hashlib.sha256(repr(sorted(neighbourhood.network.ids)).encode()).hexdigest()[:32] if run else None
        return replace(
            spend_of(self._owner, neighbourhood, os.urandom(12).hex(), run or ""), slot=self._slot, roster=roster
        )

    def _accept(self, present: list[str]) -> Neighbourhood:
        """Each agent checks for itself all that the coordinator should have."""
        name = self._owner.spec.id
        if not present:
            raise DmacError("too few owners are present, or too few links join them", ExitStatus.PEER_LOST)
        if name not in present:
            raise DmacError("the roll was called without this agent; see the coordinator's log", ExitStatus.PEER_LOST)
        if fit_to_agree(self._network, present) != present:
            raise DmacError("those present are too few or too thinly linked to hide it", ExitStatus.BUDGET)
        network = checked(self._for_this_slot(among(self._network, present)), NETWORK_FILE)
        (neighbourhood,) = neighbourhoods_for(network, parameters_for(network), [name])
        refuse_swamping(network, neighbourhood.parameters.account.imbalance_rms)
        require_place(self._owner, neighbourhood)
        return neighbourhood

    def _for_this_slot(self, network: Network) -> Network:
        """Its times go into the fingerprint, and so into every mask. A limit with one value a period repeats."""
        table, periods, solver = self._sockets.timetable, network.periods, network.solver

        def moved(room: FlowLimit) -> FlowLimit:
            if not isinstance(room, list):
                return room
            forecast = forecast_of(room, next(iter(network.times), None), network.period_hours)
            return [
                forecast.values[((self._slot - forecast.first) // table.length + k) % len(room)] for k in range(periods)
            ]

        limits = [
            replace(each, import_max=moved(each.import_max), export_max=moved(each.export_max))
            for each in network.limits
        ]
        patience = table.step if table.fast else 2 * table.step  # A silent owner is named before time runs out for all.
        return replace(
            network, times=table.labels(self._slot, periods), limits=limits, solver=replace(solver, patience=patience)
        )

    def _prepare(self, call: Call, problem: OwnProblem, stack: ExitStack) -> AnyRun:
        sockets, owner, reporter = self._sockets, self._owner, self._reporter
        assert call.run
        near = self._accept(from_bits(self._network.ids, call.present))
        if call.go:
            raise DmacError("the agent was restarted while the slot was being agreed", ExitStatus.CANNOT_RESUME)
        spend = self._spend(near, call.run)
        sockets.inbox.set_peers(map(sockets.neighbourhood.peers.index, near.peers))
        agent = Participant(near, owner, problem, sockets.key, sockets.inbox, reporter)
        secret = new_secret(near.network, f"{owner.spec.id} {self._slot}")
        state = RunState(FORMAT, call.run, spend.id, secret, near.fingerprint, "", "")
        return RUNS[near.parameters.rule.family](agent, state, spend, stack, resumable=False)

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

    def _play(self, run: AnyRun, stack: ExitStack) -> tuple[Outcome, Agreement]:
        network, parameters, table = run.agent.network, run.agent.parameters, self._sockets.timetable
        stack.callback(self._keep_learned, run)
        outcome = run.play()
        if isinstance(outcome, PeerError):
            raise PeerError(f"{outcome.peer} fell silent or gave up", outcome.peer)
        if isinstance(outcome, DmacError):
            raise outcome
        values = run.values() if outcome.price else []
        self._reporter.has_finished = True
        if not table.fast:  # It listens for as long as another may still finish.
            run.links.patience = table.window
        is_confirmed = run.confirm(outcome)
        if not outcome.price:
            raise DmacError(run.fault or explain(outcome, parameters), outcome.code)
        if not is_confirmed:
            raise DmacError("not every owner was heard to finish", ExitStatus.PEER_LOST)
        stack.callback(run.say_goodbye)
        warnings = noise_warnings(network, noise := parameters.account.imbalance_rms)
        if self._sockets.neighbourhood.parameters.search == "auto":  # Otherwise `serve` has said so at its start.
            warnings += search_notes(outcome.search, parameters)
        return outcome, Agreement(network.ids, values, outcome.price, run.bus_prices, noise, warnings)

    def _keep_learned(self, run: AnyRun) -> None:
        if learned := run.learned:
            record = SlotLearned(FORMAT, label_of(self._slot), run.agent.network.ids, learned)
            write_json(self._owner.folder / LEARNED_FILE, record)
