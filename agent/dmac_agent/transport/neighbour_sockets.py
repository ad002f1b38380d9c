"""The agent's sockets to and from its neighbours."""

from collections.abc import Iterable, Sequence

import zmq

from dmac_agent.transport.coordinator_client import CoordinatorClient
from dmac_protocol.messages import peer_bytes
from dmac_protocol.network import Member
from dmac_protocol.sockets import QUEUE, Connection, FloodGuard, Redials, Socket, SocketFactory

_WAIT_MS = 50
_MATRICES = 64


class Outboxes:
    """A neighbour is known by its place among `peers`."""

    def __init__(self, factory: SocketFactory, peers: Sequence[Member]) -> None:
        self._factory, self._peers = factory, peers
        self._connections: list[Connection] = []
        self.redial()

    def redial(self, redials: Redials | None = None) -> None:
        for connection in self._connections:
            connection.socket.close()
        dial = self._factory.dial
        self._connections = [dial(zmq.PUSH, peer.address, peer.public_key, redials=redials) for peer in self._peers]

    def send(self, frame: bytes, *places: int) -> None:
        for place in places:
            self._connections[place].send(frame)

    def close(self, flush_ms: int = 0, unreachable: str | None = None) -> None:
        for peer, connection in zip(self._peers, self._connections, strict=True):
            connection.socket.close(0 if peer.id == unreachable else flush_ms)


class Inbox:
    def __init__(
        self,
        factory: SocketFactory,
        address: str,
        width: int,
        matrix_rows: int,
        peers: int,
        coordinator: CoordinatorClient,
    ) -> None:
        self._max_bytes = peer_bytes(width, matrix_rows)
        # Full queues, to and from each neighbour. A run has far fewer matrices than a queue has places.
        self._honest_bytes = peers * max(2 * QUEUE * peer_bytes(width), _MATRICES * self._max_bytes)
        self._queued = QUEUE * peers
        self.factory, self._address, self.coordinator = factory, address, coordinator
        self._socket = self._listen(0.0)
        self._strangers = 0
        self.set_peers(range(peers))
        self.watch_memory()

    def _listen(self, retry_seconds: float) -> Socket:
        socket = self.factory.listen(zmq.PULL, self._address, self._max_bytes, retry_seconds)
        socket.rcvtimeo = _WAIT_MS
        return socket

    def set_peers(self, present: Iterable[int]) -> None:
        """These of the admitted keys are the peers, in this order. What the others send is dropped."""
        self._places = {str(key): place for place, key in enumerate(present)}

    def receive(self, most: int, flags: int = 0) -> list[tuple[int, bytes]]:
        """Each message with its sender's place among the peers. Fewer than `most`, if they are slow to come."""
        received = []
        for _ in range(most):
            try:
                frame = self._socket.recv(flags, False)
            except zmq.Again:
                break
            if (place := self._places.get(frame.get(b"User-Id"))) is not None:
                received.append((place, frame.bytes))
        return received

    def waiting(self) -> list[tuple[int, bytes]]:
        """What has come already."""
        return self.receive(self._queued, zmq.NOBLOCK)

    def watch_memory(self) -> None:
        """Take the present use of memory as normal."""
        self._guard = FloodGuard(self._honest_bytes)

    def expect_growth(self, size: int) -> None:
        """The agent itself has taken up this many more bytes."""
        self._guard.limit += size

    def check_traffic(self, outboxes: Outboxes | None = None) -> None:
        """A flood can come up an outgoing connection too, so those are dropped with it."""
        if self.factory.strangers != self._strangers:
            self._strangers = self.factory.strangers
            self.coordinator.fault("stranger")
        if self._guard.tripped():
            self.coordinator.fault("flood")
            if outboxes:
                outboxes.redial()
            self._socket.close()
            self._socket = self._listen(5.0)
            self._guard.release()

    def close(self) -> None:
        self._socket.close()
