"""What an agent tells the coordinator in a single run. Only `Report` passes here."""

import logging
import os

from dmac_agent.transport.coordinator_client import CoordinatorClient, Superseded
from dmac_protocol import messages
from dmac_protocol.clock import Clock
from dmac_protocol.errors import DmacError
from dmac_protocol.links import Links
from dmac_protocol.messages import WIRE, Ack, Fault, FaultKind, OptionDigests, Outcome, Progress, Report
from dmac_protocol.network import Network
from dmac_protocol.option_digests import differing_options, option_digests
from dmac_protocol.versions import difference

_INTERVAL = 1.0
_SOON = 0.05
_GOODBYE = 2.0
_MAX_BACKLOG = 2000

log = logging.getLogger(__name__)


class RunReporter(CoordinatorClient):
    def __init__(self, link: Links, clock: Clock, network: Network, fingerprint: bytes) -> None:
        super().__init__(link, clock)
        self.given_up: str | None = None
        self.announced: str | None = None
        """The run that the coordinator says is on."""
        self.reached = False
        self.differs = ""
        """How the coordinator's network file, options or release differ, if they do."""
        self.missing: list[str] = []
        """Those for whom the coordinator said that it waits."""
        self._network = network
        self._fingerprint = fingerprint
        self._other_options = ""
        self.begin(None)

    def begin(self, run: str | None) -> None:
        """Report on this run from now on, or with None, that the agent waits for one."""
        self.run = run
        self.round = 0
        self._life = os.urandom(6).hex()
        self._events: list[Progress | Fault] = []
        self._next_event = 0
        self._report_at = 0.0
        self._outcome: Outcome | None = None
        self._is_delivered = False

    def progress(self, rounds: int, residual_order: int | None) -> None:
        self.round = rounds
        if residual_order is not None:
            self._events.append(Progress(self._clock.read().wall, rounds, residual_order))

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        log.info("round %d: %s", self.round, text)
        if len(self._events) < _MAX_BACKLOG:
            self._events.append(Fault(self._clock.read().wall, self.round, kind, peer))

    def reason_to_leave(self, run: str) -> DmacError | None:
        """Poll, and say why the agent must leave that run now, if it must."""
        self.poll()
        return None if self.announced in (None, run) else Superseded()

    def faults(self) -> list[Fault]:
        return [event for event in self._events if isinstance(event, Fault)]

    def finish(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self.report_now()

    def _report(self) -> float:
        first, end = self._next_event, self._next_event + messages.MAX_EVENTS
        events = self._events[first:end]
        outcome = self._outcome if end >= len(self._events) else None  # It comes with the last of the events.
        if not self._is_delivered:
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
        self.reached = True
        self.differs = ""
        if ack.fingerprint != self._fingerprint:
            self.differs = self._other_options or difference(self._fingerprint, ack.fingerprint)
            self.fault("network_differs", detail=f": the coordinator {self.differs}")
            return
        self.announced = ack.run
        if ack.life == self._life:
            self._next_event = min(ack.next_event, len(self._events))
            self._is_delivered |= ack.has_outcome
            has_backlog = len(self._events) - self._next_event > messages.MAX_EVENTS
            if self._outcome or has_backlog:
                self._report_at = min(self._report_at, self._clock.steady() + _SOON)

    def close(self) -> None:
        """Stay a moment, until the coordinator has heard the outcome."""
        deadline = self._clock.steady() + _GOODBYE
        while self._outcome and not self._is_delivered and self._clock.steady() < deadline:
            self.poll(_SOON)
        self.link.hang_up()
