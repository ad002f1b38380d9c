"""What a run needs of the line to the coordinator, whether it is a run on its own or one of a service."""

import time
from abc import ABC, abstractmethod

from dmac_protocol.messages import FaultKind

_LONGEST_QUIET = 300.0
_NOISY_FAULTS = ("junk", "stranger", "flood", "network_differs")


class Superseded(Exception):
    """The coordinator has started another run."""


class CoordinatorClient(ABC):
    def __init__(self) -> None:
        self.round = 0
        self._quiet: dict[tuple[str, str | None], tuple[float, float]] = {}

    def fault(self, kind: FaultKind, peer: str | None = None, detail: str = "") -> None:
        """Faults that others can cause at will are logged ever more rarely."""
        if kind in _NOISY_FAULTS:
            now, (until, pause) = time.monotonic(), self._quiet.get((kind, peer), (0.0, 1.0))
            if now < until:
                return
            self._quiet[kind, peer] = now + pause, min(2 * pause, _LONGEST_QUIET)
        self._log(kind, peer, kind.replace("_", " ") + (f" ({peer})" if peer else "") + detail)

    @abstractmethod
    def _log(self, kind: FaultKind, peer: str | None, text: str) -> None: ...

    @abstractmethod
    def progress(self, residual_order: int) -> None: ...

    @abstractmethod
    def attend(self, run: str) -> None:
        """Keep in touch with the coordinator. Raises if the run must be left."""
