"""The agent's line to the coordinator. Only `Report` passes here, and no round ever waits for it."""

import os
import time
from collections.abc import Callable

import zmq

from dmac_agent.transport.coordinator_client import CoordinatorClient, Superseded
from dmac_protocol.messages import (
    MAX_EVENTS,
    WIRE,
    Ack,
    Fault,
    FaultKind,
    OptionDigests,
    Outcome,
    Progress,
    Report,
    decode_ack,
    encode,
)
from dmac_protocol.network import Network
from dmac_protocol.option_digests import differing_options, option_digests
from dmac_protocol.releases import difference
from dmac_protocol.sockets import Connection, SocketFactory

_INTERVAL = 1.0
_REDIAL = 5.0
_GOODBYE = 2.0
_MAX_BACKLOG = 2000


class RunReporter(CoordinatorClient):
    def __init__(
        self, factory: SocketFactory, network: Network, fingerprint: bytes, say: Callable[[str], None]
    ) -> None:
        super().__init__()
        self.run: str | None = None
        self.given_up: str | None = None
        self.announced: str | None = None
        """The run that the coordinator says is on."""
        self.differs = ""
        self.reached = False
        self.missing: list[str] = []
        """Those for whom the coordinator said that it waits."""
        self._factory, self._network, self._fingerprint, self._say = factory, network, fingerprint, say
        self._other_options = ""
        self._line = self._dial()
        self.begin(None)

    def _dial(self) -> Connection:
        self._acked_at, self._due = time.monotonic(), 0.0
        return self._factory.dial(zmq.DEALER, self._network.coordinator.address, self._network.coordinator.public_key)

    def begin(self, run: str | None) -> None:
        self.run, self.round, self._life = run, 0, os.urandom(6).hex()
        self._events: list[Progress | Fault] = []
        self._next_event, self._due = 0, 0.0
        self._outcome: Outcome | None = None
        self._delivered = False

    def progress(self, residual_order: int) -> None:
        self._events.append(Progress(time.time(), self.round, residual_order))

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        self._say(f"round {self.round}: {text}")
        if len(self._events) < _MAX_BACKLOG:
            self._events.append(Fault(time.time(), self.round, kind, peer))

    def attend(self, run: str) -> None:
        self.serve()
        if self.announced not in (None, run):
            raise Superseded

    def faults(self) -> list[Fault]:
        return [event for event in self._events if isinstance(event, Fault)]

    def finish(self, outcome: Outcome) -> None:
        self._outcome, self._due = outcome, 0.0
        self.serve()

    def serve(self, wait: float = 0.0) -> None:
        """Send a report if one is due, and take the coordinator's answers, waiting at most `wait` seconds."""
        now = time.monotonic()
        if now - self._acked_at > _REDIAL:
            self._line.socket.close()
            self._line = self._dial()
        if now >= self._due and not self._delivered:
            self._due = now + (_INTERVAL if self._outcome is None else _INTERVAL / 2)
            first = self._next_event
            events = self._events[first : first + MAX_EVENTS]
            outcome = self._outcome if first + MAX_EVENTS >= len(self._events) else None
            report = Report(
                WIRE, self._fingerprint, self._life, self.run, self.given_up, self.round, first, events, outcome
            )
            self._line.send(encode(report))
        for _ in range(16):
            if not self._line.socket.poll(int(wait * 1000)):
                break
            wait = 0.0
            answer = decode_ack(self._line.socket.recv())
            if isinstance(answer, OptionDigests):
                self._take_digests(answer)
            elif answer:
                self._take_ack(answer)

    def _take_digests(self, digests: OptionDigests) -> None:
        self.missing = [member.id for place in digests.missing for member in self._network.agents[place : place + 1]]
        if digests.parts:
            own = option_digests(self._network)
            self._other_options = differing_options(own, digests.parts)
            self._line.send(encode(OptionDigests(WIRE, own)))

    def _take_ack(self, ack: Ack) -> None:
        self._acked_at, self.reached, self.differs = time.monotonic(), True, ""
        if ack.fingerprint != self._fingerprint:
            self.differs = self._other_options or difference(self._fingerprint, ack.fingerprint)
            self.fault("network_differs", detail=f": the coordinator {self.differs}")
            return
        self.announced = ack.run
        if ack.life == self._life:
            self._next_event = min(ack.next_event, len(self._events))
            self._delivered |= ack.has_outcome
            if self._outcome or len(self._events) - self._next_event > MAX_EVENTS:
                self._due = min(self._due, self._acked_at + 0.05)

    def close(self) -> None:
        deadline = time.monotonic() + _GOODBYE
        while self._outcome and not self._delivered and time.monotonic() < deadline:
            self.serve(0.05)
        self._line.socket.close()
