"""What an agent tells the coordinator in a single run. Only `Report` passes here."""

import os
import time
from collections.abc import Callable

from dmac_agent.transport.coordinator_client import CoordinatorClient, Superseded
from dmac_protocol import messages
from dmac_protocol.errors import DmacError
from dmac_protocol.messages import WIRE, Ack, Fault, FaultKind, OptionDigests, Outcome, Progress, Report
from dmac_protocol.network import Network
from dmac_protocol.option_digests import differing_options, option_digests
from dmac_protocol.releases import difference
from dmac_protocol.sockets import SocketFactory

_INTERVAL = 1.0
_GOODBYE = 2.0
_MAX_BACKLOG = 2000


class RunReporter(CoordinatorClient):
    def __init__(
        self, factory: SocketFactory, network: Network, fingerprint: bytes, say: Callable[[str], None]
    ) -> None:
        super().__init__(factory, network, say)
        self.run: str | None = None
        self.given_up: str | None = None
        self.announced: str | None = None
        """The run that the coordinator says is on."""
        self.reached = False
        self.missing: list[str] = []
        """Those for whom the coordinator said that it waits."""
        self._fingerprint, self._other_options = fingerprint, ""
        self.begin(None)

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

    def reason_to_leave(self, run: str) -> DmacError | None:
        self.poll()
        return None if self.announced in (None, run) else Superseded()

    def faults(self) -> list[Fault]:
        return [event for event in self._events if isinstance(event, Fault)]

    def finish(self, outcome: Outcome) -> None:
        self._outcome, self._due = outcome, 0.0
        self.poll()

    def _report(self) -> float:
        first, last = self._next_event, self._next_event + messages.MAX_EVENTS
        events, outcome = self._events[first:last], self._outcome if last >= len(self._events) else None
        if not self._delivered:
            self._send(
                Report(WIRE, self._fingerprint, self._life, self.run, self.given_up, self.round, first, events, outcome)
            )
        return _INTERVAL if self._outcome is None else _INTERVAL / 2

    def _take(self, answer: bytes) -> None:
        if isinstance(message := messages.decode_ack(answer), OptionDigests):
            self._take_digests(message)
        elif message:
            self._take_ack(message)

    def _take_digests(self, digests: OptionDigests) -> None:
        self.missing = [member.id for place in digests.missing for member in self._network.agents[place : place + 1]]
        if digests.parts:
            own = option_digests(self._network)
            self._other_options = differing_options(own, digests.parts)
            self._send(OptionDigests(WIRE, own))

    def _take_ack(self, ack: Ack) -> None:
        self.reached, self.differs = True, ""
        if ack.fingerprint != self._fingerprint:
            self.differs = self._other_options or difference(self._fingerprint, ack.fingerprint)
            self.fault("network_differs", detail=f": the coordinator {self.differs}")
            return
        self.announced = ack.run
        if ack.life == self._life:
            self._next_event = min(ack.next_event, len(self._events))
            self._delivered |= ack.has_outcome
            if self._outcome or len(self._events) - self._next_event > messages.MAX_EVENTS:
                self._due = min(self._due, time.monotonic() + 0.05)

    def close(self) -> None:
        deadline = time.monotonic() + _GOODBYE
        while self._outcome and not self._delivered and time.monotonic() < deadline:
            self.poll(0.05)
        self._line.socket.close()
