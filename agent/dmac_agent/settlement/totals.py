"""Masked totals of whole numbers among all owners: up the tree, and down again."""

import hashlib
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.privacy.masked_sum import Layout, Masks
from dmac_agent.privacy.masks import nonce_of
from dmac_agent.transport.exchange import Exchange, Surroundings
from dmac_agent.transport.tree_walk import TreeWalk
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.keys import KeyPair
from dmac_protocol.messages import WIRE, Status, Sum
from dmac_protocol.settlement_terms import OTHER_TERMS, RUN
from dmac_protocol.versions import other_version

FALSE_TOTAL = "a total cannot be true, so some owner does not follow the protocol; nothing was settled"

_MARK_BYTES = 10


class SharedRefusal(DmacError):
    """Every owner reaches it from the same totals, so nobody needs to be told."""


def _random_mark() -> int:
    return 1 + int.from_bytes(os.urandom(_MARK_BYTES))


class _MaskedNumbers(NamedTuple):
    """An owner's part in one total. It is a `Summand`."""

    layout: Layout
    masked: bytes

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def total_size(self) -> int:
        return self.layout.size

    def upward(self, from_children: Sequence[bytes]) -> bytes:
        return self.layout.add(self.masked, from_children)

    def total(self, upward: bytes) -> bytes:
        return upward


class MaskedTotals:
    """One owner's side of a settlement's totals. `meanwhile` is called a few times a second while it waits.

    Its secret is in memory alone, and each step is played once. So no mask ever covers two values.
    """

    kind = Sum

    def __init__(self, near: Neighbourhood, key: KeyPair, around: Surroundings, meanwhile: Callable[[], None]) -> None:
        self._near = near
        self._key = key
        self._meanwhile = meanwhile
        self._secret = os.urandom(32)
        self._walk = TreeWalk(RUN, near.parent, near.children)
        self._sent: list[tuple[Sum, Sum]] = []
        status = Status(WIRE, RUN, near.fingerprint, nonce_of(self._secret), None, 0, False, False)
        peers = [peer.id for peer in near.peers]
        self._exchange: Exchange[Sum] = Exchange(around, near.network, near.member.id, peers, status, self)

    def fits(self, place: int, message: Sum) -> bool:
        return self._walk.is_on_tree(place)

    def sent_earlier(self, place: int, number: int) -> Sum | None:
        return self._walk.sent_to(place, self._sent[number] if number < len(self._sent) else None)

    def greet(self) -> None:
        """Exchange nonces with the neighbours, and derive the masks from them."""
        self._exchange.expect_nonces()
        self._wait()
        pairs = self._near.pair_secrets(self._key, self._secret, self._exchange.nonces)
        self._masks = Masks(pairs, self._near.fingerprint, RUN)

    def of(self, numbers: Sequence[int]) -> list[int]:
        """Put these numbers into one total. Returns the sums over all owners."""
        step = len(self._sent)
        layout = Layout(len(self._near.network.agents), len(numbers), 0)
        context = self._masks.context(step, [])
        masked = layout.as_bytes(layout.pack(numbers) + self._masks.mask(context, layout.size))
        upward, total = self._walk_tree(step, _MaskedNumbers(layout, masked))
        self._sent.append((upward, total))
        if (sums := layout.unpack(total.value)) is None:
            raise DmacError(ExitStatus.SPOILED.meaning, ExitStatus.SPOILED)
        self._masks.record(context, total.value)
        return sums

    def lot(self, facts: object) -> float:
        """A secret number in [0, 1). The same facts draw the same, so a statement that is made again is the same."""
        drawn = hashlib.blake2b(repr(facts).encode(), key=self._key.secret, person=b"lot", digest_size=6)
        return int.from_bytes(drawn.digest()) / 2**48

    def anyone(self, *holds: bool) -> list[bool]:
        """Whether each holds for some owner. The sum only hints at how many."""
        found = list(map(bool, self.of([_random_mark() if each else 0 for each in holds])))
        if any(own and not joint for own, joint in zip(holds, found, strict=True)):
            raise DmacError(FALSE_TOTAL, ExitStatus.SPOILED)
        return found

    def count(self, holds: bool) -> tuple[int, bool]:
        """For how many owners it holds, and whether for this one alone. No liar can make two believe that."""
        own_mark = _random_mark() if holds else 0
        count, marks = self.of([int(holds), own_mark])
        return count, holds and (count, marks) == (1, own_mark)

    def confirm(self) -> None:
        """Hear that all have got the same last total, since no later mask vouches for it."""
        _, last_total = self._sent[-1]
        self._exchange.expect_finish(hashlib.blake2b(last_total.value, digest_size=16).digest())
        self._wait()
        if not self._exchange.have_all_finished:
            raise DmacError("not every owner was heard to finish; settle again", ExitStatus.PEER_LOST)

    def leave(self) -> None:
        """Stay a moment for neighbours who have not yet heard that all have finished, and hang up."""
        self._exchange.expect_goodbye()
        self._exchange.wait(lambda: None)
        self._exchange.close(flush=True)

    def call_off(self, error: DmacError) -> None:
        """End the settlement for all. The others hear who stopped, and not why."""
        self._exchange.call_off(error if isinstance(error, PeerError) else None)

    def _walk_tree(self, step: int, own: _MaskedNumbers) -> tuple[Sum, Sum]:
        walk = self._walk.total(self._exchange, step, own)
        try:
            while True:
                self._exchange.expect_round(*next(walk))
                self._wait()
        except StopIteration as end:
            upward, total = end.value
            return upward, total

    def _wait(self) -> None:
        lost = self._exchange.wait(self._meanwhile)
        if not isinstance(lost, PeerError):
            return
        cause = "stopped, or did not come; a span is settled among all owners or not at all"
        if lost.status is ExitStatus.NETWORK_DIFFERS:
            theirs = self._exchange.fingerprint_of(lost.peer)
            cause = other_version(self._near.fingerprint, theirs) or OTHER_TERMS
        raise PeerError(f"{lost.peer} {cause}", lost.peer, lost.status)
