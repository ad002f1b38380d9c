"""The rows of a table of units as records: their cells read, and their summaries set aside."""

from dataclasses import dataclass

from dmac.systems.importers.cells import Cell, text_of
from dmac.systems.importers.columns import COLUMNS, MAY_VARY, find_columns, quantity_of
from dmac.systems.importers.conversion import InputColumn
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.sheets import InputSheet, Reader
from dmac.systems.importers.stated_units import require_units_in_titles
from dmac.systems.importers.total_rows import is_summary_label, may_be_summary_label, sums_up
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import UNDECODED
from dmac_protocol.layout import check_id

_FLAGS = {
    True: "true yes y x 1 on in active online ok enabled existing available operating wahr ja ✓ in-service",
    False: "false no n 0 off out inactive offline disabled retired outage maintenance falsch nein out-of-service",
}
_ADDS_UP = ("pmax", "demand")
_OF_ONE_UNIT = {name for name, column in COLUMNS.items() if column.quantity in ("power", "energy", "rate", "ramp")}


@dataclass
class UnitRecord:
    """One row of a table of units, by known column.

    `cells` has no empty one. Text where a number may vary is a profile's name.
    """

    place: str
    cells: dict[str, Cell]
    columns: dict[str, InputColumn]
    number: NumberReader

    def text(self, column: str) -> str:
        return text_of(self.cells.get(column, ""))

    @property
    def profile_names(self) -> dict[str, str]:
        return {column: cell for column in sorted(MAY_VARY) if isinstance(cell := self.cells.get(column), str)}


def records_of(sheet: InputSheet, reader: Reader) -> list[UnitRecord]:
    require_units_in_titles(sheet)
    places, unknown = find_columns(sheet)
    number = NumberReader(sheet, [at for column, at in places.items() if quantity_of(column)], reader.options.decimal)
    columns = {column: InputColumn.titled(sheet.place, sheet.header[at]) for column, at in places.items()}
    records = [
        UnitRecord(f"{sheet.place}: line {line}", _cells(sheet, line, cells, places, number), columns, number)
        for line, cells in sheet.rows
    ]
    records = _without_summaries(records, reader.notes)
    for record in records:
        if "id" not in record.cells:
            raise DmacError(f"{record.place}: id is empty; name the agent on each of its rows, and remove any totals")
        check_id(record.text("id"), record.place)
        if record.cells.keys() == {"id"}:
            raise DmacError(f"{record.place}: this looks like a total or a note, not a unit; remove the row")
    if unknown:
        reader.notes.append(
            f"Left out: the columns {name_some([sheet.written[at] for at in unknown], 30)} of {sheet.place}."
        )
    _switch_off(records, reader.notes)
    return records


def _cells(
    sheet: InputSheet, line: int, cells: list[Cell], places: dict[str, int], number: NumberReader
) -> dict[str, Cell]:
    place = f"{sheet.place}: line {line}"
    titles = [*sheet.written, *[""] * len(cells)]
    stray = any(cell != "" and not titles[at] for at, cell in enumerate(cells) if at > min(places.values()))
    if stray or len(cells) <= max(places.values()):
        raise DmacError(
            f"{place} does not fit the header's {len(sheet.header)} columns; give each column one cell, "
            "quote numbers that hold a comma, and remove notes below the table"
        )
    found: dict[str, Cell] = {}
    for column, at in places.items():
        cell = cells[at]
        is_merged = (line, at) in sheet.grid.merged
        # A demand that is merged over an owner's rows counts once, and so does a label that is merged across a row.
        repeats = column == "demand" or (at and isinstance(cell, str) and cell == cells[at - 1])
        if cell == "" or (is_merged and repeats):
            continue
        if is_merged and column in _OF_ONE_UNIT:
            raise DmacError(f"{place}: {column} is a merged cell, which could be each unit's or their sum; unmerge it")
        if UNDECODED in text_of(cell):
            raise DmacError(
                f"{place}: {column} is not UTF-8; save it so, or name its encoding, as in --encoding cp1252"
            )
        value = number(cell) if quantity_of(column) else None
        found[column] = cell if value is None else value
    return found


