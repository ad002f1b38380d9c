"""Finding the tables in a file: which sheets hold one, its header, and the units written around that."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dmac.systems.importers.cells import Cell, CellGrid, Row, csv_grids, frame_grid, refuse_other_formats, text_of
from dmac.systems.importers.measures import measure_of, plain, split_title
from dmac.systems.importers.options import ImportOptions, Source
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import read_bytes

_TITLE_ROWS = 50

Score = Callable[[list[str]], int]
"""How many of a row's cells are titles of the table that is wanted; 0 if it cannot be that table's header."""


@dataclass
class InputSheet:
    """The rows under a header, less comments. `header` is as `--column` and any units row make it."""

    grid: CellGrid
    header: list[str]
    written: list[str]
    rows: list[Row]
    settled: set[int]
    """The columns that `--column` named."""
    remarks: list[Row] = field(default_factory=list)
    """The lines above the header and below the table."""
    has_states: bool = False
    """Whether it is one series of a long table, where a row may only be written when the value changes."""

    @property
    def place(self) -> str:
        return self.grid.place

    def column(self, at: int) -> list[Cell]:
        return [cells[at] if at < len(cells) else "" for _, cells in self.rows]


class RoutineNote(str):
    """A note that needs nobody's attention. `dmac init` shows it, but it does not become a warning of each plan."""


class _Header(NamedTuple):
    """The row of a grid that is most like the header that is wanted."""

    points: int
    at: int
    grid: CellGrid


class Reader:
    """Reads the tables of one import, and keeps account of what it leaves out and which options it has used."""

    def __init__(self, options: ImportOptions) -> None:
        self.options = options
        self.notes: list[str] = []
        self._unmatched = {f"--column {title}" for title, _ in options.columns}
        self._unmatched |= {f"--sheet {name}" for name in options.sheets}
        self._unread: dict[str, bool] = {}

    def sheets(self, source: Source, label: str, score: Score, wanted: str) -> list[InputSheet]:
        """Find the tables in a file whose header `score` recognises.

        For messages, `label` says what the table is, and `wanted` what its header should name.
        """
        grids = list(_grids(source, label, self.options.encoding))
        place = str(source) if isinstance(source, Path) else label
        named = [name.casefold() for name in self.options.sheets]
        headers = [self._best_row(grid, score) for grid in grids]
        found = [each for each in headers if each.points]
        chosen = [each for each in found if each.grid.name.casefold() in named]
        if not chosen:
            chosen = [each for each in found if not each.grid.is_hidden and self._unread.get(each.grid.place, True)]
            if len(chosen) > 1 and chosen[0].grid.name:
                names = [each.grid.name for each in chosen]
                raise DmacError(
                    f"{place}: the sheets {name_some(list(map(repr, names)))} could each hold {label}; choose with "
                    f"--sheet {names[0]!r}, and repeat --sheet to read several"
                )
            chosen = sorted(chosen, key=lambda each: -each.points)[:1]
        if not chosen:
            widest = max((cells for grid in grids for _, cells in grid.rows[:_TITLE_ROWS]), key=len, default=[])
            seen = f" (its widest row has {name_some([repr(text_of(x)[:60]) for x in widest], 5)})" if widest else ""
            raise DmacError(
                f"{place}: no header row was found that names {wanted}{seen}; add one, or use --column FROM=TO"
            )
        for grid in grids:
            self._unread.setdefault(grid.place, bool(grid.name and grid.rows))
        for _, _, grid in chosen:
            self._unread[grid.place] = False
            self._unmatched -= {
                f"--sheet {name}" for name in self.options.sheets if name.casefold() == grid.name.casefold()
            }
        return [self._sheet(grid, at) for _, at, grid in chosen]

    def finish(self, with_routine: bool = True) -> list[str]:
        """Return the notes, each once. Raises if a `--column` or `--sheet` matched nothing."""
        if self._unmatched:
            raise DmacError(
                f"{min(self._unmatched)}: no table that was read has that name or title; check the spelling"
            )
        unread = [place for place, is_unread in self._unread.items() if is_unread]
        notes = [str(note) for note in self.notes if with_routine or not isinstance(note, RoutineNote)]
        return list(dict.fromkeys(notes)) + [f"Left out: {place}." for place in unread]

    def _meaning(self, title: str) -> tuple[str, str] | None:
        """The `--column` pair for this title, if any. An exact match comes before a loose one."""
        for same in (str.__eq__, lambda given, written: plain(given) and plain(given) == plain(written)):
            for given, meaning in self.options.columns:
                if same(given, title):
                    return given, meaning
        return None

    def take_name(self, title: str) -> str:
        """Rename a title that is found in a cell, and count its `--column` as used."""
        if pair := self._meaning(title):
            self._unmatched.discard(f"--column {pair[0]}")
        return self.renamed(title)

    def renamed(self, title: str) -> str:
        """The title as `--column` makes it. A new title keeps the old one's unit, unless it names its own."""
        if (pair := self._meaning(title)) is None:
            return title
        unit = "" if split_title(pair[1])[1] else split_title(title)[1]
        return f"{pair[1]} ({unit})" if pair[1] and unit else pair[1]

    def _best_row(self, grid: CellGrid, score: Score) -> _Header:
        points = [score([self.renamed(text_of(cell)) for cell in cells]) for _, cells in grid.rows[:_TITLE_ROWS]]
        best = max(points, default=0)
        return _Header(best, points.index(best) if points else 0, grid)

    def _sheet(self, grid: CellGrid, at: int) -> InputSheet:
        titles = grid.rows[at][1]
        above = grid.rows[:at]
        body = [row for row in grid.rows[at + 1 :] if row[1] != titles and not _is_comment(row[1])]
        written = [text_of(cell) for cell in titles]
        header = list(map(self.renamed, written))
        pairs = {place: pair for place, title in enumerate(written) if (pair := self._meaning(title))}
        self._unmatched -= {f"--column {given}" for given, _ in pairs.values()}
        for rows, index in ((above, -1), (body, 0)):
            if rows and (units := _units_in(rows[index], written, grid, rows is above)):
                del rows[index]
                for place, unit in units.items():
                    if header[place] and not (place in pairs and split_title(pairs[place][1])[1]):
                        header[place] = _with_unit(header[place], unit, grid)
        if lines := [str(line) for line, cells in above if not text_of(cells[0]).lower().startswith("sep=")]:
            self.notes.append(f"Left out: line {name_some(lines)} of {grid.place}, above the header.")
        if not body:
            raise DmacError(f"{grid.place}: there are no rows under the header; add some")
        return InputSheet(grid, header, written, body, set(pairs), above)


