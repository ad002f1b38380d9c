"""Masked totals of whole numbers among all owners: up the tree, and down again."""

import hashlib
import os
from collections.abc import Sequence

from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.privacy.masked_sum import Layout, Masks
from dmac_agent.privacy.masks import nonce_of
from dmac_agent.transport.links import Event, Links, Places
from dmac_agent.transport.neighbour_sockets import Inbox
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.keys import KeyPair
from dmac_protocol.messages import WIRE, Status, Sum
from dmac_protocol.settlement_terms import RUN

FALSE_TOTAL = "a total cannot be true, so some owner does not follow the protocol; nothing was settled"

_MARK_BYTES = 10


class SharedRefusal(DmacError):
    """Every owner reaches it from the same totals, so nobody needs to be told."""


def _random_mark() -> int:
    return 1 + int.from_bytes(os.urandom(_MARK_BYTES))


class Totals:
    """Its secret is in memory alone, and each step is played once. So no mask ever covers two values."""

    kind = Sum

    def __init__(self, near: Neighbourhood, key: KeyPair, inbox: Inbox) -> None:
        self._near, self._key, self._inbox, self._secret = near, key, inbox, os.urandom(32)
        self._sent: list[tuple[Sum, Sum]] = []
        status = Status(WIRE, RUN, near.fingerprint, nonce_of(self._secret), None, 0, False, False)
        self._links: Links[Sum] = Links(inbox, near.network, near.member.id, near.peers, status, self)

    def fits(self, place: int, message: Sum) -> bool:
        return place in self._near.parent + self._near.children

    def sent_earlier(self, place: int, number: int) -> Sum | None:
        is_known = number < len(self._sent) and place in self._near.parent + self._near.children
        return self._sent[number][place in self._near.children] if is_known else None

    def greet(self) -> None:
        self._links.expect_nonces()
        self._wait()
        pairs = self._near.pair_secrets(self._key, self._secret, self._links.nonces)
        self._masks = Masks(pairs, self._near.fingerprint, RUN)

    def of(self, numbers: Sequence[int]) -> list[int]:
        near, step = self._near, len(self._sent)
        layout, context = Layout(len(near.network.agents), len(numbers), 0), self._masks.context(step, [])
        masked = layout.as_bytes(layout.pack(numbers) + self._masks.mask(context, layout.size))
        below = [each.value for each in self._heard(step, near.children, layout.size)]
        self._links.send(upward := Sum(WIRE, RUN, step, layout.add(masked, below)), near.parent)
        total = self._heard(step, near.parent, layout.size)[0] if near.parent else upward
        self._links.send(total, near.children)
        self._sent.append((upward, total))
        if (sums := layout.unpack(total.value)) is None:
            raise DmacError(ExitStatus.SPOILED.meaning, ExitStatus.SPOILED)
        self._masks.record(context, total.value)
        return sums

    def lot(self, facts: object) -> float:
        """In [0, 1), and secret. The same facts draw the same, so a statement that is made again is the same."""
        drawn = hashlib.blake2b(repr(facts).encode(), key=self._key.secret, person=b"lot", digest_size=6)
        return int.from_bytes(drawn.digest()) / 2**48

    def anyone(self, *holds: bool) -> list[bool]:
        """Whether each holds for some owner. The sum only hints at how many."""
        found = list(map(bool, self.of([each * _random_mark() for each in holds])))
        if any(own and not joint for own, joint in zip(holds, found, strict=True)):
            raise DmacError(FALSE_TOTAL, ExitStatus.SPOILED)
        return found

    def count(self, holds: bool) -> tuple[int, bool]:
        """For how many owners it holds, and whether for this one alone. No liar can make two believe that."""
        count, marks = self.of([int(holds), own := holds * _random_mark()])
        return count, holds and (count, marks) == (1, own)

    def confirm(self) -> None:
        """No later mask vouches for the last total, so each says which one it got."""
        self._links.expect_finish(hashlib.blake2b(self._sent[-1][1].value, digest_size=16).digest())
        self._wait()
        if not self._links.have_all_finished:
            raise DmacError("not every owner was heard to finish; settle again", ExitStatus.PEER_LOST)

    def leave(self) -> None:
        self._links.expect_goodbye()
        while self._links.next_event() is Event.TICK:
            continue
        self._links.close(flush=True)

    def call_off(self, error: DmacError) -> None:
        """The others hear who stopped, and not why."""
        self._links.call_off(error if isinstance(error, PeerError) else PeerError("", self._near.member.id))

    def _heard(self, step: int, places: Places, size: int) -> list[Sum]:
        self._links.expect_round(step, places)
        self._wait()
        if any(len(each.value) != size for each in self._links.heard()):
            raise DmacError(ExitStatus.SPOILED.meaning, ExitStatus.SPOILED)
        return self._links.heard()

    def _wait(self) -> None:
        while (event := self._links.next_event()) is Event.TICK:
            self._inbox.coordinator.poll()
        if isinstance(event, PeerError):
            cause = "stopped, or did not come; a span is settled among all owners or not at all"
            if event.status is ExitStatus.NETWORK_DIFFERS:
                cause = "has another network.toml, --start, --slots, --price or --fee; give all the same"
            raise PeerError(f"{event.peer} {cause}", event.peer, event.status)
