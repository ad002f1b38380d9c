"""One run's numbered messages to and from the neighbours, and the resending that makes them reliable.

A run says what it expects, and then asks for `next_event` until that has come.
"""

import math
import time
from collections import defaultdict
from collections.abc import Container, Sequence
from enum import Enum
from typing import Generic, Literal, Protocol, TypeVar

from dmac_agent.transport.neighbour_sockets import Inbox, Outboxes
from dmac_agent.transport.peer import Peer, RetrySchedule, blame
from dmac_protocol.errors import ExitStatus, PeerError
from dmac_protocol.messages import WIRE, Finished, PeerMessage, Round, Status, Stop, Sum, decode_peer, encode
from dmac_protocol.network import Member, Network

_AHEAD = 64
"""How many rounds are resent at a time, and how far ahead a message may be and still be kept."""
_TICK = 0.2
_FLUSH_MS = 500
_GOODBYE = 1.0
_STOP_CODES = (ExitStatus.PEER_LOST, ExitStatus.NETWORK_DIFFERS)

Places = tuple[int, ...]


M = TypeVar("M", Round, Sum)


class Event(Enum):
    READY = "all that was expected has come"
    TICK = "it is time to look whether the run goes on"


class Traffic(Protocol[M]):
    """What a rule sends over the links. A neighbour is known by its place among the peers."""

    kind: type[M]

    def fits(self, place: int, message: M) -> bool:
        """Whether that neighbour could honestly have sent such a message."""

    def sent_earlier(self, place: int, number: int) -> M | None:
        """What it was sent in a round that the journal holds."""