def _units_in(row: Row, titles: list[str], grid: CellGrid, is_above: bool) -> dict[int, str]:
    """The units in this row by place, or nothing if it is no units row.

    A units row has no number, and names a unit for some title. A heading across the whole table is none.
    """
    line, cells = row
    texts = {at: text_of(cell) for at, cell in enumerate(cells[: len(titles)]) if cell != "" and cell != titles[at]}
    if any(
        re.fullmatch(r"[-+]?[\d.,:]*\d[\d.,:]*(e[-+]?\d+)?\s*%?|\d+[-/.]\d+[-/.]\d+.*", text) for text in texts.values()
    ):
        return {}
    stated = {at: text for at, text in texts.items() if measure_of(text).is_stated or text in ("-", "[-]")}
    first = next((at for at, title in enumerate(titles) if title), 0)
    is_heading = first in texts and all(at == first or (line, at) in grid.merged for at in stated)
    if is_above and len(titles) > 1 and is_heading:
        return {}
    # Under the header, `load_kw` is a unit's cell that names a profile.
    bare = any(not split_title(text)[1] or len(split_title(text)[0]) < 4 for text in stated.values())
    is_a_row = first in texts and first not in stated and not re.search("(?i)unit|einheit", texts[first])
    is_odd = is_a_row or all(measure_of(text).is_foreign for text in stated.values())
    is_a_name = is_odd and 2 * len(stated) < len(texts)  # As HP, or watts.
    is_units_row = bool(stated) if is_above else bare and not is_a_name
    return texts if is_units_row else {}


def _with_unit(title: str, unit: str, grid: CellGrid) -> str:
    own = measure_of(split_title(title)[1])
    other = measure_of(unit)
    if own.is_stated and other.is_stated:
        if (own.factor, own.power, own.time) != (other.factor, other.power, other.time):
            raise DmacError(f"{grid.place}: {title!r} also has the unit {unit!r} beside its title; keep one")
        return title
    return f"{title} ({unit})"


def _is_comment(cells: list[Cell]) -> bool:
    return text_of(cells[0]).startswith("#") and not any(re.fullmatch(r"[-+\d.,eE]+", text_of(c)) for c in cells[1:])


def _grids(source: Source, label: str, encoding: str | None) -> Iterator[CellGrid]:
    if not isinstance(source, Path):
        yield frame_grid(source, label)
        return
    data = read_bytes(source)
    refuse_other_formats(source, data)
    if data.startswith(b"PK\x03\x04"):
        from dmac.systems.importers.workbook import workbook_grids

        yield from workbook_grids(source, data)
    else:
        yield from csv_grids(source, encoding)
