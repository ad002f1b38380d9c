"""One slot's agreement: feed the state machine with what has happened, and do what it says. Nothing here waits."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.algorithms.verdict import explain, search_notes
from dmac_agent.privacy.claims import noise_warnings
from dmac_agent.runs.context import Participant
from dmac_agent.runs.families import RUNS, AnyRun
from dmac_agent.runs.start_or_resume import new_secret
from dmac_agent.service.planning import Agreement, Planner
from dmac_agent.service.roster import RosterCheck
from dmac_agent.service.stand_ins import StandIns
from dmac_agent.slot.machine import Neighbours, Observed, SlotMachine
from dmac_agent.slot.table import Action, Event, State
from dmac_agent.storage.plans import Plan, SlotLearned
from dmac_agent.storage.positions import Position, Positions
from dmac_agent.storage.run_state import RunState
from dmac_agent.transport.exchange import Surroundings
from dmac_agent.transport.slot_reporter import SlotReporter
from dmac_protocol.errors import DmacError, ExitStatus, name_some
from dmac_protocol.keys import KeyPair
from dmac_protocol.links import Wait
from dmac_protocol.messages import Baseline, Call, Ended, Outcome, as_bits, from_bits
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Timetable, label_of

_POLL = 0.05
"""Seconds after which the agent looks at its deadlines, if no message has come."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Session:
    """What a serving agent holds for as long as network.toml stays the same."""

    neighbourhood: Neighbourhood
    timetable: Timetable
    key: KeyPair
    around: Surroundings
    reporter: SlotReporter
    positions: Positions


