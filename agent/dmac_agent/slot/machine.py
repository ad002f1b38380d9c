"""Which event has come about, given what the agent knows at one moment; and what the table then says."""

from typing import NamedTuple

from dmac_agent.slot.coordinator_view import CoordinatorView
from dmac_agent.slot.table import TRANSITIONS, Action, Event, State
from dmac_protocol.clock import Moment
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.messages import Call, Outcome
from dmac_protocol.rosters import is_later_uncalled_run
from dmac_protocol.slots import Timetable

_LAST_WORD = 0.1
"""The share of the window that is kept for hearing whether all have finished."""
_STOP_GRACE = 1.0
"""Seconds for which an agent that has finished goes on after it is stopped, since the others may count on it."""
_UNFINISHED = "not every owner was heard to finish"
_WITH_COORDINATOR = (State.REFUSING, State.READY, State.GREETING, State.LINKED)
_FINISHED = (State.FINISHING, State.CONCEDING, State.LEAVING)


class Neighbours(NamedTuple):
    """What has come of the agent's exchange with its neighbours. With no roster there is none, and nothing has."""

    have_answered: bool = False
    """Whether all that the agent waits for from them has come."""
    have_all_finished: bool = False
    lost: PeerError | None = None
    other_run: str = ""
    """The latest other run for which one of them has greeted."""
    verdict: Outcome | None = None
    """How the rounds have ended, once they have."""


class Observed(NamedTuple):
    event: Event
    reason: DmacError | None = None
    """For an event that ends the agent's hope of an agreement: why, for its owner alone."""


