"""CSV and xlsx files as rows of cells."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes, read_text
from dmac_protocol.limits import MAX_AGENTS, MAX_FILE_BYTES

Cell = str | float
Row = tuple[int, list[Cell]]

_MAX_ROWS = 2 * MAX_AGENTS
_MAX_COLUMNS = 20_000
_TITLE_ROWS = 50


@dataclass
class Sheet:
    """The rows under a header, with their line numbers. Empty rows and comments are left out."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def read_sheet(path: Path, encoding: str | None, score: Callable[[list[str]], int], wanted: str) -> Sheet:
    """The table under the row that `score` rates highest, among all sheets or delimiters."""
    best: tuple[int, int, list[Row], str] = (0, 0, [], "")
    for rows, delimiter in _readings(path, encoding):
        for place, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
            points = score([text_of(cell) for cell in cells])
            if points > best[0]:
                best = points, place, rows, delimiter
    points, place, rows, delimiter = best
    if not points:
        raise DmacError(f"{path}: no header row was found; add one that names {wanted}")
    header = rows[place][1]
    body = [row for row in rows[place + 1 :] if row[1] != header and not _is_comment(row[1])]
    if not body:
        raise DmacError(f"{path}: there are no rows under the header; add some")
    return Sheet(path, [text_of(cell) for cell in header], body, delimiter)


def _is_comment(cells: list[Cell]) -> bool:
    return text_of(cells[0]).startswith("#") and not any(re.fullmatch(r"[-+\d.,eE]+", text_of(c)) for c in cells[1:])


def _readings(path: Path, encoding: str | None) -> Iterator[tuple[list[Row], str]]:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DmacError(f"{path}: this is an old or encrypted Excel file; save it as plain xlsx or as CSV")
    if data.startswith(b"PK\x03\x04"):
        yield from ((rows, "") for rows in _workbook(path, data))
        return
    text = read_text(path, encoding).replace("\0", "")
    faults = []
    for delimiter in [mark for mark in ",;\t|" if mark in text[:20_000]] or ",":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            yield _tidy(path, ((reader.line_num, list(cells)) for cells in reader)), delimiter
        except csv.Error as error:
            faults.append(f"{path}: line {reader.line_num}: {error}; check for an unclosed quote")
    if faults:
        raise DmacError(faults[0])


def _tidy(path: Path, rows: Iterator[Row]) -> list[Row]:
    kept = []
    for line, cells in rows:
        if line > _MAX_ROWS or len(cells) > _MAX_COLUMNS:
            raise DmacError(f"{path}: more than {_MAX_ROWS:,} rows or {_MAX_COLUMNS:,} columns; shorten it")
        cells = [_trim(cell) if isinstance(cell, str) else cell for cell in cells]
        if any(cell != "" for cell in cells):
            kept.append((line, cells))
    return kept


def _trim(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text).replace("\xa0", " ")).strip()


def _workbook(path: Path, data: bytes) -> list[list[Row]]:
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * MAX_FILE_BYTES:
            raise DmacError(f"{path}: it unpacks to over {MAX_FILE_BYTES >> 18} MB; shorten it")
        with warnings.catch_warnings(action="ignore"):
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved) for saved in (True, False)
            ]
            sheets = []
            for values, formulas in zip(*(book.worksheets for book in books), strict=True):
                if values.sheet_state == "visible":
                    values.reset_dimensions()  # Some writers store a wrong size, which would cut rows off.
                    formulas.reset_dimensions()
                    pairs = enumerate(zip(values.values, formulas.values, strict=True), 1)
                    sheets.append(_tidy(path, ((line, list(map(_cell, *pair))) for line, pair in pairs)))
    except DmacError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
        raise DmacError(f"{path}: this is not a readable xlsx workbook; save it again, or as CSV") from None
    width = max((len(cells) for rows in sheets for _, cells in rows), default=0)
    return [[(line, cells + [""] * (width - len(cells))) for line, cells in rows] for rows in sheets]


def _cell(value: object, formula: object) -> Cell:
    """A formula that was never calculated stays text, and so is refused where a number is due."""
    if value is None:
        return "" if formula is None else str(formula)
    return float(value) if type(value) in (int, float) else str(value)  # type: ignore[arg-type]
