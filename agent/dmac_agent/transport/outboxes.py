"""One outgoing socket a neighbour."""

from collections.abc import Sequence

import zmq

from dmac_protocol.network import Member
from dmac_protocol.sockets import Connection, SocketFactory


class Outboxes:
    """A neighbour is known by its place among `peers`."""

    def __init__(self, factory: SocketFactory, peers: Sequence[Member]) -> None:
        self._factory, self._peers = factory, peers
        self._connections = self._dial()

    def _dial(self) -> list[Connection]:
        return [self._factory.dial(zmq.PUSH, peer.address, peer.public_key) for peer in self._peers]

    def redial(self) -> None:
        self.close()
        self._connections = self._dial()

    def send(self, frame: bytes, *places: int) -> None:
        for place in places:
            self._connections[place].send(frame)

    def close(self, flush_ms: int = 0, unreachable: str | None = None) -> None:
        for peer, connection in zip(self._peers, self._connections, strict=True):
            connection.socket.close(0 if peer.id == unreachable else flush_ms)
