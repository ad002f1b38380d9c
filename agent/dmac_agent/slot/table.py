"""The states of an agent in one slot, and every transition between them. docs/slot.md explains them."""

from enum import Enum
from typing import NamedTuple


class State(Enum):
    OPENING = "the slot's window has opened, and the agent has read its owner's files"
    REFUSING = "it cannot take part, and says so until the roll is called"
    READY = "it waits for the coordinator to propose a roster"
    GREETING = "it has accepted a roster, and exchanges nonces with its neighbours on it"
    LINKED = "it has heard all those neighbours, and waits for the coordinator's go"
    GREETING_UNCALLED = "the coordinator is away, so it greets its neighbours on the last roster"
    RUNNING = "it has charged its ledger, and plays the rounds"
    FINISHING = "it has a plan, has said so, and waits to hear that all have"
    CONCEDING = "the rounds gave no plan, and it stays until the others have seen that too"
    LEAVING = "all have finished, and it stays a moment for neighbours who have not heard that"
    AGREED = "the end: it holds the agreed plan"
    FAILED = "the end: it carries its last plan, or plans alone"


class Event(Enum):
    FIT = "the owner's files and budget allow a run"
    UNFIT = "they do not"
    CALLED = "the coordinator proposes a roster that the agent has not yet tried"
    UNCALLED = "the coordinator is silent, and the last roster is a majority with this agent on it"
    WITHDRAWN = "the coordinator has dropped the roster, or fallen silent before the go"
    GO = "the coordinator says that everyone on the roster is linked"
    HEARD = "all that the agent waits for from its neighbours has come"
    PLAN_FOUND = "the last round has given a plan"
    NO_PLAN = "the last round has shown that there is none"
    ALL_FINISHED = "everyone on the roster is known to have ended in the same way"
    NEIGHBOUR_LOST = "a neighbour has been silent for too long, or says that someone was"
    OUT_OF_TIME = "the slot is about to begin"
    GIVEN_UP = "the agent cannot go on: it is stopped, was left out, or one of its own steps failed"


class Action(Enum):
    SAY_READY = "tell the coordinator that it is ready, dropping any roster"
    SAY_REFUSING = "tell the coordinator that it will not take part"
    CATCH_UP = "learn from the call which agreement was the last, and so which plan the others count on"
    GREET = "catch up, check the roster, and send each neighbour on it a nonce"
    GREET_LAST_ROSTER = "the same for the last roster"
    GREET_AGAIN = "go on greeting, since only the coordinator decides who is left out"
    SAY_LINKED = "tell the coordinator that all its neighbours have answered"
    START = "charge the ledger, and play the first round"
    PLAY = "play the next round"
    FINISH = "store its own part of the plan, and then say that it has finished"
    CONCEDE = "say that it has finished with no plan"
    ADOPT = "take the plan as agreed"
    PASS_ON_LOSS = "tell the neighbours who was lost"
    CALL_OFF = "tell the neighbours that it has given up"
    HANG_UP = "let its last words leave"
    NOTHING = "nothing"


class Transition(NamedTuple):
    next_state: State
    action: Action


_TABLE = (
    # in this state           on this event         go to                    and do this
    (State.OPENING,           Event.FIT,            State.READY,             Action.SAY_READY),
    (State.OPENING,           Event.UNFIT,          State.REFUSING,          Action.SAY_REFUSING),
    (State.OPENING,           Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),

    (State.REFUSING,          Event.CALLED,         State.FAILED,            Action.CATCH_UP),
    (State.REFUSING,          Event.UNCALLED,       State.FAILED,            Action.NOTHING),
    (State.REFUSING,          Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),
    (State.REFUSING,          Event.GIVEN_UP,       State.FAILED,            Action.NOTHING),

    (State.READY,             Event.CALLED,         State.GREETING,          Action.GREET),
    (State.READY,             Event.UNCALLED,       State.GREETING_UNCALLED, Action.GREET_LAST_ROSTER),
    (State.READY,             Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),
    (State.READY,             Event.GIVEN_UP,       State.FAILED,            Action.NOTHING),

    (State.GREETING,          Event.HEARD,          State.LINKED,            Action.SAY_LINKED),
    (State.GREETING,          Event.NEIGHBOUR_LOST, State.GREETING,          Action.GREET_AGAIN),
    (State.GREETING,          Event.WITHDRAWN,      State.READY,             Action.SAY_READY),
    (State.GREETING,          Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),
    (State.GREETING,          Event.GIVEN_UP,       State.FAILED,            Action.NOTHING),

    (State.LINKED,            Event.GO,             State.RUNNING,           Action.START),
    (State.LINKED,            Event.WITHDRAWN,      State.READY,             Action.SAY_READY),
    # A linked agent waits for no neighbour. It loses one only by the Stop of a run that has begun without it.
    (State.LINKED,            Event.NEIGHBOUR_LOST, State.FAILED,            Action.NOTHING),
    (State.LINKED,            Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),
    (State.LINKED,            Event.GIVEN_UP,       State.FAILED,            Action.NOTHING),

    (State.GREETING_UNCALLED, Event.HEARD,          State.RUNNING,           Action.START),
    (State.GREETING_UNCALLED, Event.NEIGHBOUR_LOST, State.FAILED,            Action.PASS_ON_LOSS),
    (State.GREETING_UNCALLED, Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),
    (State.GREETING_UNCALLED, Event.GIVEN_UP,       State.FAILED,            Action.NOTHING),

    # No transition leads back from here on, so a slot is never run with a second roster.
    (State.RUNNING,           Event.HEARD,          State.RUNNING,           Action.PLAY),
    (State.RUNNING,           Event.PLAN_FOUND,     State.FINISHING,         Action.FINISH),
    (State.RUNNING,           Event.NO_PLAN,        State.CONCEDING,         Action.CONCEDE),
    (State.RUNNING,           Event.NEIGHBOUR_LOST, State.FAILED,            Action.PASS_ON_LOSS),
    (State.RUNNING,           Event.OUT_OF_TIME,    State.FAILED,            Action.NOTHING),
    (State.RUNNING,           Event.GIVEN_UP,       State.FAILED,            Action.CALL_OFF),

    (State.FINISHING,         Event.ALL_FINISHED,   State.LEAVING,           Action.ADOPT),
    (State.FINISHING,         Event.NEIGHBOUR_LOST, State.FAILED,            Action.CALL_OFF),
    (State.FINISHING,         Event.OUT_OF_TIME,    State.FAILED,            Action.CALL_OFF),
    (State.FINISHING,         Event.GIVEN_UP,       State.FAILED,            Action.CALL_OFF),

    (State.CONCEDING,         Event.ALL_FINISHED,   State.FAILED,            Action.HANG_UP),
    (State.CONCEDING,         Event.NEIGHBOUR_LOST, State.FAILED,            Action.CALL_OFF),
    (State.CONCEDING,         Event.OUT_OF_TIME,    State.FAILED,            Action.CALL_OFF),
    (State.CONCEDING,         Event.GIVEN_UP,       State.FAILED,            Action.CALL_OFF),

    (State.LEAVING,           Event.HEARD,          State.AGREED,            Action.HANG_UP),
    (State.LEAVING,           Event.NEIGHBOUR_LOST, State.AGREED,            Action.HANG_UP),
    (State.LEAVING,           Event.OUT_OF_TIME,    State.AGREED,            Action.HANG_UP),
    (State.LEAVING,           Event.GIVEN_UP,       State.AGREED,            Action.HANG_UP),
)  # fmt: skip

TRANSITIONS = {(state, event): Transition(next_state, action) for state, event, next_state, action in _TABLE}
