"""What an agent knows of a neighbour in one run, and when it asks again or gives up."""

from collections.abc import Iterable
from dataclasses import dataclass

from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.links.redials import Redials
from dmac_protocol.messages import FaultKind, Status
from dmac_protocol.versions import difference

_ASK = 0.2
_STALL = 1.0
_PAUSE = 1.0
_LAST_CHANCE = 5.0


@dataclass
class Peer:
    id: str
    nonce: bytes | None = None
    finished: int = -1
    """How many hops around it all have their results; −1 until it has its own."""
    seal: bytes | None = None
    fingerprint: bytes | None = None
    differs: str = ""
    """How its network file or protocol differs, if it does."""
    heard_at: float = 0.0

    def take(self, status: Status, own: Status, now: float) -> FaultKind | None:
        """Learn from its status, or say what is wrong with that."""
        self.fingerprint = status.fingerprint
        if status.fingerprint != own.fingerprint:
            self.differs = difference(own.fingerprint, status.fingerprint)
            return "network_differs"
        if self.nonce not in (None, status.nonce):
            return "junk"
        if status.your_nonce not in (None, own.nonce) and self.nonce is None:
            raise DmacError(
                f"{self.id} knew this agent earlier in this run, but the run's state is gone; start a new run",
                ExitStatus.CANNOT_RESUME,
            )
        self.nonce = status.nonce
        self.differs = ""
        self.heard_at = now
        return None


def blame(peer: str, code: ExitStatus, source: str) -> PeerError:
    if code is ExitStatus.NETWORK_DIFFERS:
        return PeerError(f"{peer} holds a different network.toml or runs another release ({source})", peer, code)
    return PeerError(
        f"{peer} stayed away ({source}); start again with it, or without it after `dmac network remove`", peer
    )


class RetrySchedule:
    """For one wait: when to ask the neighbours again, when to dial them anew, and when to give up."""

    def __init__(self, patience: float, began: float) -> None:
        self.stalled_on: str | None = None
        self.redials = Redials(began, patience / 4)
        self._patience = patience
        self._began = began
        self._looked_at = began
        self._ask_at = began + _ASK

    def should_ask(self, now: float) -> bool:
        if due := now > self._ask_at:
            self._ask_at = now + min(_ASK * (1 + now - self._began), 1.0, self._patience / 4)
        return due

    def lost(self, missing: Iterable[Peer], now: float) -> PeerError | None:
        """Whom to blame, once the patience has ended. A neighbour that is silent for a second becomes `stalled_on`."""
        if now - self._looked_at > _PAUSE:  # This process was held up, so the silence was its own.
            self._began += now - self._looked_at
        self._looked_at = now
        quietest = min(missing, key=lambda peer: peer.heard_at)
        silence = now - max(self._began, quietest.heard_at)
        # A neighbour that still speaks is itself waiting, and will soon say for whom.
        if silence > self._patience or now - self._began > 2 * self._patience + _LAST_CHANCE:
            if quietest.differs:
                return PeerError(f"{quietest.id} {quietest.differs}", quietest.id, ExitStatus.NETWORK_DIFFERS)
            return blame(quietest.id, ExitStatus.PEER_LOST, f"after {self._patience:g} s")
        if self.stalled_on is None and silence > _STALL:
            self.stalled_on = quietest.id
        return None
