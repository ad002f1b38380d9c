"""One run's numbered messages to and from the neighbours, and the resending that makes them reliable.

A run says what it expects. It then lets the exchange `look` at the links until that has come, or has it `wait`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

from dmac_agent.transport.peer import Peer, RetrySchedule, blame
from dmac_protocol.clock import Clock
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.links import Links, Received, Station
from dmac_protocol.links.redials import FIRST_PAUSE
from dmac_protocol.messages import WIRE, FaultKind, Finished, PeerMessage, Round, Status, Stop, Sum, decode_peer, encode
from dmac_protocol.network import Network

_AHEAD = 64
"""How many rounds are resent at a time, and how far ahead a message may be and still be kept."""
_ON_THE_WAY = 2
"""The rounds for which messages can still come once the neighbours have given up."""
_QUEUED_FROM_EACH = 256
_TICK = 0.2
_RECEIVE_SECONDS = 0.05
_FLUSH_SECONDS = 0.5
_GOODBYE_SECONDS = 1.0
_STOP_CODES = (ExitStatus.PEER_LOST, ExitStatus.NETWORK_DIFFERS)

Places = tuple[int, ...]
"""Some neighbours, each by its place among the run's peers."""
M = TypeVar("M", Round, Sum)


class Traffic(Protocol[M]):
    """What a rule sends to the neighbours."""

    kind: type[M]

    def fits(self, place: int, message: M) -> bool:
        """Whether that neighbour could honestly have sent such a message."""

    def sent_earlier(self, place: int, number: int) -> M | None:
        """What it was sent in a round that the journal holds."""


class Surroundings(NamedTuple):
    """What an agent reaches its neighbours with, tells the time by, and reports their faults to."""

    station: Station
    links: Links
    clock: Clock
    on_fault: Callable[[FaultKind, str | None], None]

    def check_links(self) -> None:
        for fault in self.links.check():
            self.on_fault(fault, None)

    def drop_what_has_come(self) -> None:
        self.links.receive(_QUEUED_FROM_EACH * _AHEAD)


