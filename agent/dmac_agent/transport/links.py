"""Links to the neighbours: one inbox, one outbox each, and the resending that makes them reliable."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from itertools import repeat

import zmq

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.storage.journal import Journal
from dmac_agent.transport.inbox import Inbox
from dmac_agent.transport.reporter import Reporter
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.messages import WIRE, Round, Status, Stop, decode_peer, encode
from dmac_protocol.sockets import Gate, Socket

_AHEAD = 64
"""How many rounds are resent at a time, and how far ahead a message may be and still be kept."""
_TICK = 0.2
_ASK = 0.2
_STALL = 1.0
_REDIAL = 5.0
_FLUSH_MS = 2000
_STOP_CODES = (ExitStatus.PEER_LOST, ExitStatus.NETWORK_DIFFERS)
_NOBLOCK = int(zmq.NOBLOCK)
_send_frame = zmq.backend.Socket.send  # Skips the Python wrapper, whose extras are not used here.


class Superseded(Exception):
    """The coordinator has started another run."""


class Links:
    """One run's conversation with the neighbours."""

    def __init__(
        self,
        gate: Gate,
        inbox: Inbox,
        reporter: Reporter,
        journal: Journal,
        neighbourhood: Neighbourhood,
        status: Status,
    ) -> None:
        peers, patience, periods = (
            neighbourhood.peers,
            neighbourhood.network.solver.patience,
            neighbourhood.network.periods,
        )
        self.bytes_sent = 0
        self._lengths = periods, periods * neighbourhood.parameters.sends_mismatch
        self._gate, self._inbox, self._reporter, self._journal = gate, inbox, reporter, journal
        self._peers, self._status, self._patience = peers, status, patience
        self._run = status.run
        self._place = {str(place): place for place in range(len(peers))}
        self._nonces: list[bytes | None] = [*(journal.nonces() or ())] or [None] * len(peers)
        self._finished = [False] * len(peers)
        self._differs = [False] * len(peers)
        self._heard_at = [0.0] * len(peers)
        self._pending: defaultdict[int, dict[int, Round]] = defaultdict(dict)
        self._round, self._frame, self._furthest = 0, b"", 0
        self._next_tick = time.monotonic() + _TICK
        self._outboxes = self._dial()

    def _dial(self) -> list[Socket]:
        return [self._gate.dial(zmq.PUSH, peer.address, peer.public_key) for peer in self._peers]

    def _redial(self) -> None:
        self.close(flush=False)
        self._outboxes = self._dial()

    def close(self, flush: bool) -> None:
        for outbox in self._outboxes:
            outbox.close(_FLUSH_MS if flush else 0)

    def greet(self) -> list[bytes]:
        """The neighbours' nonces, from the journal or else from them."""
        if None in self._nonces:
            self._tell_all(wants_reply=False)
            self._wait(lambda place: self._nonces[place] is not None)
        return [nonce for nonce in self._nonces if nonce]

    def rejoin(self, round_number: int) -> None:
        self._round = round_number
        self._tell_all(wants_reply=True)

    def exchange(self, message: Round) -> list[Round]:
        """Send this round's message, and return the neighbours'."""
        number = self._round = message.round
        frame = self._frame = encode(message)
        for outbox in self._outboxes:
            try:  # noqa: SIM105 (a context manager is too slow for the hot path)
                _send_frame(outbox, frame, _NOBLOCK)
            except zmq.Again:
                pass
        count = len(self._outboxes)
        self.bytes_sent += count * len(frame)
        if number < self._furthest and not number % (_AHEAD // 2):
            self._tell_all(wants_reply=True)
        heard = self._pending[number]
        while len(heard) < count and self._receive(count - len(heard)):
            pass
        if len(heard) < count:
            self._wait(heard.__contains__)
        elif time.monotonic() > self._next_tick:
            self._tick()
        del self._pending[number]
        return list(map(heard.__getitem__, range(count)))

    def say_goodbye(self, rounds: int) -> None:
        """Stay until every neighbour has its result: one that dies first will need the last round again."""
        self._round, self._frame, self._status.finished = rounds, b"", True
        self._tell_all(wants_reply=False)
        with contextlib.suppress(PeerError):
            self._wait(self._finished.__getitem__)

    def call_off(self, error: PeerError) -> None:
        for place, peer in enumerate(self._peers):
            self._send(place, encode(Stop(WIRE, self._run, error.peer, error.status)))
            self._outboxes[place].close(0 if peer.id == error.peer else _FLUSH_MS // 4)

    def _send(self, place: int, frame: bytes) -> None:
        with contextlib.suppress(zmq.Again):  # What a full queue drops, the neighbour asks for again.
            self._outboxes[place].send(frame, _NOBLOCK)

    def _tell(self, place: int, wants_reply: bool) -> None:
        status = self._status
        status.your_nonce, status.needs, status.wants_reply = self._nonces[place], self._round, wants_reply
        self._send(place, encode(status))

    def _tell_all(self, wants_reply: bool) -> None:
        for place in range(len(self._peers)):
            if not (wants_reply and self._finished[place] and self._status.finished):
                self._tell(place, wants_reply)

    def _receive(self, count: int) -> bool:
        """Take up to `count` frames. True if all came in time and were new messages of a round.

        Frames are gathered in C and read afterwards: Python then runs in one burst, with a warm cache.
        """
        frames: list[zmq.Frame] = []
        smooth = True
        try:
            frames.extend(map(self._inbox.socket.recv, repeat(0, count), repeat(False)))  # type: ignore[arg-type]
        except zmq.Again:
            smooth = False
        run, current, lengths, pending = self._run, self._round, self._lengths, self._pending
        for frame in frames:
            place = self._place[frame.get(b"User-Id")]
            message = decode_peer(frame.bytes)
            if (
                type(message) is Round
                and message.run == run
                and 0 <= message.round - current <= _AHEAD
                and (len(message.price), len(message.mismatch)) == lengths
                and place not in (heard := pending[message.round])
            ):
                heard[place] = message
            else:
                smooth = False
                self._on_other(place, message)
        return smooth

    def _on_other(self, place: int, message: Round | Status | Stop | None) -> None:
        peer = self._peers[place].id
        if message is None or message.run != self._run:
            self._reporter.fault("junk", peer)
        elif isinstance(message, Status):
            self._on_status(place, message)
        elif isinstance(message, Stop):
            if message.code in _STOP_CODES and not self._status.finished:
                raise _peer_error(message.culprit, message.code, f"says {peer}")
        elif message.round > max(self._round + _AHEAD, self._furthest) or len(message.price) != self._lengths[0]:
            self._reporter.fault("junk", peer)  # Any other is a round that was sent again.

    def _on_status(self, place: int, status: Status) -> None:
        peer = self._peers[place].id
        if status.fingerprint != self._status.fingerprint:
            self._differs[place] = True
            self._reporter.fault("network_differs", peer)
            return
        if self._nonces[place] not in (None, status.nonce):
            self._reporter.fault("junk", peer)
            self._tell(place, wants_reply=False)  # It lost its state, and learns that from the echo.
            return
        if status.your_nonce not in (None, self._status.nonce) and self._nonces[place] is None:
            raise DmacError(
                f"{peer} knew this agent earlier in this run, but the run's state is gone; start a new run",
                ExitStatus.CANNOT_RESUME,
            )
        self._nonces[place], self._differs[place], self._heard_at[place] = (status.nonce, False, time.monotonic())
        self._finished[place] |= status.finished
        self._furthest = max(self._furthest, status.needs)
        if status.wants_reply:
            self._tell(place, wants_reply=False)
            for number in range(status.needs, min(status.needs + _AHEAD, self._round + 1)):
                record = self._journal.round(number)
                if frame := encode(record[0]) if record else self._frame:
                    self._send(place, frame)

    def _tick(self) -> None:
        self._next_tick = time.monotonic() + _TICK
        self._inbox.tend(self._redial)
        self._reporter.round = self._round
        self._reporter.serve()
        if self._reporter.announced not in (None, self._run):
            raise Superseded

    def _wait(self, satisfied: Callable[[int], bool]) -> None:
        """Receive until every neighbour satisfies the test, asking again and redialling while any does not."""
        began = time.monotonic()
        ask_at, redial_at, stalled_on = began + _ASK, began + _REDIAL, None
        while missing := [place for place in range(len(self._peers)) if not satisfied(place)]:
            self._receive(1)
            now = time.monotonic()
            if now > self._next_tick:
                self._tick()
            else:
                self._inbox.tend(self._redial)  # A flood grows fast, and a waiting agent has time to look.
            if now > redial_at:  # libzmq never retries after some failed handshakes, and TCP backs off for long.
                self._redial()
                redial_at = now + _REDIAL
            if now > ask_at:
                self._tell_all(wants_reply=True)
                ask_at = now + min(_ASK * (1 + now - began), 1.0, self._patience / 4)
            quietest = min(missing, key=self._heard_at.__getitem__)
            peer, silence = self._peers[quietest].id, now - max(began, self._heard_at[quietest])
            if stalled_on is None and silence > _STALL:
                stalled_on = peer
                self._reporter.fault("stalled", peer)
            # A neighbour that still speaks is itself waiting, and will soon say for whom.
            if silence > self._patience or now - began > 2 * self._patience + _REDIAL:
                code = ExitStatus.NETWORK_DIFFERS if self._differs[quietest] else ExitStatus.PEER_LOST
                raise _peer_error(peer, code, f"after {self._patience:g} s")
        if stalled_on:
            self._reporter.fault("recovered", stalled_on)


def _peer_error(peer: str, code: ExitStatus, source: str) -> PeerError:
    if code is ExitStatus.NETWORK_DIFFERS:
        return PeerError(f"{peer} holds a different network.toml ({source}); give all the same file", peer, code)
    return PeerError(
        f"{peer} stayed away ({source}); start again with it, or without it after `dmac network remove`", peer
    )
