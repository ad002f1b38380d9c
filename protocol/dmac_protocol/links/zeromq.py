"""Links over ZeroMQ, encrypted by CURVE."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import zmq

from dmac_protocol.keys import KeyPair
from dmac_protocol.links import COORDINATOR, MessageSizes, Received, Wait
from dmac_protocol.links.flood_guard import FloodGuard
from dmac_protocol.links.redials import FIRST_PAUSE
from dmac_protocol.links.sockets import QUEUE, Connection, Socket, SocketFactory, open_sockets
from dmac_protocol.messages import MAX_REPORT_BYTES, FaultKind, peer_bytes
from dmac_protocol.network import Member, Party

_MATRICES = 64
"""A run has far fewer matrices than a queue has places."""
_REOPEN_SECONDS = 5.0
_LAST_ANSWERS_MS = 500
_SENDER = b"User-Id"
_NOBLOCK = int(zmq.NOBLOCK)


class ZmqStation:
    def __init__(self, factory: SocketFactory, peers: Sequence[Member]) -> None:
        self.factory = factory
        self.peers = peers
        self.guard = FloodGuard()
        self._honest_bytes = 0
        self.names = {str(place): peer.id for place, peer in enumerate(peers)}
        """By what a frame says of its sender's key."""
        self._to_agents: AgentLinks | None = None

    def to_neighbours(self, address: str, sizes: MessageSizes) -> "NeighbourLinks":
        full_queues = max(2 * QUEUE * peer_bytes(sizes.width), _MATRICES * peer_bytes(*sizes))
        self._honest_bytes = len(self.peers) * full_queues
        self.expect_memory()
        return NeighbourLinks(self, address, peer_bytes(*sizes))

    def to_coordinator(self, coordinator: Party) -> "CoordinatorLink":
        return CoordinatorLink(self.factory, coordinator)

    def to_agents(self, address: str) -> "AgentLinks":
        self._to_agents = AgentLinks(self, address)
        return self._to_agents

    def expect_memory(self, more_bytes: int | None = None) -> None:
        if more_bytes is None:
            self.guard = FloodGuard(self._honest_bytes)
        else:
            self.guard.limit += more_bytes

    def close(self) -> None:
        if self._to_agents:
            self._to_agents.socket.close(_LAST_ANSWERS_MS)


@contextmanager
def open_station(own: KeyPair, peers: Sequence[Member], fingerprint: bytes) -> Iterator[ZmqStation]:
    with open_sockets(own, [peer.public_key for peer in peers], fingerprint) as factory:
        station = ZmqStation(factory, peers)
        try:
            yield station
        finally:
            station.close()


class NeighbourLinks:
    """One socket hears all the neighbours, and each neighbour is dialled by a socket of its own."""

    def __init__(self, station: ZmqStation, address: str, max_bytes: int) -> None:
        self._station = station
        self._address = address
        self._max_bytes = max_bytes
        self._members = {peer.id: peer for peer in station.peers}
        self._connections: dict[str, Connection] = {}
        self._strangers = 0
        self._listen(retry_seconds=0.0)

    def _listen(self, retry_seconds: float) -> None:
        self.socket = self._station.factory.listen(zmq.PULL, self._address, self._max_bytes, retry_seconds)
        self._timeout = 0.0

    def dial(self, peers: Sequence[str], pause: float) -> None:
        self.hang_up()
        for member in map(self._members.__getitem__, peers):
            dialled = self._station.factory.dial(zmq.PUSH, member.address, member.public_key, pause=pause)
            self._connections[member.id] = dialled

    def send(self, data: bytes, *peers: str) -> None:
        for peer in peers:
            if connection := self._connections.get(peer):
                connection.send(data)

    def receive(self, most: int, seconds: float = 0.0) -> Received:
        if seconds and seconds != self._timeout:  # A socket's own timeout saves a poll for each message.
            self._timeout = seconds
            self.socket.rcvtimeo = math.ceil(1000 * seconds)
        received = []
        flags = 0 if seconds else _NOBLOCK
        names = self._station.names
        for _ in range(most):
            try:
                frame = self.socket.recv(flags, False)
            except zmq.Again:
                break
            received.append((names[frame.get(_SENDER)], frame.bytes))
        return received

    def check(self) -> list[FaultKind]:
        faults: list[FaultKind] = []
        if self._station.factory.strangers != self._strangers:
            self._strangers = self._station.factory.strangers
            faults.append("stranger")
        if self._station.guard.tripped():
            faults.append("flood")
            self.dial(list(self._connections), FIRST_PAUSE)  # A flood can come up an outgoing connection too.
            self.socket.close()
            self._listen(_REOPEN_SECONDS)
            self._station.guard.release()
        return faults

    def hang_up(self, flush_seconds: float = 0.0, unreachable: str | None = None) -> None:
        for peer, connection in self._connections.items():
            connection.socket.close(0 if peer == unreachable else round(1000 * flush_seconds))
        self._connections = {}


