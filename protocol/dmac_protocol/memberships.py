"""Who was a member in which slots. Each party that serves keeps the network file of each set of members."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from dmac_protocol.errors import DmacError
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT, read_json, write_json
from dmac_protocol.settlement_terms import Terms

FOLDER = "memberships"


class Membership(Struct):
    """A set of members, from the first slot that this party saw agreed among them. Times are in milliseconds."""

    format: int
    first: int
    after: int | None
    """The last slot that this party had seen agreed before. The members changed at some time between the two."""
    network: Network
    """The latest file with these members."""


class Part(NamedTuple):
    """Some slots of a span that all have the same members, and the file by which they are settled."""

    terms: Terms
    network: Network


class Memberships:
    """One party's records, in its own folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / FOLDER
        found = (read_json(path, Membership) for path in self._folder.glob("*.json"))
        self._known = sorted(found, key=lambda each: each.first)

    def at(self, slot: int) -> Membership | None:
        """The membership that a slot was agreed under, if this party saw it agreed and kept records by then."""
        return next((each for each in reversed(self._known) if each.first <= slot), None)

    def note(self, slot: int, network: Network, agreed_before: Iterator[int]) -> None:
        """Record that a slot was agreed under this file. `agreed_before` gives the earlier such slots, latest first."""
        known = self.at(slot)
        if known and known.network == network:
            return
        if known and has_same_members(known.network, network):
            new = Membership(FORMAT, known.first, known.after, network)
        else:
            new = Membership(FORMAT, slot, next(agreed_before, None), network)
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_json(self._folder / f"{new.first}.json", new)
        others = (each for each in self._known if each.first != new.first)
        self._known = sorted([*others, new], key=lambda each: each.first)

    def parts(self, terms: Terms, current: Network) -> list[Part]:
        """The span, cut wherever the members changed. With no records it is one part, under the current file."""
        within = [each for each in self._known if terms.start < each.first < terms.end]
        opening = self.at(terms.start) or next(iter(self._known), None)
        is_unrecorded = opening and opening.first >= terms.end and opening.after is not None  # Release 3 served it.
        if opening is None or is_unrecorded:
            return [Part(terms, current)]
        if within and _began_before(within[0], terms.start):
            opening = within[0]
        changes = _changes(opening, within)
        starts = [terms.start, *(each.first for each in changes)]
        spans = zip(starts, [*starts[1:], terms.end], strict=True)
        files = [current if has_same_members(each.network, current) else each.network for each in (opening, *changes)]
        return [Part(terms.between(*span), network) for span, network in zip(spans, files, strict=True)]


def note_membership(folder: Path, slot: int, network: Network, agreed_before: Iterator[int]) -> str | None:
    """Record a slot's members for a party that serves. A fault must not stop that party, so it is returned in words."""
    try:
        Memberships(folder).note(slot, network, agreed_before)
    except (DmacError, OSError) as error:
        return f"who the members are is not recorded: {error}"
    return None


def has_same_members(one: Network, other: Network) -> bool:
    return set(one.ids) == set(other.ids)


def _began_before(membership: Membership, slot: int) -> bool:
    """Whether the membership may have begun before the slot: nothing was seen agreed among others from that slot on."""
    return membership.after is not None and membership.after < slot


def _changes(opening: Membership, later: Sequence[Membership]) -> list[Membership]:
    """The later memberships whose members differ from those of the one before."""
    pairs = zip([opening, *later], later, strict=False)
    return [after for before, after in pairs if not has_same_members(before.network, after.network)]