class SlotRun:
    """`is_stopped` is asked whenever the agent looks around, and is true once it must stop."""

    def __init__(self, session: Session, slot: int, planner: Planner, is_stopped: Callable[[], bool]) -> None:
        whole = session.neighbourhood
        rows = whole.parameters.rows + whole.parameters.money_rows
        self.stand_ins = StandIns(session.positions, whole.network, rows, whole.member.id, slot)
        self.learned: SlotLearned | None = None
        self._session = session
        self._reporter = session.reporter
        self._slot = slot
        self._planner = planner
        self._is_stopped = is_stopped
        self._check = RosterCheck(planner.owner, whole, session.timetable, slot, self.stand_ins)
        self._machine = SlotMachine(slot, session.timetable, session.reporter.view, self._check.last_roster())
        self._open_run: AnyRun | None = None
        self._has_started = False
        self._verdict: Outcome | None = None

    # Driving the machine

    def agree(self, fault: DmacError | None) -> Iterator[Wait]:
        """Play until the slot is agreed or has failed. With a `fault` in its files, the owner refuses."""
        self._take(self._opening(fault))
        yield from self._play_until(State.LEAVING, State.AGREED, State.FAILED)

    def result(self) -> tuple[Outcome, Plan]:
        """The agreed plan. Raises why there is none, in words that are for the owner alone."""
        if self._machine.state is State.FAILED:
            assert self._machine.reason
            raise self._machine.reason
        assert self._verdict
        return self._verdict, self._plan

    def leave(self) -> Iterator[Wait]:
        """Once the agreed plan is stored, stay for the neighbours who have not yet heard of the agreement."""
        yield from self._play_until(State.AGREED, State.FAILED)

    def close(self) -> None:
        """Keep what the totals showed, and hang up."""
        if self._has_started and (learned := self._run.learned):
            self.learned = SlotLearned(FORMAT, label_of(self._slot), self._run.agent.network.ids, learned)
        if self._machine.state is State.LEAVING:  # A fault has cut its stay short, but its last word must leave.
            self._hang_up()
        self._drop_run()

    def _opening(self, fault: DmacError | None) -> Observed:
        table = self._session.timetable
        if not table.fast and table.begins_in(self._slot, self._session.around.clock.read()) < 0:
            too_late = DmacError("the agent was not running when it was agreed", ExitStatus.PEER_LOST)
            return Observed(Event.OUT_OF_TIME, fault or too_late)
        if fault:
            return Observed(Event.UNFIT, fault)
        try:
            self._problem = self._check.admit()
        except DmacError as refusal:
            return Observed(Event.UNFIT, refusal)
        self._session.around.drop_what_has_come()
        return Observed(Event.FIT)

    def _play_until(self, *states: State) -> Iterator[Wait]:
        around = self._session.around
        while self._machine.state not in states:
            if observed := self._observe():
                self._take(observed)
            elif self._open_run:
                yield Wait((self._reporter.link, around.links), _POLL)
            else:  # A neighbour's early greeting stays in the queue until there is a roster.
                around.check_links()
                yield Wait((self._reporter.link,), _POLL)

    def _observe(self) -> Observed | None:
        self._reporter.poll()
        try:
            neighbours = self._look_at_neighbours()
        except DmacError as error:
            return Observed(Event.GIVEN_UP, error)
        return self._machine.observe(neighbours, self._is_stopped(), self._session.around.clock.read())

    def _look_at_neighbours(self) -> Neighbours:
        if self._open_run is None:
            return Neighbours()
        exchange = self._open_run.exchange
        exchange.look()
        if self._machine.state is State.GREETING:
            self._reporter.lacks_greetings_from(exchange.unheard)
        return Neighbours(
            exchange.has_all, exchange.have_all_finished, exchange.lost, exchange.other_run, self._verdict
        )

    def _take(self, observed: Observed) -> None:
        """Make one transition. If its action fails, the agent gives up from the new state."""
        before = self._machine.state
        if observed.event is Event.NO_PLAN:
            observed = observed._replace(reason=self._why_no_plan())
        action = self._machine.take(observed)
        if self._machine.state is not before:
            log.debug("%s: %s, on %s", label_of(self._slot), self._machine.state.name, observed.event.name)
        try:
            _ACTIONS[action](self)
        except DmacError as error:
            self._take(Observed(Event.GIVEN_UP, error))

    @property
    def _run(self) -> AnyRun:
        assert self._open_run
        return self._open_run

    @property
    def _call(self) -> Call:
        assert self._machine.call
        return self._machine.call

    def _drop_run(self) -> None:
        if self._open_run:
            self._open_run.close()
        self._open_run = None

    # The actions

    def _say_ready(self) -> None:
        self._drop_run()
        self._machine.last_roster = self._check.last_roster()  # A call may have told of a later agreement.
        self._reporter.enter("ready")

    def _say_refusing(self) -> None:
        assert self._machine.reason
        self._reporter.enter("refusing", self._machine.reason.status)

    def _catch_up(self) -> None:
        self._session.positions.adopt(self._call.baseline)

    def _greet(self) -> None:
        self._catch_up()
        self._prepare_run()
        self._reporter.lacks_greetings_from(self._run.exchange.unheard)
        self._reporter.enter("greeting", run=self._call.run)
        self._run.exchange.expect_nonces()

    def _greet_last_roster(self) -> None:
        """The coordinator, if it comes back, must not call this agent for another roster."""
        self._prepare_run()
        self._say_linked()
        self._run.exchange.expect_nonces()

    def _prepare_run(self) -> None:
        session = self._session
        call = self._call
        owner = self._planner.owner
        assert call.run
        present = from_bits(session.neighbourhood.network.ids, call.present)
        near = self._check.accept(present, call.baseline)
        correction = self.stand_ins.correction(call.baseline, present)
        if call.go:
            raise DmacError("the agent was restarted while the slot was being agreed", ExitStatus.CANNOT_RESUME)
        spend = self._check.spend(near, call)
        agent = Participant(near, owner, self._problem, session.key, session.around, correction=correction)
        secret = new_secret(near.network, f"{owner.spec.id} {self._slot}")
        state = RunState(FORMAT, call.run, spend.id, secret, near.fingerprint, "", "")
        self._open_run = RUNS[near.parameters.rule.family](agent, state, spend, resumable=False)

    def _greet_again(self) -> None:
        self._run.exchange.lost = None
        self._run.exchange.expect_nonces()

    def _say_linked(self) -> None:
        self._reporter.enter("linked", run=self._call.run)

    def _start(self) -> None:
        self._run.charge()
        self._has_started = True
        self._run.begin_rounds()
        self._play()

    def _play(self) -> None:
        self._verdict = self._run.play_on()

    def _finish(self) -> None:
        run = self._run
        before = self._call.baseline
        verdict = self._verdict
        assert verdict and verdict.price
        self._after = self.stand_ins.after(before, run.state.run, run.agent.network.ids)
        self._plan = plan = self._planner.agreed(self._agreement(verdict, before))
        if self._after.shape:
            position = Position(FORMAT, self._slot, plan.net, plan.price or [], run.own_flows, run.joint_flows)
            self.stand_ins.hold(before, self._after, position)
        self._say_finished()

    def _agreement(self, verdict: Outcome, before: Baseline | None) -> Agreement:
        run, whole = self._run, self._session.neighbourhood
        network, parameters = run.agent.network, run.agent.parameters
        noise = parameters.account.imbalance_rms
        warnings = noise_warnings(network, noise)
        if whole.parameters.search == "auto":  # Otherwise `serve` has said so at its start.
            warnings += search_notes(verdict.search, parameters)
        counted = self.stand_ins.absent(before, network.ids)
        if removed := [name for name in counted if name not in whole.network.ids]:
            warnings.append(f"{name_some(removed)} has left, but is counted until every owner is present")
        price = verdict.price or []
        return Agreement(network.ids, run.values(), price, run.bus_prices, noise, warnings, counted, run.stakes)

    def _why_no_plan(self) -> DmacError:
        assert self._verdict
        return DmacError(self._run.fault or explain(self._verdict, self._run.agent.parameters), self._verdict.code)

    def _say_finished(self) -> None:
        assert self._verdict
        if not self._session.timetable.fast:  # It listens for as long as another may still finish.
            self._run.exchange.patience = self._session.timetable.window
        self._run.say_finished(self._verdict)

    def _adopt(self) -> None:
        assert self._verdict
        present = as_bits(self._session.neighbourhood.network.ids, self._run.agent.network.ids)
        self._session.positions.adopt(self._after)
        self._reporter.keep(
            Ended(self._slot, self._verdict, present), was_called=self._call is not self._machine.last_roster
        )
        self._run.exchange.expect_goodbye()

    def _pass_on_loss(self) -> None:
        self._run.exchange.call_off(self._run.exchange.lost)

    def _call_off(self) -> None:
        self._run.exchange.call_off()

    def _hang_up(self) -> None:
        self._run.exchange.close(flush=True)


_ACTIONS: dict[Action, Callable[[SlotRun], None]] = {
    Action.SAY_READY: SlotRun._say_ready,
    Action.SAY_REFUSING: SlotRun._say_refusing,
    Action.CATCH_UP: SlotRun._catch_up,
    Action.GREET: SlotRun._greet,
    Action.GREET_LAST_ROSTER: SlotRun._greet_last_roster,
    Action.GREET_AGAIN: SlotRun._greet_again,
    Action.SAY_LINKED: SlotRun._say_linked,
    Action.START: SlotRun._start,
    Action.PLAY: SlotRun._play,
    Action.FINISH: SlotRun._finish,
    Action.CONCEDE: SlotRun._say_finished,
    Action.ADOPT: SlotRun._adopt,
    Action.PASS_ON_LOSS: SlotRun._pass_on_loss,
    Action.CALL_OFF: SlotRun._call_off,
    Action.HANG_UP: SlotRun._hang_up,
    Action.NOTHING: lambda _: None,
}
