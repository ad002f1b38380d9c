"""What a member has already put into totals. Two totals of one slot that differ show by how much."""

from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.schema import read_json, write_json
from dmac_protocol.slots import label_of

_FOLDER = "settled"


class Contribution(Struct):
    """Energies are in milliwatt-hours, one for each slot of `length` milliseconds."""

    format: int
    roster: tuple[list[str], bool, bool]
    """The owners; whether one of them counted zero; and whether this one is a member."""
    start: int
    length: int
    imports: list[int]
    exports: list[int]

    @property
    def end(self) -> int:
        return self.start + self.length * len(self.imports)

    def by_slot(self) -> dict[int, tuple[int, int]]:
        return dict(
            zip(range(self.start, self.end, self.length), zip(self.imports, self.exports, strict=True), strict=True)
        )


def _overlapping(folder: Path, new: Contribution) -> Iterator[Contribution]:
    """Oldest first."""
    for path in sorted((folder / _FOLDER).glob("*.json")):
        if (old := read_json(path, Contribution)).start < new.end and new.start < old.end:
            yield old


def has_changed(folder: Path, new: Contribution) -> bool:
    """Raises where the owners differ, since the two totals would show the meter of whoever came or went."""
    sent, has_other_slots = dict[int, tuple[int, int]](), False
    for old in _overlapping(folder, new):
        if old.roster != new.roster:
            raise DmacError(
                f"{folder / _FOLDER}: {label_of(max(old.start, new.start))} was settled among other owners, and two "
                "rosters would show a meter; settle it with the owners and grid connections of that time, or choose "
                "later slots",
                ExitStatus.BUDGET,
            )
        has_other_slots |= old.length != new.length
        sent |= old.by_slot()
    return has_other_slots or any(sent.get(slot, own) != own for slot, own in new.by_slot().items())


def record(folder: Path, new: Contribution) -> None:
    """Before it is sent."""
    (folder / _FOLDER).mkdir(mode=0o700, exist_ok=True)
    if list(_overlapping(folder, new))[-1:] != [new]:
        last = max((int(path.stem) for path in (folder / _FOLDER).glob("[0-9]*.json")), default=0)
        write_json(folder / _FOLDER / f"{last + 1:06}.json", new)
