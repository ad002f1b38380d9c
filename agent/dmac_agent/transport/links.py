"""One run's numbered messages to and from the neighbours, and the resending that makes them reliable."""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Callable, Container
from typing import Generic, Protocol, TypeVar

from dmac_agent.transport.coordinator_client import CoordinatorClient
from dmac_agent.transport.inbox import Inbox
from dmac_agent.transport.outboxes import Outboxes
from dmac_agent.transport.peer import Peer, blame
from dmac_agent.transport.waiting import Wait
from dmac_protocol.errors import ExitStatus, PeerError
from dmac_protocol.messages import WIRE, Finished, PeerMessage, Round, Status, Stop, Sum, decode_peer, encode

_AHEAD = 64
"""How many rounds are resent at a time, and how far ahead a message may be and still be kept."""
_TICK = 0.2
_FLUSH_MS = 500
_GOODBYE = 1.0
_STOP_CODES = (ExitStatus.PEER_LOST, ExitStatus.NETWORK_DIFFERS)

Places = tuple[int, ...]


M = TypeVar("M", Round, Sum)


class Traffic(Protocol[M]):
    """What a rule sends over the links. A neighbour is known by its place among the peers."""

    kind: type[M]

    def fits(self, place: int, message: M) -> bool:
        """Whether that neighbour could honestly have sent such a message."""

    def sent_earlier(self, place: int, number: int) -> M | None:
        """What it was sent in a round that the journal holds."""


class Links(Generic[M]):
    def __init__(
        self,
        inbox: Inbox,
        outboxes: Outboxes,
        coordinator: CoordinatorClient,
        name: str,
        peers: list[Peer],
        status: Status,
        traffic: Traffic[M],
        patience: float,
        diameter: int,
    ) -> None:
        self.bytes_sent = 0
        self.everyone = tuple(range(len(peers)))
        self._inbox, self._outboxes, self._coordinator = inbox, outboxes, coordinator
        self._peers, self._status, self.patience = peers, status, patience
        self._traffic: Traffic[M] = traffic
        self._pending: defaultdict[int, dict[int, M]] = defaultdict(dict)
        self._last_sent: dict[Places, tuple[int, bytes]] = {}
        """The latest round that went to each group of neighbours, which the journal may not hold yet."""
        self._round = self._furthest = 0
        self._diameter, self._finished, self._seal, self._is_called_off = diameter, -1, bytes(16), False
        self._next_tick = time.monotonic() + _TICK
        self._name, self._held_up_in = name, -math.inf

    def greet(self) -> list[bytes]:
        """The neighbours' nonces, which they are asked for unless all are known."""
        if not all(peer.nonce for peer in self._peers):
            self._tell_all(wants_reply=False)
            self._wait(self.everyone, lambda place: self._peers[place].nonce is not None)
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

    def gather(self, number: int, places: Places) -> list[M]:
        """These neighbours' messages of a round."""
        if number != self._round:
            self._pending.pop(self._round, None)
            self._round = number
            if number < self._furthest and not number % (_AHEAD // 2):
                self._tell_all(wants_reply=True)
        heard = self._pending[number]
        while len(heard) < len(places) and self._receive(len(places) - len(heard)):
            pass
        if not all(map(heard.__contains__, places)):
            self._wait(places, heard.__contains__)
        if time.monotonic() > self._next_tick:
            self._tick()
        return list(map(heard.__getitem__, places))

    def reject(self, place: int) -> None:
        """What this neighbour sent in the present round is junk, so gather it anew."""
        del self._pending[self._round][place]
        self._coordinator.fault("junk", self._peers[place].id)

    def all_finish(self, seal: bytes) -> bool:
        """Say that this agent has its result, and wait to hear that all have, with the same `seal`.

        Each passes on how far around it all have finished. The first whose reach spans the graph tells everyone.
        """
        self._round, self._status.finished, self._seal = self._round + 1, True, seal
        self._pass_on_finished()
        with contextlib.suppress(PeerError):
            self._wait(self.everyone, lambda at: self.have_all_finished or self._is_called_off or self._is_ahead(at))
        return self.have_all_finished

    @property
    def have_all_finished(self) -> bool:
        return self._finished == self._diameter

    def _is_ahead(self, place: int) -> bool:
        return self._peers[place].finished >= self._finished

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

    def say_goodbye(self) -> None:
        """Stay a moment for neighbours that have not yet heard that all have finished."""
        if self.have_all_finished:
            self.patience = min(self.patience, _GOODBYE)
            with contextlib.suppress(PeerError):
                self._wait(self.everyone, self._is_ahead)
        self._outboxes.close(_FLUSH_MS)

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

    def _receive(self, most: int) -> bool:
        """Take up to `most` frames. True if all came in time and were new messages of a round."""
        return self._take(self._inbox.receive(most)) == most

    def catch_up(self) -> None:
        """Take what has come, without waiting."""
        self._take(self._inbox.waiting())

    def _take(self, received: list[tuple[int, bytes]]) -> int:
        run, kind, fits, first, new = self._status.run, self._traffic.kind, self._traffic.fits, self._round, 0
        for place, data in received:
            message = decode_peer(data)
            if (
                type(message) is kind
                and message.run == run
                and 0 <= message.round - first <= _AHEAD
                and fits(place, message)
            ):
                new += self._pending[message.round].setdefault(place, message) is message
            else:
                self._on_other(place, message)
        return new

    def _on_other(self, place: int, message: PeerMessage | None) -> None:
        name = self._peers[place].id
        if message is None or message.run != self._status.run:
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
                raise blame(message.culprit, message.code, f"says {name}")
            if message.code in _STOP_CODES:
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

    def _tick(self) -> None:
        if time.monotonic() - (self._next_tick - _TICK) > self.patience:
            self._held_up_in = self._round
        self._next_tick = time.monotonic() + _TICK
        self._inbox.check_traffic(self._outboxes.redial)
        self._coordinator.round = self._round
        self._coordinator.attend(self._status.run)

    def _wait(self, places: Places, satisfied: Callable[[int], bool]) -> None:
        """Receive until these neighbours satisfy the test, asking again and redialling while any does not."""
        wait = Wait(self.patience, time.monotonic())
        while missing := [self._peers[place] for place in places if not satisfied(place)]:
            self._receive(1)
            now = time.monotonic()
            if now > self._next_tick:
                self._tick()
            else:
                self._inbox.check_traffic(
                    self._outboxes.redial
                )  # A flood grows fast, and a waiting agent has time to look.
            if wait.should_redial(now):
                self._outboxes.redial()
            if wait.should_ask(now):
                self._tell_all(
                    wants_reply=True, heard=[place for place in self.everyone if self._peers[place] not in missing]
                )
            try:
                if wait.has_just_stalled(missing, now):
                    self._coordinator.fault("stalled", wait.stalled_on)
            except PeerError:
                if self._round > self._held_up_in + 2:  # What was already on its way lasts that long.
                    raise
                cause = f"{self._name} was itself held up past the patience, and the others have given up; start again"
                raise PeerError(cause, self._name) from None
        if wait.stalled_on:
            self._coordinator.fault("recovered", wait.stalled_on)
