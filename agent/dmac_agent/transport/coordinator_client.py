"""An agent's line to the coordinator, in a run, the service or a settlement. No round ever waits for it."""

from abc import ABC, abstractmethod

from dmac_protocol.clock import Clock
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.links import COORDINATOR, Links
from dmac_protocol.links.redials import Redials
from dmac_protocol.messages import FaultKind, Message, encode

_MOST_ANSWERS = 1000
_LONGEST_QUIET = 300.0
_NOISY_FAULTS = ("junk", "stranger", "flood", "network_differs")


class Superseded(DmacError):
    def __init__(self) -> None:
        super().__init__("the coordinator started another run", ExitStatus.INTERRUPTED)


class CoordinatorClient(ABC):
    """It says where the agent stands again and again, so a lost message costs nothing."""

    def __init__(self, link: Links, clock: Clock) -> None:
        self.link = link
        self._clock = clock
        self._report_at = 0.0
        self._redials = Redials(clock.steady())
        self._quiet: dict[tuple[str, str | None], tuple[float, float]] = {}
        """For each kind of fault and each peer: until when it is not logged, and for how long after the next time."""

    @property
    def seconds_to_report(self) -> float:
        return max(self._report_at - self._clock.steady(), 0.0)

    def poll(self, wait: float = 0.0) -> None:
        """Report if that is due, and take the coordinator's answers, waiting at most `wait` seconds for the first."""
        now = self._clock.steady()
        if self._redials.is_due(now):
            self.link.dial([COORDINATOR], self._redials.pause)
            self._report_at = 0.0
        if now >= self._report_at:
            self._report_at = now + self._report()
        answers = self.link.receive(1, min(wait, self.seconds_to_report))
        if answers:
            self._redials = Redials(self._clock.steady())
            for _, answer in answers + self.link.receive(_MOST_ANSWERS):
                self._take(answer)

    def report_now(self) -> None:
        self._report_at = 0.0
        self.poll()

    def fault(self, kind: FaultKind, peer: str | None = None, detail: str = "") -> None:
        """Log a fault. Those that others can cause at will are logged ever more rarely."""
        if kind in _NOISY_FAULTS:
            now = self._clock.steady()
            until, pause = self._quiet.get((kind, peer), (0.0, 1.0))
            if now < until:
                return
            self._quiet[kind, peer] = now + pause, min(2 * pause, _LONGEST_QUIET)
        self._log(kind, peer, kind.replace("_", " ") + (f" ({peer})" if peer else "") + detail)

    def _send(self, message: Message) -> None:
        self.link.send(encode(message), COORDINATOR)

    @abstractmethod
    def _report(self) -> float:
        """Send where the agent stands. Returns the seconds until the next report is due."""

    @abstractmethod
    def _take(self, answer: bytes) -> None: ...

    @abstractmethod
    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None: ...