def _without_summaries(records: list[UnitRecord], notes: list[str]) -> list[UnitRecord]:
    def labels(record: UnitRecord) -> list[str]:
        return [record.text(column) for column in ("id", "name", "kind")]

    def is_suspect(record: UnitRecord) -> bool:
        return "id" not in record.cells or any(map(may_be_summary_label, labels(record)))

    units = [record for record in records if not is_suspect(record)]
    kept: list[UnitRecord] = []
    recent: list[UnitRecord] = []
    has_demand = any(record.cells.get("demand") for record in units)
    for record in records:
        if is_suspect(record):
            own = [unit for unit in units if unit.text("id") and unit.text("id") in record.text("id")]
            if any(_is_summary(record, group) for group in (units, kept, recent, own)):
                notes.append(f"Left out: {record.place} ({' '.join(labels(record)).strip()}), a summary of other rows.")
                recent = []
                continue
            is_lone_demand = not has_demand and "demand" in record.cells and "c1" not in record.cells
            if is_lone_demand and ("pmax" not in record.cells or _is_summary(record, units, ("pmax",))):
                record.cells = {"id": "demand", "demand": record.cells["demand"]}
                notes.append(f"The system's demand at {record.place} belongs to no owner, so it is the agent 'demand'.")
            elif any(map(is_summary_label, labels(record))):
                raise DmacError(
                    f"{record.place}: this looks like a total, but the other rows do not add up to it; correct them, "
                    "or remove or rename the row"
                )
        kept.append(record)
        recent.append(record)
    return kept


def _is_summary(record: UnitRecord, group: list[UnitRecord], columns: tuple[str, ...] = _ADDS_UP) -> bool:
    """Whether this row is the sum or the mean of the rows of `group`.

    A row with no label must sum up two rows or more, or it could be an owner's second, equal unit.
    """
    checks = []
    for column in columns:
        value = record.cells.get(column)
        others = [unit.cells.get(column, 0.0) for unit in group]
        if isinstance(value, float):
            numbers = [each for each in others if isinstance(each, float)]
            checks.append(len(numbers) < len(others) or sums_up(value, numbers))
    is_labelled = any(may_be_summary_label(record.text(column)) for column in ("id", "name", "kind"))
    return bool(checks) and all(checks) and (is_labelled or (len(group) > 1 and "c1" not in record.cells))


def _switch_off(records: list[UnitRecord], notes: list[str]) -> None:
    """Remove the units and loads that are out of service from their records.

    A unit that is out of service leaves its row's demand behind, unless the row is only a load.
    """
    for column in ("on", "off"):
        off_words = _FLAGS[column == "off"].split()
        on_words = _FLAGS[column == "on"].split()
        flags = ["-".join(record.text(column).casefold().replace("_", " ").split()) for record in records]
        for record, flag in zip(records, flags, strict=True):
            is_unit = bool(record.cells.keys() - {"id", "name", "kind", "demand", "on", "off"})
            is_doubtful = not flag and is_unit and column == "on" and any(flags) and not set(flags) & set(off_words)
            if is_doubtful or flag not in ("", *off_words, *on_words):
                title = record.columns[column].title
                raise DmacError(
                    f"{record.place}: {title!r} says neither yes nor no; write true or false, or leave the column out "
                    f"with --column {title + '='!r}"
                )
            record.cells.pop(column, None)
            if flag in off_words:
                notes.append(
                    f"Left out: the {'unit' if is_unit else 'load'} at {record.place}, which is out of service."
                )
                record.cells = {"id": record.cells["id"], "demand": record.cells.get("demand", 0.0) if is_unit else 0.0}