class SlotMachine:
    """`last_roster` is the call that the agent makes for itself if the coordinator is away, where it can."""

    def __init__(self, slot: int, timetable: Timetable, coordinator: CoordinatorView, last_roster: Call | None) -> None:
        self.state = State.OPENING
        self.call: Call | None = None
        """The roster that the agent has taken up last."""
        self.reason: DmacError | None = None
        """The first cause that it met for having no agreement."""
        self.last_roster = last_roster
        self._slot = slot
        self._timetable = timetable
        self._coordinator = coordinator
        self._stopped_at: float | None = None

    def take(self, observed: Observed) -> Action:
        """Go to the next state. Returns what the agent must now do."""
        event, reason = observed
        self.state, action = TRANSITIONS[self.state, event]
        if event is Event.CALLED:
            self.call = self._coordinator.call
        elif event is Event.UNCALLED:
            self.call = self.last_roster
        if self.state in (State.REFUSING, State.CONCEDING, State.FAILED):
            self.reason = self.reason or reason
        return action

    def observe(self, neighbours: Neighbours, is_stopped: bool, now: Moment) -> Observed | None:
        """The event that has come about, if any has. Where several have, each state says which counts."""
        if is_stopped and self._stopped_at is None:
            self._stopped_at = now.steady
        if self.state in (State.REFUSING, State.READY):
            return self._must_end(now) or self._roll_call(now)
        if self.state in (State.GREETING, State.LINKED):
            return self._go() or self._must_end(now) or self._withdrawal(now) or self._greetings(neighbours)
        if self.state is State.GREETING_UNCALLED:
            return self._must_end(now) or self._left_behind(neighbours) or self._greetings(neighbours)
        if self.state is State.RUNNING:
            return _loss(neighbours) or self._must_end(now) or _rounds(neighbours)
        if self.state in (State.FINISHING, State.CONCEDING):
            return _finish(neighbours) or self._must_end(now)
        return _loss(neighbours) or _heard(neighbours) or self._must_end(now)

    def _must_end(self, now: Moment) -> Observed | None:
        """The signal to stop, and the clock."""
        table, has_finished = self._timetable, self.state in _FINISHED
        if self._stopped_at is not None:
            is_in_grace = has_finished and now.steady <= self._stopped_at + _STOP_GRACE
            if not is_in_grace:
                return _given_up("the agent was stopped", ExitStatus.INTERRUPTED)
        if table.fast:
            return None
        left = table.begins_in(self._slot, now)
        if has_finished and left < 0:
            return Observed(Event.OUT_OF_TIME, DmacError(_UNFINISHED, ExitStatus.PEER_LOST))
        if not has_finished and left < _LAST_WORD * table.window:
            trouble = self._coordinator.trouble(self._slot, now.steady) if self.state in _WITH_COORDINATOR else ""
            reason = DmacError(trouble or "there was no agreement in time", ExitStatus.NOT_CONVERGED)
            return Observed(Event.OUT_OF_TIME, reason)
        if left > table.window + table.length / 1000:
            return _given_up("the clock was set back", ExitStatus.INTERRUPTED)
        return None

    def _roll_call(self, now: Moment) -> Observed | None:
        coordinator, call = self._coordinator, self._coordinator.call
        if self.last_roster and coordinator.is_silent(now.steady):
            return Observed(Event.UNCALLED)
        if call is None or not coordinator.is_in_touch(now.steady):
            return self._waited_in_vain(now)
        if call.slot > self._slot:
            return _given_up("the roll was called without this agent", ExitStatus.PEER_LOST)
        is_new = call.run is not None and (self.call is None or call.run != self.call.run)
        return Observed(Event.CALLED) if call.slot == self._slot and is_new else None

    def _waited_in_vain(self, now: Moment) -> Observed | None:
        """With no clock, nothing else would end the wait for the coordinator."""
        if self._timetable.fast and self._coordinator.is_overdue(now.steady):
            return _given_up(self._coordinator.trouble(self._slot, now.steady), ExitStatus.PEER_LOST)
        return None

    @property
    def _is_still_called(self) -> bool:
        latest = self._coordinator.call
        return latest is not None and self.call is not None and latest.run == self.call.run

    def _go(self) -> Observed | None:
        latest = self._coordinator.call
        has_go = latest is not None and latest.go and self._is_still_called
        return Observed(Event.GO) if has_go and self.state is State.LINKED else None

    def _withdrawal(self, now: Moment) -> Observed | None:
        if not self._is_still_called or self._coordinator.is_silent(now.steady):
            return Observed(Event.WITHDRAWN)
        return self._waited_in_vain(now)

    def _greetings(self, neighbours: Neighbours) -> Observed | None:
        if self.state is State.LINKED:
            return _loss(neighbours)
        if neighbours.lost and self.state is State.GREETING_UNCALLED:
            peer = neighbours.lost.peer
            reason = PeerError(f"the coordinator did not answer, and neither did {peer}", peer)
            return Observed(Event.NEIGHBOUR_LOST, reason)
        return _loss(neighbours) or _heard(neighbours)

    def _left_behind(self, neighbours: Neighbours) -> Observed | None:
        """With no clock and no coordinator, only a neighbour's greeting shows that the others are at a later slot."""
        assert self.call and self.call.run
        if self._timetable.fast and is_later_uncalled_run(neighbours.other_run, self.call.run):
            return _given_up("the coordinator did not answer, and the others have gone on", ExitStatus.PEER_LOST)
        return None


def _given_up(cause: str, status: ExitStatus) -> Observed:
    return Observed(Event.GIVEN_UP, DmacError(cause, status))


def _loss(neighbours: Neighbours) -> Observed | None:
    if neighbours.lost is None:
        return None
    peer = neighbours.lost.peer
    return Observed(Event.NEIGHBOUR_LOST, PeerError(f"{peer} fell silent or gave up", peer))


def _heard(neighbours: Neighbours) -> Observed | None:
    return Observed(Event.HEARD) if neighbours.have_answered else None


def _rounds(neighbours: Neighbours) -> Observed | None:
    if neighbours.verdict is None:
        return _heard(neighbours)
    return Observed(Event.PLAN_FOUND if neighbours.verdict.price else Event.NO_PLAN)


def _finish(neighbours: Neighbours) -> Observed | None:
    """Once a neighbour has called the run off, nothing more is waited for, though not all have finished."""
    if neighbours.have_all_finished:
        return Observed(Event.ALL_FINISHED)
    if neighbours.lost or neighbours.have_answered:
        return Observed(Event.NEIGHBOUR_LOST, DmacError(_UNFINISHED, ExitStatus.PEER_LOST))
    return None
