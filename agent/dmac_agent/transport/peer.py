"""What an agent knows of one neighbour in one run. No socket is involved."""

from dataclasses import dataclass

from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.messages import FaultKind, Status
from dmac_protocol.releases import difference


@dataclass
class Peer:
    id: str
    nonce: bytes | None = None
    finished: int = -1
    """How many hops around it all have their results; −1 until it has its own."""
    seal: bytes | None = None
    differs: str = ""
    """How its network file or release differs, if it does."""
    heard_at: float = 0.0

    def take(self, status: Status, own: Status, now: float) -> FaultKind | None:
        """Learn from its status, or say what is wrong with that."""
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
        self.nonce, self.differs, self.heard_at = status.nonce, "", now
        return None


def blame(peer: str, code: ExitStatus, source: str) -> PeerError:
    if code is ExitStatus.NETWORK_DIFFERS:
        return PeerError(f"{peer} holds a different network.toml or runs another release ({source})", peer, code)
    return PeerError(
        f"{peer} stayed away ({source}); start again with it, or without it after `dmac network remove`", peer
    )