class CoordinatorLink:
    """An agent dials the coordinator, whose answers come back on the same socket."""

    def __init__(self, factory: SocketFactory, coordinator: Party) -> None:
        self._factory = factory
        self._coordinator = coordinator
        self._connection = self._dialled(FIRST_PAUSE)

    def _dialled(self, pause: float) -> Connection:
        party = self._coordinator
        return self._factory.dial(zmq.DEALER, party.address, party.public_key, MAX_REPORT_BYTES, pause)

    @property
    def socket(self) -> Socket:
        return self._connection.socket

    def dial(self, peers: Sequence[str], pause: float) -> None:
        self.hang_up()
        self._connection = self._dialled(pause)

    def send(self, data: bytes, *peers: str) -> None:
        self._connection.send(data)

    def receive(self, most: int, seconds: float = 0.0) -> Received:
        received: Received = []
        while len(received) < most and self.socket.poll(int(1000 * seconds)):
            received.append((COORDINATOR, self.socket.recv()))
        return received

    def check(self) -> list[FaultKind]:
        return []

    def hang_up(self, flush_seconds: float = 0.0, unreachable: str | None = None) -> None:
        self.socket.close(round(1000 * flush_seconds))


class AgentLinks:
    """The coordinator dials nobody. It answers each agent by the route on which that agent last spoke."""

    def __init__(self, station: ZmqStation, address: str) -> None:
        self._station = station
        self._address = address
        self._routes: dict[str, bytes] = {}
        self.socket = station.factory.listen(zmq.ROUTER, address, MAX_REPORT_BYTES)

    def dial(self, peers: Sequence[str], pause: float) -> None:
        pass

    def send(self, data: bytes, *peers: str) -> None:
        for route in filter(None, map(self._routes.get, peers)):
            with suppress(zmq.Again):
                self.socket.send_multipart([route, data], _NOBLOCK)

    def receive(self, most: int, seconds: float = 0.0) -> Received:
        received: Received = []
        while len(received) < most and self.socket.poll(math.ceil(1000 * seconds)):
            route = self.socket.recv()
            frame = self.socket.recv(copy=False)
            while self.socket.getsockopt(zmq.RCVMORE):
                self.socket.recv()
            name = self._station.names[frame.get(_SENDER)]
            self._routes[name] = route
            received.append((name, frame.bytes))
        return received

    def check(self) -> list[FaultKind]:
        if not self._station.guard.tripped():
            return []
        self.socket.close()
        self.socket = self._station.factory.listen(zmq.ROUTER, self._address, MAX_REPORT_BYTES, _REOPEN_SECONDS)
        self._station.guard.release()
        return ["flood"]

    def hang_up(self, flush_seconds: float = 0.0, unreachable: str | None = None) -> None:
        pass


def wait_for(wait: Wait) -> None:
    """Sleep until one of its links has a message, or its time is up."""
    sockets = [each.socket for each in wait.links if isinstance(each, NeighbourLinks | CoordinatorLink | AgentLinks)]
    zmq.zmq_poll([(socket, zmq.POLLIN) for socket in sockets], math.ceil(1000 * max(wait.seconds, 0.0)))
