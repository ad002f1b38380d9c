"""What a member has already put into totals. Two totals of one slot that differ show by how much."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from msgspec import Struct

from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.schema import read_json, write_json
from dmac_protocol.slots import label_of

READINGS = "settled"
GAINS = "settled/gains"
"""The two records in an owner's folder. Its gains also follow from totals, which are known only later."""


class Contribution(Struct, omit_defaults=True):
    """What one owner put into a span's totals. Energies are in milliwatt-hours, one for each slot of `length` ms."""

    format: int
    roster: tuple[list[str], bool, bool]
    """The owners; whether one of them counted zero; and whether this one is a member."""
    start: int
    length: int
    imports: list[int]
    exports: list[int]
    rates: list[int] = []
    """Where tariffs enter a total too: for each slot, a digest of all that does beside the energies."""

    @property
    def end(self) -> int:
        return self.start + self.length * len(self.imports)

    def by_slot(self) -> dict[int, tuple[int, int, int]]:
        values = zip(self.imports, self.exports, self.rates or [0] * len(self.imports), strict=True)
        return dict(zip(range(self.start, self.end, self.length), values, strict=True))

    def admits_more_than(self, other: "Contribution") -> bool:
        """Whether it differs from the other's roster only by more owners."""
        return set(self.roster[0]) > set(other.roster[0]) and self.roster[1:] == other.roster[1:]


def digests_of(facts: Iterable[object]) -> list[int]:
    return [int.from_bytes(hashlib.blake2b(repr(each).encode(), digest_size=6).digest()) for each in facts]


def _overlapping(folder: Path, new: Contribution) -> Iterator[Contribution]:
    """The earlier contributions that share a slot with the new one, oldest first."""
    for path in sorted(folder.glob("*.json")):
        if (old := read_json(path, Contribution)).start < new.end and new.start < old.end:
            yield old


def has_changed(folder: Path, new: Contribution) -> bool:
    """Whether new totals would show something that the earlier ones did not, and so need everyone's consent.

    Slots that were settled without some member can be settled again with it, since it is there to consent. It raises
    where an earlier owner is missing now, since the two totals would show that owner's meter.
    """
    sent: dict[int, tuple[int, int, int] | None] = {}
    has_other_slots = False
    for old in _overlapping(folder, new):
        if old.roster != new.roster and not new.admits_more_than(old):
            raise DmacError(
                f"{folder}: {label_of(max(old.start, new.start))} was settled among other owners, and two "
                "rosters would show a meter; settle it with the owners and grid connections of that time, or choose "
                "later slots",
                ExitStatus.BUDGET,
            )
        has_other_slots |= old.length != new.length
        if old.roster == new.roster:
            sent |= old.by_slot()
        else:
            sent |= dict.fromkeys(old.by_slot())  # None equals no value, so each of these slots counts as changed.
    return has_other_slots or any(sent.get(slot, own) != own for slot, own in new.by_slot().items())


def record(folder: Path, new: Contribution) -> None:
    """Keep the contribution, unless it repeats the last one. That must be done before it is sent."""
    folder.mkdir(mode=0o700, exist_ok=True)
    if list(_overlapping(folder, new))[-1:] != [new]:
        last = max((int(path.stem) for path in folder.glob("[0-9]*.json")), default=0)
        write_json(folder / f"{last + 1:06}.json", new)
