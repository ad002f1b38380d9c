"""The slot's table of transitions, and the events that the machine sees, with no link and no clock."""

import re

import pytest

from dmac_agent.slot.coordinator_view import CoordinatorView
from dmac_agent.slot.machine import Neighbours, Observed, SlotMachine
from dmac_agent.slot.table import TRANSITIONS, Action, Event, State
from dmac_protocol.clock import Moment
from dmac_protocol.errors import PeerError
from dmac_protocol.messages import WIRE, Call
from dmac_protocol.slots import Span, Timetable
from support import ROOT, fourteen

SLOT = 3_600_000
FINGERPRINT = bytes(16)
EARLY, LATE = Moment(3500.0, 0.0), Moment(3599.0, 1.0)
ENDS = {State.AGREED, State.FAILED}


def reachable_from(start):
    found = {start}
    while more := {to for (state, _), (to, _) in TRANSITIONS.items() if state in found} - found:
        found |= more
    return found


def machine_in(state, go=False):
    table = Timetable(fourteen(4).network, Span())
    coordinator = CoordinatorView(FINGERPRINT, table, 0.0)
    coordinator.take(Call(WIRE, FINGERPRINT, False, SLOT, "a" * 12, b"\x0f", go), SLOT, 0.0)
    machine = SlotMachine(SLOT, table, coordinator, None)
    machine.state = state
    machine.call = None if state in (State.READY, State.REFUSING) else coordinator.call
    return machine


def test_every_state_is_reached_and_has_a_way_out_when_time_runs_out():
    assert reachable_from(State.OPENING) == set(State)
    for state in set(State) - ENDS:
        assert TRANSITIONS[state, Event.OUT_OF_TIME].next_state in ENDS


def test_once_a_value_is_sent_no_other_roster_is_taken_up():
    after = reachable_from(State.RUNNING)
    actions = {action for (state, _), (_, action) in TRANSITIONS.items() if state in after}
    assert not actions & {Action.START, Action.GREET, Action.GREET_LAST_ROSTER}


def test_a_plan_is_adopted_only_when_all_have_finished():
    adopting = [key for key, (_, action) in TRANSITIONS.items() if action is Action.ADOPT]
    assert adopting == [(State.FINISHING, Event.ALL_FINISHED)]


@pytest.mark.parametrize("state", [each for each in State if each not in (*ENDS, State.OPENING)])
@pytest.mark.parametrize("now", [EARLY, LATE, Moment(3601.0, 500.0), Moment(-9000.0, 1.0)])
def test_whatever_the_machine_sees_has_a_row_in_the_table(state, now):
    lost = PeerError("", "mg02")
    for neighbours in (Neighbours(), Neighbours(True), Neighbours(True, True), Neighbours(lost=lost)):
        for is_stopped, go in ((False, False), (False, True), (True, False)):
            observed = machine_in(state, go).observe(neighbours, is_stopped, now)
            assert observed is None or (state, observed.event) in TRANSITIONS


def test_the_last_tenth_of_the_window_is_only_for_hearing_that_all_have_finished():
    assert machine_in(State.RUNNING).observe(Neighbours(True), False, LATE).event is Event.OUT_OF_TIME
    assert machine_in(State.FINISHING).observe(Neighbours(), False, LATE) is None


def test_a_lost_neighbour_ends_a_run_and_not_a_greeting():
    lost = Neighbours(lost=PeerError("", "mg02"))
    running, greeting = machine_in(State.RUNNING), machine_in(State.GREETING)
    assert running.take(running.observe(lost, False, EARLY)) is Action.PASS_ON_LOSS
    assert (running.state, str(running.reason)) == (State.FAILED, "mg02 fell silent or gave up")
    assert greeting.take(greeting.observe(lost, False, EARLY)) is Action.GREET_AGAIN
    assert greeting.take(Observed(Event.HEARD)) is Action.SAY_LINKED


def test_the_page_of_theory_names_every_state():
    named = set(re.findall(r"`([A-Z_]+)`", (ROOT / "docs/slot.md").read_text()))
    assert set(State.__members__) <= named <= {*State.__members__, *Event.__members__, *Action.__members__}
