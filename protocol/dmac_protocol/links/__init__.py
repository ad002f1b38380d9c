"""How parties reach each other: one interface, over ZeroMQ or in memory.

A link may lose, delay or repeat what is sent, and never makes its sender wait. What it delivers does come from the
party that it names.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from dmac_protocol.keys import KeyPair
from dmac_protocol.messages import FaultKind
from dmac_protocol.network import Member, Party

COORDINATOR = ""
"""Its name as a peer, which is no agent's id."""

Received = list[tuple[str, bytes]]
"""Each message after its sender's name."""


class Links(Protocol):
    """One party's links to some peers."""

    def dial(self, peers: Sequence[str], pause: float) -> None:
        """Connect to these peers anew. `pause` is about how many seconds will pass before the next try."""

    def send(self, data: bytes, *peers: str) -> None: ...

    def receive(self, most: int, seconds: float = 0.0) -> Received:
        """Up to so many messages, waiting at most so long for each."""

    def check(self) -> list[FaultKind]:
        """What strangers and floods have done since the last check. A flooded link is opened anew."""

    def hang_up(self, flush_seconds: float = 0.0, unreachable: str | None = None) -> None:
        """End what was dialled. What is still queued gets so long to leave, unless it is for `unreachable`."""


class MessageSizes(NamedTuple):
    """What bounds the messages between neighbours."""

    width: int
    matrix_rows: int = 0


class Station(Protocol):
    """One party's place in the network, from which it opens its links. They end with it."""

    def to_neighbours(self, address: str, sizes: MessageSizes) -> Links:
        """An agent's links to the peers that the station admits. It listens at `address`."""

    def to_coordinator(self, coordinator: Party) -> Links: ...

    def to_agents(self, address: str) -> Links:
        """The coordinator's links. It listens at `address`, and can answer whoever has spoken to it."""

    def expect_memory(self, more_bytes: int | None = None) -> None:
        """The party itself has taken up so much more, which is no flood. With no size, all it now uses is normal."""


OpenStation = Callable[[KeyPair, Sequence[Member], bytes], AbstractContextManager[Station]]
"""From the party's key, the peers that it admits, and its network's fingerprint."""


class Wait(NamedTuple):
    """A party has nothing to do until one of these links has a message, or at the latest for so many seconds."""

    links: tuple[Links, ...]
    seconds: float
