"""An agent's line to the coordinator in a settlement. It tells only how that ended, and needs no coordinator."""

import time
from collections.abc import Callable

from dmac_agent.transport.coordinator_client import CoordinatorClient
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import WIRE, FaultKind, Settled, Sums
from dmac_protocol.network import Network
from dmac_protocol.sockets import SocketFactory

_PAUSE = 0.2
_LONGEST_WAIT = 2.0


class SettlementReporter(CoordinatorClient):
    def __init__(
        self, factory: SocketFactory, network: Network, fingerprint: bytes, say: Callable[[str], None]
    ) -> None:
        super().__init__(factory, network, say)
        self._fingerprint, self._is_heard = fingerprint, False
        self._ending: Settled | None = None

    def finish(
        self, code: ExitStatus = ExitStatus.CONVERGED, culprit: str | None = None, sums: Sums | None = None
    ) -> None:
        self._ending, self._due = Settled(WIRE, self._fingerprint, code, culprit, sums), 0.0
        deadline = time.monotonic() + _LONGEST_WAIT
        while not self._is_heard and time.monotonic() < deadline:
            self.poll(_PAUSE)

    def _report(self) -> float:
        if self._ending:
            self._send(self._ending)
        return _PAUSE

    def _take(self, answer: bytes) -> None:
        self._is_heard = self._ending is not None

    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None:
        if kind == "stalled":
            self._say(f"waiting for {peer}")

    def progress(self, residual_order: int) -> None:
        """A settlement has no search."""

    def reason_to_leave(self, run: str) -> None:
        """The coordinator has no say in a settlement."""
