"""Links in memory, for a whole community in one thread. Whoever makes the network decides what becomes of a message."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from dmac_protocol.keys import KeyPair
from dmac_protocol.links import COORDINATOR, MessageSizes, OpenStation, Received
from dmac_protocol.messages import FaultKind
from dmac_protocol.network import Member, Party

_QUEUE = 1024


class Packet(NamedTuple):
    sender: str
    receiver: str
    data: bytes


class MemoryNetwork:
    """`post` is given each packet that is sent. A packet arrives each time that it is passed to `deliver`."""

    def __init__(self, post: Callable[[Packet], None]) -> None:
        self.post = post
        self._stations: dict[str, MemoryStation] = {}

    def opener(self, name: str) -> OpenStation:
        return partial(self._open, name)

    @contextmanager
    def _open(self, name: str, own: KeyPair, peers: Sequence[Member], fingerprint: bytes) -> Iterator["MemoryStation"]:
        station = self._stations[name] = MemoryStation(self, name, {peer.id for peer in peers})
        try:
            yield station
        finally:
            del self._stations[name]

    def deliver(self, packet: Packet) -> None:
        """It is lost if its receiver is not there, or does not admit its sender."""
        if station := self._stations.get(packet.receiver):
            station.take(packet)


class MemoryStation:
    def __init__(self, network: MemoryNetwork, name: str, admitted: set[str]) -> None:
        self._admitted = admitted
        self._with_peers = MemoryLinks(network, name)
        self._with_coordinator = MemoryLinks(network, name)

    def take(self, packet: Packet) -> None:
        if packet.sender == COORDINATOR:
            self._with_coordinator.queue.append(packet)
        elif packet.sender in self._admitted:
            self._with_peers.queue.append(packet)

    def to_neighbours(self, address: str, sizes: MessageSizes) -> "MemoryLinks":
        return self._with_peers

    def to_coordinator(self, coordinator: Party) -> "MemoryLinks":
        self._with_coordinator.dial([COORDINATOR], 0.0)
        return self._with_coordinator

    def to_agents(self, address: str) -> "MemoryLinks":
        self._with_peers.dial(sorted(self._admitted), 0.0)
        return self._with_peers

    def expect_memory(self, more_bytes: int | None = None) -> None:
        pass


class MemoryLinks:
    """They never wait, since nothing could arrive meanwhile."""

    def __init__(self, network: MemoryNetwork, name: str) -> None:
        self.queue: deque[Packet] = deque(maxlen=_QUEUE)
        self._network = network
        self._name = name
        self._dialled: Sequence[str] = ()

    def dial(self, peers: Sequence[str], pause: float) -> None:
        self._dialled = peers

    def send(self, data: bytes, *peers: str) -> None:
        for peer in peers:
            if peer in self._dialled:
                self._network.post(Packet(self._name, peer, data))

    def receive(self, most: int, seconds: float = 0.0) -> Received:
        packets = (self.queue.popleft() for _ in range(min(most, len(self.queue))))
        return [(packet.sender, packet.data) for packet in packets]

    def check(self) -> list[FaultKind]:
        return []

    def hang_up(self, flush_seconds: float = 0.0, unreachable: str | None = None) -> None:
        self._dialled = ()
