"""An agent's line to the coordinator in a settlement. It tells only how that ended, and needs no coordinator."""

import logging

from dmac_agent.transport.coordinator_client import CoordinatorClient
from dmac_protocol.clock import Clock
from dmac_protocol.errors import ExitStatus
from dmac_protocol.links import Links
from dmac_protocol.messages import WIRE, FaultKind, Settled, Sums

_PAUSE = 0.2
_LONGEST_WAIT = 2.0

log = logging.getLogger(__name__)


class SettlementReporter(CoordinatorClient):
    def __init__(self, link: Links, clock: Clock, fingerprint: bytes) -> None:
        super().__init__(link, clock)
        self._fingerprint = fingerprint
        self._is_heard = False
        self._ending: Settled | None = None

    def finish(
        self, code: ExitStatus = ExitStatus.CONVERGED, culprit: str | None = None, sums: Sums | None = None
    ) -> None:
        """Say how the settlement ended, and wait a moment for the coordinator to hear it."""
        self._ending = Settled(WIRE, self._fingerprint, code, culprit, sums)
        self.report_now()
        deadline = self._clock.steady() + _LONGEST_WAIT
        while not self._is_heard and self._clock.steady() < deadline:
            self.poll(_PAUSE)

    def _report(self) -> float:
        if self._ending:
            self._send(self._ending)
        return _PAUSE

    def _take(self, answer: bytes) -> None:
        self._is_heard = self._ending is not None

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        if kind == "stalled":
            log.info("waiting for %s", peer)
        else:
            log.debug("%s", text)