class Links(Generic[M]):
    def __init__(
        self, inbox: Inbox, network: Network, name: str, members: list[Member], status: Status, traffic: Traffic[M]
    ) -> None:
        assert network.graph
        self.bytes_sent, self.everyone, self.patience = 0, tuple(range(len(members))), network.solver.patience
        self._inbox, self._outboxes, self._coordinator = inbox, Outboxes(inbox.factory, members), inbox.coordinator
        self._peers, self._status = [Peer(member.id) for member in members], status
        self._traffic: Traffic[M] = traffic
        self._pending: defaultdict[int, dict[int, M]] = defaultdict(dict)
        self._last_sent: dict[Places, tuple[int, bytes]] = {}
        """The latest round that went to each group of neighbours, which the journal may not hold yet."""
        self._round = self._furthest = 0
        self._diameter, self._finished, self._seal, self._is_called_off = network.graph.diameter, -1, bytes(16), False
        self._next_tick = time.monotonic() + _TICK
        self._name, self._held_up_in = name, -math.inf
        self._lost: PeerError | None = None
        self.other_run = ""
        """The latest other run for which a neighbour has greeted."""

    def _expect(self, what: Literal["nonce", "round", "finish", "goodbye"], places: Places) -> None:
        self._expected, self._places = what, places
        self._wait: RetrySchedule | None = None

    def _missing(self) -> list[int]:
        if self._expected == "round":
            heard = self._pending[self._round]
            return [place for place in self._places if place not in heard]
        if self._expected == "nonce":
            return [place for place in self._places if self._peers[place].nonce is None]
        if self._expected == "finish" and (self.have_all_finished or self._is_called_off):
            return []
        return [place for place in self._places if self._peers[place].finished < self._finished]

    def next_event(self) -> Event | PeerError:
        """Meanwhile it answers the neighbours, asks again and redials. An error says that the run is lost."""
        while not self._lost:
            if (now := time.monotonic()) > self._next_tick:
                if now - (self._next_tick - _TICK) > self.patience:
                    self._held_up_in = self._round
                self._next_tick = now + _TICK
                self._coordinator.round, self._coordinator.unheard = self._round, self.unheard
                self._inbox.check_traffic(self._outboxes)
                return Event.TICK
            if not (missing := self._missing()):
                if self._wait and self._wait.stalled_on:
                    self._coordinator.fault("recovered", self._wait.stalled_on)
                return Event.READY
            count = len(missing) if self._expected == "round" and not self._wait else 1
            if self._take(self._inbox.receive(count)) < count:
                self._keep_waiting(missing)
        lost, self._lost = self._lost, None
        return lost

    def _keep_waiting(self, missing: list[int]) -> None:
        self._inbox.check_traffic(self._outboxes)  # A flood grows fast, and a waiting agent has time to look.
        now = time.monotonic()
        wait = self._wait = self._wait or RetrySchedule(self.patience, now)
        if wait.redials.is_due(now):
            self._outboxes.redial(wait.redials)
        if wait.should_ask(now):
            self._tell_all(wants_reply=True, heard=set(self.everyone) - set(missing))
        stalled_on, lost = wait.stalled_on, wait.lost((self._peers[place] for place in missing), now)
        if wait.stalled_on != stalled_on:
            self._coordinator.fault("stalled", wait.stalled_on)
        # What was already on its way lasts two rounds.
        if lost and self._round <= self._held_up_in + 2:
            cause = f"{self._name} was itself held up past the patience, and the others have given up; start again"
            lost = PeerError(cause, self._name)
        self._lost = self._lost or lost

    def expect_nonces(self, known: Sequence[bytes] = ()) -> None:
        """`known` are those in the journal."""
        for peer, nonce in zip(self._peers, known, strict=False):
            peer.nonce = nonce
        if self.unheard:
            self._tell_all(wants_reply=False)
        self._expect("nonce", self.everyone)

    @property
    def nonces(self) -> list[bytes]:
        return [peer.nonce for peer in self._peers if peer.nonce]

    @property
    def unheard(self) -> list[str]:
        return [peer.id for peer in self._peers if peer.nonce is None]

    def rejoin(self, round_number: int) -> None:
        self._round = round_number
        self._tell_all(wants_reply=True)

    def send(self, message: M, places: Places) -> None:
        frame = encode(message)
        self._outboxes.send(frame, *places)
        self._last_sent[places] = message.round, frame
        self.bytes_sent += len(places) * len(frame)

    def expect_round(self, number: int, places: Places) -> None:
        if number != self._round:
            self._pending.pop(self._round, None)
            self._round = number
            if number < self._furthest and not number % (_AHEAD // 2):
                self._tell_all(wants_reply=True)
        self._expect("round", places)

    def heard(self) -> list[M]:
        """The messages that were expected."""
        return list(map(self._pending[self._round].__getitem__, self._places))

    def reject(self, place: int) -> None:
        """What this neighbour sent in the present round is junk, so expect it anew."""
        del self._pending[self._round][place]
        self._coordinator.fault("junk", self._peers[place].id)

    def expect_finish(self, seal: bytes) -> None:
        """Say that this agent has its result, and expect to hear that all have, with the same `seal`.

        Each passes on how far around it all have finished. The first whose reach spans the graph tells everyone.
        """
        self._round, self._status.finished, self._seal = self._round + 1, True, seal
        self._pass_on_finished()
        self._expect("finish", self.everyone)

    @property
    def have_all_finished(self) -> bool:
        return self._finished == self._diameter

    def _pass_on_finished(self) -> None:
        if not self._status.finished:
            return
        if odd := [peer.id for peer in self._peers if peer.seal not in (None, self._seal)]:
            self._pass_on_stop(Stop(WIRE, self._status.run, odd[0], ExitStatus.PEER_LOST))
            return
        heard = [peer.finished for peer in self._peers]
        reach = self._diameter if max(heard, default=self._diameter) >= self._diameter else min(heard) + 1
        if reach > self._finished:
            self._finished = reach
            self._outboxes.send(encode(Finished(WIRE, self._status.run, self._seal, reach)), *self.everyone)

    def _pass_on_stop(self, stop: Stop) -> None:
        """Some agent gave up or ended otherwise, so there is nothing more to wait for."""
        if not (self._is_called_off or self.have_all_finished):
            self._is_called_off = True
            self._outboxes.send(encode(stop), *self.everyone)

    def expect_goodbye(self) -> None:
        """Stay a moment for neighbours that have not yet heard that all have finished."""
        self.patience = min(self.patience, _GOODBYE)
        self._expect("goodbye", self.everyone if self.have_all_finished else ())

    def close(self, flush: bool = False) -> None:
        self._outboxes.close(_FLUSH_MS * flush)

    def call_off(self, error: PeerError) -> None:
        self._outboxes.send(encode(Stop(WIRE, self._status.run, error.peer, error.status)), *self.everyone)
        self._outboxes.close(_FLUSH_MS, unreachable=error.peer)

    def _tell(self, place: int, wants_reply: bool) -> None:
        status = self._status
        status.your_nonce, status.needs, status.wants_reply = self._peers[place].nonce, self._round, wants_reply
        self._outboxes.send(encode(status), place)
        if self._finished >= 0:
            self._outboxes.send(encode(Finished(WIRE, status.run, self._seal, self._finished)), place)

    def _tell_all(self, wants_reply: bool, heard: Container[int] = ()) -> None:
        """Those already `heard` are asked for nothing, or each would send its matrix again."""
        for place, peer in enumerate(self._peers):
            if not (wants_reply and peer.finished == self._diameter):
                self._tell(place, wants_reply and place not in heard)

    def catch_up(self) -> PeerError | None:
        """Take what has come, without waiting."""
        self._take(self._inbox.waiting())
        lost, self._lost = self._lost, None
        return lost

    def _take(self, received: list[tuple[int, bytes]]) -> int:
        """Returns how many were new messages of a round."""
        run, kind, fits, at, new = self._status.run, self._traffic.kind, self._traffic.fits, self._round, 0
        for place, data in received:
            message = decode_peer(data)
            is_in_reach = type(message) is kind and message.run == run and 0 <= message.round - at <= _AHEAD
            if is_in_reach and isinstance(message, kind) and fits(place, message):
                new += self._pending[message.round].setdefault(place, message) is message
            else:
                self._on_other(place, message)
        return new

    def _on_other(self, place: int, message: PeerMessage | None) -> None:
        name = self._peers[place].id
        if message is None or message.run != self._status.run:
            self.other_run = message.run if isinstance(message, Status) else self.other_run
            self._coordinator.fault("junk", name)
        elif isinstance(message, Status):
            self._on_status(place, message)
        elif isinstance(message, Finished):
            peer = self._peers[place]
            peer.finished, peer.heard_at = max(peer.finished, min(message.hops, self._diameter)), time.monotonic()
            peer.seal = message.seal
            self._pass_on_finished()
        elif isinstance(message, Stop):
            if message.code in _STOP_CODES and not self._status.finished:
                self._lost = self._lost or blame(message.culprit, message.code, f"says {name}")
            elif message.code in _STOP_CODES:
                self._pass_on_stop(message)
        elif not (
            isinstance(message, self._traffic.kind)
            and self._traffic.fits(place, message)
            and message.round <= max(self._round, self._furthest)  # Such a round was only sent again.
        ):
            self._coordinator.fault("junk", name)

    def _on_status(self, place: int, status: Status) -> None:
        peer = self._peers[place]
        if fault := peer.take(status, self._status, time.monotonic()):
            self._coordinator.fault(fault, peer.id)
            if fault == "junk":
                self._tell(place, wants_reply=False)  # It lost its state, and learns that from the echo.
            return
        self._furthest = max(self._furthest, status.needs)
        if status.wants_reply:
            self._tell(place, wants_reply=False)
            latest = dict(sent for group, sent in self._last_sent.items() if place in group)
            for number in range(status.needs, min(status.needs + _AHEAD, self._round + 1)):
                if number in latest:
                    self._outboxes.send(latest[number], place)
                elif message := self._traffic.sent_earlier(place, number):
                    self._outboxes.send(encode(message), place)
