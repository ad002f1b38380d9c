"""One outgoing socket a neighbour."""

from collections.abc import Sequence

import zmq

from dmac_protocol.network import Member
from dmac_protocol.sockets import Gate, Socket

_NOBLOCK = int(zmq.NOBLOCK)


class Outboxes:
    """A neighbour is known by its place among `peers`."""

    def __init__(self, gate: Gate, peers: Sequence[Member]) -> None:
        self._gate, self._peers = gate, peers
        self._sockets = self._dial()

    def _dial(self) -> list[Socket]:
        return [self._gate.dial(zmq.PUSH, peer.address, peer.public_key) for peer in self._peers]

    def redial(self) -> None:
        self.close()
        self._sockets = self._dial()

    def send(self, frame: bytes, *places: int) -> None:
        for place in places:
            try:
                self._sockets[place].send(frame, _NOBLOCK)
            except zmq.Again:
                continue  # What a full queue drops, the neighbour asks for again.

    def close(self, flush_ms: int = 0, unreachable: str | None = None) -> None:
        for peer, socket in zip(self._peers, self._sockets, strict=True):
            socket.close(0 if peer.id == unreachable else flush_ms)