class Exchange(Generic[M]):
    """It dials the peers when it is made, and ignores what any other neighbour sends."""

    def __init__(
        self, around: Surroundings, network: Network, name: str, peers: list[str], status: Status, traffic: Traffic[M]
    ) -> None:
        assert network.graph
        self.bytes_sent = 0
        self.everyone: Places = tuple(range(len(peers)))
        self.patience = network.solver.patience
        self.round = 0
        self.lost: PeerError | None = None
        """Why what is expected will never come."""
        self.other_run = ""
        """The latest other run for which a neighbour has greeted."""
        self._around = around
        self._links = around.links
        self._name = name
        self._names = peers
        self._peers = [Peer(peer) for peer in peers]
        self._place_of = {peer: place for place, peer in enumerate(peers)}
        self._status = status
        self._traffic: Traffic[M] = traffic
        self._diameter = network.graph.diameter
        self._pending: defaultdict[int, dict[int, M]] = defaultdict(dict)
        self._last_sent: dict[Places, tuple[int, bytes]] = {}
        """The latest round that went to each group of neighbours, which the journal may not hold yet."""
        self._furthest = 0
        """The latest round that any neighbour has asked for."""
        self._finished = -1
        """Within how many hops of this agent all have their results; −1 until it has its own."""
        self._seal = bytes(16)
        self._is_called_off = False
        self._ticked_at = around.clock.steady()
        self._held_up_in = -math.inf
        """The last round in which this process stood still for longer than the patience."""
        self._expect("nonce", self.everyone)
        self._links.dial(peers, FIRST_PAUSE)

    # Waiting

    def look(self) -> None:
        """Take what has come and answer it. If more is expected, ask again, redial or give up as that is due."""
        self._tick()
        self._take(self._links.receive(_QUEUED_FROM_EACH * len(self._peers)))
        if missing := self._missing():
            self._keep_waiting(missing)
        else:
            self._note_recovery()

    def wait(self, reason_to_leave: Callable[[], DmacError | None]) -> DmacError | None:
        """Block until what is expected has come, or else return why it will not. A slot never waits here."""
        while not self.lost:
            if self._tick() and (reason := reason_to_leave()):
                return reason
            if not (missing := self._missing()):
                self._note_recovery()
                return None
            count = len(missing) if self._expected == "round" and not self._retries else 1
            if self._take(self._links.receive(count, _RECEIVE_SECONDS)) < count:
                self._around.check_links()  # A flood grows fast, and a waiting agent has time to look.
                self._keep_waiting(missing)
        lost, self.lost = self.lost, None
        return lost

    @property
    def has_all(self) -> bool:
        """Whether all that is expected has come."""
        return not self._missing()

    def _expect(self, what: Literal["nonce", "round", "finish", "goodbye"], places: Places) -> None:
        self._expected = what
        self._places = places
        self._retries: RetrySchedule | None = None

    def _missing(self) -> list[int]:
        if self._expected == "round":
            heard = self._pending[self.round]
            return [place for place in self._places if place not in heard]
        if self._expected == "nonce":
            return [place for place in self._places if self._peers[place].nonce is None]
        if self._expected == "finish" and (self.have_all_finished or self._is_called_off):
            return []
        return [place for place in self._places if self._peers[place].finished < self._finished]

    def _tick(self) -> bool:
        """A few times a second, check the links and note any pause of this process. Returns whether that was due."""
        now = self._around.clock.steady()
        if now - self._ticked_at <= _TICK:
            return False
        if now - self._ticked_at > self.patience:
            self._held_up_in = self.round
        self._ticked_at = now
        self._around.check_links()
        return True

    def _note_recovery(self) -> None:
        if self._retries and self._retries.stalled_on:
            self._around.on_fault("recovered", self._retries.stalled_on)
        self._retries = None

    def _keep_waiting(self, missing: list[int]) -> None:
        now = self._around.clock.steady()
        retries = self._retries = self._retries or RetrySchedule(self.patience, now)
        if retries.redials.is_due(now):
            self._links.dial(self._names, retries.redials.pause)
        if retries.should_ask(now):
            self._tell_all(wants_reply=True, heard=set(self.everyone) - set(missing))
        was_stalled = retries.stalled_on is not None
        lost = retries.lost((self._peers[place] for place in missing), now)
        if retries.stalled_on and not was_stalled:
            self._around.on_fault("stalled", retries.stalled_on)
        if lost and self.round <= self._held_up_in + _ON_THE_WAY:
            cause = f"{self._name} was itself held up past the patience, and the others have given up; start again"
            lost = PeerError(cause, self._name)
        self.lost = self.lost or lost

    # Greeting

    def expect_nonces(self, known: Sequence[bytes] = ()) -> None:
        """Greet the neighbours, and expect a nonce from each. `known` are those in the journal."""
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
        """The neighbours that have not yet greeted this agent."""
        return [peer.id for peer in self._peers if peer.nonce is None]

    def fingerprint_of(self, name: str) -> bytes | None:
        """The one that this agent last heard from that owner, if it is a neighbour."""
        return next((peer.fingerprint for peer in self._peers if peer.id == name), None)

    def rejoin(self, round_number: int) -> None:
        """Ask for all that was missed from this round on."""
        self.round = round_number
        self._tell_all(wants_reply=True)

    # Rounds

    def send(self, message: M, places: Places) -> None:
        frame = encode(message)
        self._links.send(frame, *map(self._names.__getitem__, places))
        self._last_sent[places] = message.round, frame
        self.bytes_sent += len(places) * len(frame)

    def expect_round(self, number: int, places: Places) -> None:
        if number != self.round:
            self._pending.pop(self.round, None)
            self.round = number
            is_catching_up = number < self._furthest
            if is_catching_up and number % (_AHEAD // 2) == 0:
                self._tell_all(wants_reply=True)
        self._expect("round", places)

    def heard(self) -> list[M]:
        """The messages that were expected."""
        return list(map(self._pending[self.round].__getitem__, self._places))

    def reject(self, place: int) -> None:
        """What this neighbour sent in the present round is junk, so expect it anew."""
        del self._pending[self.round][place]
        self._around.on_fault("junk", self._names[place])

    # Ending

    def expect_finish(self, seal: bytes) -> None:
        """Say that this agent has its result, and expect to hear that all have, with the same `seal`.

        Each passes on how far around it all have finished. The first whose reach spans the graph tells everyone.
        """
        self.round += 1
        self._status.finished = True
        self._seal = seal
        self._pass_on_finished()
        self._expect("finish", self.everyone)

    @property
    def have_all_finished(self) -> bool:
        return self._finished == self._diameter

    def expect_goodbye(self) -> None:
        """Stay a moment for neighbours that have not yet heard that all have finished."""
        self.patience = min(self.patience, _GOODBYE_SECONDS)
        self.lost = None
        self._expect("goodbye", self.everyone if self.have_all_finished else ())

    def close(self, flush: bool = False) -> None:
        self._links.hang_up(_FLUSH_SECONDS if flush else 0.0)

    def call_off(self, error: PeerError | None = None) -> None:
        """Tell the neighbours whom the run is lost by, and hang up. With no error, it is this agent itself."""
        error = error or PeerError("", self._name)
        self._links.send(encode(Stop(WIRE, self._status.run, error.peer, error.status)), *self._names)
        self._links.hang_up(_FLUSH_SECONDS, unreachable=error.peer)

    def _pass_on_finished(self) -> None:
        if not self._status.finished:
            return
        if ended_otherwise := [peer.id for peer in self._peers if peer.seal not in (None, self._seal)]:
            self._pass_on_stop(Stop(WIRE, self._status.run, ended_otherwise[0], ExitStatus.PEER_LOST))
            return
        heard = [peer.finished for peer in self._peers]
        reach = self._diameter if max(heard, default=self._diameter) >= self._diameter else min(heard) + 1
        if reach > self._finished:
            self._finished = reach
            self._links.send(encode(Finished(WIRE, self._status.run, self._seal, reach)), *self._names)

    def _pass_on_stop(self, stop: Stop) -> None:
        """Some agent gave up or ended otherwise, so there is nothing more to wait for."""
        if not (self._is_called_off or self.have_all_finished):
            self._is_called_off = True
            self._links.send(encode(stop), *self._names)

    # Answering

    def _tell(self, place: int, wants_reply: bool) -> None:
        status, peer = self._status, self._peers[place]
        status.your_nonce = peer.nonce
        status.needs = self.round
        status.wants_reply = wants_reply
        self._links.send(encode(status), peer.id)
        if self._finished >= 0:
            self._links.send(encode(Finished(WIRE, status.run, self._seal, self._finished)), peer.id)

    def _tell_all(self, wants_reply: bool, heard: Container[int] = ()) -> None:
        """Those already `heard` are asked for nothing, or each would send its matrix again."""
        for place, peer in enumerate(self._peers):
            if not (wants_reply and peer.finished == self._diameter):
                self._tell(place, wants_reply and place not in heard)

    def _take(self, received: Received) -> int:
        """Keep or answer each message. Returns how many were new messages of a round."""
        kind = self._traffic.kind
        run = self._status.run
        new = 0
        for name, data in received:
            place = self._place_of.get(name)
            if place is None:
                continue
            message = decode_peer(data)
            if isinstance(message, kind) and message.run == run:
                is_in_reach = 0 <= message.round - self.round <= _AHEAD
                if is_in_reach and self._traffic.fits(place, message):
                    new += self._pending[message.round].setdefault(place, message) is message
                    continue
            self._on_other(place, message)
        return new

    def _on_other(self, place: int, message: PeerMessage | None) -> None:
        if message is None or message.run != self._status.run:
            if isinstance(message, Status):
                self.other_run = message.run
            self._around.on_fault("junk", self._names[place])
        elif isinstance(message, Status):
            self._on_status(place, message)
        elif isinstance(message, Finished):
            self._on_finished(place, message)
        elif isinstance(message, Stop):
            self._on_stop(place, message)
        elif not self._was_sent_again(place, message):
            self._around.on_fault("junk", self._names[place])

    def _was_sent_again(self, place: int, message: Round | Sum) -> bool:
        fits = isinstance(message, self._traffic.kind) and self._traffic.fits(place, message)
        return fits and message.round <= max(self.round, self._furthest)

    def _on_finished(self, place: int, finished: Finished) -> None:
        peer = self._peers[place]
        peer.finished = max(peer.finished, min(finished.hops, self._diameter))
        peer.heard_at = self._around.clock.steady()
        peer.seal = finished.seal
        self._pass_on_finished()

    def _on_stop(self, place: int, stop: Stop) -> None:
        if stop.code not in _STOP_CODES:
            return
        peer = self._peers[place]
        if self._status.finished:
            self._pass_on_stop(stop)
        elif peer.differs:  # To a neighbour that differs, it is the others who do.
            self.lost = self.lost or PeerError(f"{peer.id} {peer.differs}", peer.id, ExitStatus.NETWORK_DIFFERS)
        else:
            self.lost = self.lost or blame(stop.culprit, stop.code, f"says {peer.id}")

    def _on_status(self, place: int, status: Status) -> None:
        peer = self._peers[place]
        if fault := peer.take(status, self._status, self._around.clock.steady()):
            self._around.on_fault(fault, peer.id)
            if fault == "junk":
                self._tell(place, wants_reply=False)  # It lost its state, and learns that from the echo.
            return
        self._furthest = max(self._furthest, status.needs)
        if status.wants_reply:
            self._tell(place, wants_reply=False)
            self._send_again(place, status.needs)

    def _send_again(self, place: int, first: int) -> None:
        latest = dict(sent for group, sent in self._last_sent.items() if place in group)
        for number in range(first, min(first + _AHEAD, self.round + 1)):
            if number in latest:
                self._links.send(latest[number], self._names[place])
            elif message := self._traffic.sent_earlier(place, number):
                self._links.send(encode(message), self._names[place])
