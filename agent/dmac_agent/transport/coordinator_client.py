"""An agent's line to the coordinator, in a single run or in the service. No round ever waits for it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable

import zmq

from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import MAX_REPORT_BYTES, FaultKind, Message, encode
from dmac_protocol.network import Network
from dmac_protocol.sockets import Connection, Redials, SocketFactory

_MOST_ANSWERS = 1000
_LONGEST_QUIET = 300.0
_NOISY_FAULTS = ("junk", "stranger", "flood", "network_differs")


class Superseded(DmacError):
    def __init__(self) -> None:
        super().__init__("the coordinator started another run", ExitStatus.INTERRUPTED)


class CoordinatorClient(ABC):
    """It says where the agent stands again and again, so a lost message costs nothing."""

    def __init__(self, factory: SocketFactory, network: Network, say: Callable[[str], None]) -> None:
        self.round, self.differs = 0, ""
        self.unheard: list[str] = []
        """The neighbours that have not yet greeted the agent."""
        self._factory, self._network, self._say = factory, network, say
        self._quiet: dict[tuple[str, str | None], tuple[float, float]] = {}
        self._redials = Redials(time.monotonic())
        self._line = self._dial()

    def _dial(self) -> Connection:
        self._due, party = 0.0, self._network.coordinator
        return self._factory.dial(zmq.DEALER, party.address, party.public_key, MAX_REPORT_BYTES, self._redials)

    def poll(self, wait: float = 0.0) -> None:
        """Report if that is due, and take the coordinator's answers, waiting at most `wait` seconds for the first."""
        now = time.monotonic()
        if self._redials.is_due(now):
            self._line.socket.close()
            self._line = self._dial()
        if now >= self._due:
            self._due = now + self._report()
        for count in range(_MOST_ANSWERS):
            if not self._line.socket.poll(0 if count else int(1000 * max(min(wait, self._due - now), 0))):
                break
            self._redials = Redials(time.monotonic())
            self._take(self._line.socket.recv())

    def _send(self, message: Message) -> None:
        self._line.send(encode(message))

    def fault(self, kind: FaultKind, peer: str | None = None, detail: str = "") -> None:
        """Faults that others can cause at will are logged ever more rarely."""
        if kind in _NOISY_FAULTS:
            now, (until, pause) = time.monotonic(), self._quiet.get((kind, peer), (0.0, 1.0))
            if now < until:
                return
            self._quiet[kind, peer] = now + pause, min(2 * pause, _LONGEST_QUIET)
        self._log(kind, peer, kind.replace("_", " ") + (f" ({peer})" if peer else "") + detail)

    @abstractmethod
    def _report(self) -> float:
        """Returns the seconds until the next is due."""

    @abstractmethod
    def _take(self, answer: bytes) -> None: ...

    @abstractmethod
    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None: ...

    @abstractmethod
    def progress(self, residual_order: int) -> None: ...

    @abstractmethod
    def reason_to_leave(self, run: str) -> DmacError | None:
        """After a poll: why the agent must leave that run now, if it must."""
