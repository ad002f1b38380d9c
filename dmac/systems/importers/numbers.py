"""Numbers as spreadsheets spell them. One decimal mark holds for a whole file, and it is never guessed."""

import re
from collections.abc import Iterable

from dmac.systems.importers.cells import Cell, Percent
from dmac.systems.importers.sheets import InputSheet
from dmac_protocol.errors import DmacError


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\u202f\u2009]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf|infinity)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, decimal: str) -> float | None:
    text = text.lower().replace("−", "-").replace("∞", "inf")
    if text.endswith("%"):
        number = _read(text[:-1].rstrip(" \u202f"), decimal) if text.count("%") == 1 else None
        return None if number is None else Percent(number / 100)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\w{decimal}+-]", "", text).replace(",", "."))


class NumberReader:
    """Reads cells as numbers, with the decimal mark that is given or that these columns show. None is no number."""

    def __init__(
        self, sheet: InputSheet, columns: Iterable[int], decimal: str | None, by_majority: bool = False
    ) -> None:
        self._decimal = decimal or _decimal_mark(sheet, list(columns), by_majority)

    def __call__(self, cell: Cell) -> float | None:
        return _read(cell, self._decimal) if isinstance(cell, str) else cell

    @staticmethod
    def fault(cell: Cell) -> str:
        """What is wrong with a cell that is no number, and the cure."""
        if str(cell).startswith("="):
            return (
                "is not a number, but a formula that was never calculated; open the file in a spreadsheet and save it"
            )
        return "is not a number; write a plain number, with its unit in the title"


def _decimal_mark(sheet: InputSheet, columns: list[int], by_majority: bool) -> str:
    """The mark that the cells prove. Raises if they leave doubt, or prove both and no majority may decide."""
    proof: dict[str, list[int]] = {}
    doubtful = None
    for line, cells in sheet.rows:
        for cell in (cells[column] for column in columns if column < len(cells)):
            if not isinstance(cell, str) or not ("." in cell or "," in cell):
                continue
            point = _read(cell, ".")
            comma = _read(cell, ",")
            if (point is None) != (comma is None):
                proof.setdefault("." if comma is None else ",", []).append(line)
            elif point != comma and ("," in cell or sheet.grid.delimiter != ","):
                doubtful = doubtful or line
    if len(proof) == 2 and not by_majority:
        raise DmacError(
            f"{sheet.place}: line {proof['.'][0]} has a decimal point and line {proof[','][0]} a decimal comma; use one"
        )
    if doubtful and not proof:
        raise DmacError(
            f"{sheet.place}: line {doubtful}: a number such as 1,234 or 1.234 can be read two ways; "
            "say which mark is the decimal one with --decimal"
        )
    return max(proof, key=lambda mark: len(proof[mark]), default=".")
