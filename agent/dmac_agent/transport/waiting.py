"""The timetable of one wait for neighbours: when to ask again, to redial, and to give up."""

from collections.abc import Iterable

from dmac_agent.transport.peer import Peer, blame
from dmac_protocol.errors import ExitStatus, PeerError

_ASK = 0.2
_STALL = 1.0
_PAUSE = 1.0
_REDIAL = 5.0


class Wait:
    def __init__(self, patience: float, began: float) -> None:
        self.stalled_on: str | None = None
        self._patience, self._began, self._looked_at = patience, began, began
        self._ask_at, self._redial_at = began + _ASK, began + _REDIAL

    def should_ask(self, now: float) -> bool:
        if due := now > self._ask_at:
            self._ask_at = now + min(_ASK * (1 + now - self._began), 1.0, self._patience / 4)
        return due

    def should_redial(self, now: float) -> bool:
        """libzmq never retries after some failed handshakes, and TCP backs off for long."""
        if due := now > self._redial_at:
            self._redial_at = now + _REDIAL
        return due

    def lost(self, missing: Iterable[Peer], now: float) -> PeerError | None:
        """Whom to blame, once the patience has ended. A neighbour that is silent for a second becomes `stalled_on`."""
        if now - self._looked_at > _PAUSE:  # This process was held up, so the silence was its own.
            self._began += now - self._looked_at
        self._looked_at = now
        quietest = min(missing, key=lambda peer: peer.heard_at)
        silence = now - max(self._began, quietest.heard_at)
        # A neighbour that still speaks is itself waiting, and will soon say for whom.
        if silence > self._patience or now - self._began > 2 * self._patience + _REDIAL:
            if quietest.differs:
                return PeerError(f"{quietest.id} {quietest.differs}", quietest.id, ExitStatus.NETWORK_DIFFERS)
            return blame(quietest.id, ExitStatus.PEER_LOST, f"after {self._patience:g} s")
        if self.stalled_on is None and silence > _STALL:
            self.stalled_on = quietest.id
        return None
