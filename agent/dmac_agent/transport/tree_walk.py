"""How one total travels: masked sums go up the tree, and the total comes down it. Runs and settlements both use it."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Protocol

from dmac_agent.transport.exchange import Exchange, Places
from dmac_protocol.messages import WIRE, Sum

Needs = tuple[int, Places]
"""A round, and the neighbours that must be heard in it before the agent can go on."""


class Summand(Protocol):
    """One agent's masked part in a total."""

    @property
    def size(self) -> int:
        """Of what goes up the tree, in bytes."""

    @property
    def total_size(self) -> int: ...

    def upward(self, from_children: Sequence[bytes]) -> bytes: ...

    def total(self, upward: bytes) -> bytes:
        """What the root sends down."""


@dataclass(frozen=True)
class TreeWalk:
    """For one agent in one run. The root has no `parent`."""

    run: str
    parent: Places
    children: Places

    def is_on_tree(self, place: int) -> bool:
        return place in self.parent + self.children

    def sent_to(self, place: int, step: Sequence[Sum] | None) -> Sum | None:
        """What a neighbour was sent in an earlier step, of which `total` gave the two messages."""
        if step is None or not self.is_on_tree(place):
            return None
        upward, total = step
        return total if place in self.children else upward

    def total(self, exchange: Exchange[Sum], number: int, own: Summand) -> Generator[Needs, None, tuple[Sum, Sum]]:
        """Take one total, yielding whenever neighbours must be heard. Returns the sum that went up, and the total."""
        below = yield from _gather(exchange, number, self.children, own.size)
        upward = Sum(WIRE, self.run, number, own.upward([message.value for message in below]))
        exchange.send(upward, self.parent)
        if self.parent:
            (total,) = yield from _gather(exchange, number, self.parent, own.total_size)
        else:
            total = Sum(WIRE, self.run, number, own.total(upward.value))
        exchange.send(total, self.children)
        return upward, total


def _gather(exchange: Exchange[Sum], number: int, places: Places, size: int) -> Generator[Needs, None, list[Sum]]:
    """A step's size is known only when it begins, so that is when a message of another size is dropped."""
    while True:
        yield number, places
        heard = exchange.heard()
        wrong = [place for place, each in zip(places, heard, strict=True) if len(each.value) != size]
        if not wrong:
            return heard
        exchange.reject(wrong[0])
