"""A unit that a table states elsewhere than in a title: in a column of its own, or in a remark above or below it."""

import re
from collections.abc import Iterator

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.measures import Measure, measure_of, split_title
from dmac.systems.importers.sheets import InputSheet
from dmac_agent.units.base.table import Quantity
from dmac_protocol.errors import DmacError

_UNIT_TITLES = re.compile(r"(?i).*(?<![a-z])(units?|unit[eé]|uom|einheit|eenheid|unidad|ma(ss|ß)einheit)(?![a-z]).*")
_ALONE = re.compile(r"(?i)[(\[]?(?:\S{1,4} ?/ ?)?[kmg]?(?:wh?|va|varh?)[)\]]?")
_MENTION = re.compile(r"(?<![\w/])(?<!\d )(?:\S{1,4}/)?[kMG]?Wh?\b(?![/)]*(?:m2|m²|\)?:?\s*\d))")


def is_only_a_unit(text: str) -> bool:
    return _ALONE.fullmatch(text) is not None


def unit_columns(sheet: InputSheet, among: list[int]) -> list[int]:
    """The columns whose cells are all units, whatever their title."""
    texts = {at: {text_of(cell) for cell in sheet.column(at)} - {""} for at in among}
    return [at for at, cells in texts.items() if cells and all(map(is_only_a_unit, cells))]


def require_units_in_titles(sheet: InputSheet) -> None:
    """Refuse a unit other than MW that a column or a remark states.

    In a table whose columns are of several quantities, a unit that stands elsewhere could be any one's.
    """
    cure = "put it in their titles, as in `pmax (kW)`, or use --column 'pmax=pmax (kW)'"
    for at in unit_columns(sheet, [at for at, title in enumerate(sheet.header) if title and at not in sheet.settled]):
        if any(measure_of(text_of(cell)).is_other_than_mega and len(text_of(cell)) > 1 for cell in sheet.column(at)):
            raise DmacError(
                f"{sheet.place}: {sheet.written[at]!r} names a unit, but not for which columns; {cure}, and leave it "
                f"out with --column {sheet.written[at] + '='!r}"
            )
    for line, unit, _ in _in_remarks(sheet, ""):
        if measure_of(unit).is_other_than_mega and not any(split_title(each)[1] for each in sheet.header):
            raise DmacError(f"{sheet.place}: line {line} names a unit, but not for which columns; {cure}")


def stated_unit(
    sheet: InputSheet, at: int, free: list[int], quantity: Quantity, notes: list[str]
) -> tuple[Measure, list[int]]:
    """Find the unit of a series whose title names none. Also returns the columns that said it."""

    def fits(text: str) -> bool:
        family = "price" if "/" in text else "temperature" if "°" in text else "power"
        return family == ("power" if quantity == "energy" else quantity)

    titled = [each for each in free if _UNIT_TITLES.fullmatch(sheet.header[each])]
    columns = sorted({*unit_columns(sheet, free), *titled}, key=lambda each: (each != at + 1, each))
    for column in columns:
        units = {text_of(cell) for cell in sheet.column(column)} - {""}
        if units <= {"-"} or not (column == at + 1 or all(map(fits, units))):
            continue
        if not any(measure_of(unit).is_stated for unit in units):
            raise _unit_question(sheet, at, f"{sheet.written[column]!r} names no unit that is known")
        if len({unit.casefold() for unit in units}) > 1 or (len(columns) > 1 and column != at + 1):
            raise _unit_question(sheet, at, f"{sheet.written[column]!r} leaves more than one unit possible")
        return measure_of(units.pop()), [column]
    said = {(line, unit): is_sure for line, unit, is_sure in _in_remarks(sheet, sheet.written[at]) if fits(unit)}
    sure = {unit: line for (line, unit), is_sure in said.items() if is_sure}
    if len(sure) == 1:
        unit, line = sure.popitem()
        notes.append(f"{sheet.written[at]!r} is in {unit.strip('()[]')}, as line {line} of {sheet.place} says.")
        return measure_of(unit), []
    if said:
        raise _unit_question(sheet, at, f"line {next(iter(said))[0]} names a unit, but not for which columns")
    return measure_of(""), []


def _in_remarks(sheet: InputSheet, title: str) -> Iterator[tuple[int, str, bool]]:
    """Each unit with its line, and whether it is surely this column's: in its legend, or alone in a cell."""
    texts = [(line, text_of(cell)) for line, cells in sheet.remarks for cell in cells if cell != ""]
    legends = [
        (line, text) for line, text in texts if re.match(r"[^\s:]+: ", text) and text.split(":")[0] in sheet.written
    ]
    for line, text in legends:
        if text.split(":")[0] == title and measure_of(unit := split_title(text)[1]).is_stated:
            yield line, unit, True
            return
    for line, text in (each for each in texts if each not in legends):
        key, _, value = text.lstrip("# ").rpartition(":")
        if is_only_a_unit(value.strip()) and (not key or _UNIT_TITLES.fullmatch(key)):
            yield line, value.strip(), True
        else:
            yield from ((line, unit, False) for unit in _MENTION.findall(text))


def _unit_question(sheet: InputSheet, at: int, doubt: str) -> DmacError:
    title = sheet.written[at]
    option = f"--column {f'{title}={title} (UNIT)'!r}"
    return DmacError(f"{sheet.place}: {doubt}; put the unit of {title!r} in its title, or give {option}")
