"""The rows of cells in a CSV file or a DataFrame, before any header is looked for; and the formats that are refused."""

import csv
import datetime
import io
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dmac.systems.importers.options import Frame
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_text
from dmac_protocol.size_limits import MAX_AGENTS

Cell = str | float
Row = tuple[int, list[Cell]]

MAX_ROWS = 2 * MAX_AGENTS
_MAX_COLUMNS = 20_000
_AS_A_TABLE = "save it as xlsx or CSV"
_BY_MATPOWER = "save it as a MATPOWER case, with generator costs"
_FORMATS = {
    "xlsb": ("a binary Excel file", _AS_A_TABLE),
    "ods numbers": ("a spreadsheet of another kind", _AS_A_TABLE),
    "raw rawx sav": ("a PSS/E case, which has no costs", "convert it with MATPOWER's psse2mpc, and add mpc.gencost"),
    "json": ("JSON", "from pandapower, export it with to_mpc(net, 'case.mat'); from PowerModels, with export_matpower"),
    "nc h5 hdf5": ("NetCDF or HDF5", "from PyPSA, write the generators and the loads as one CSV table of units"),
    "p pkl pickle": ("a pickle, which is never opened", "from pandapower, export it with to_mpc(net, 'case.mat')"),
    "py": ("Python, which is never run", "from PYPOWER, write it with savecase('case.mat', ppc)"),
    "parquet feather": ("a data frame", "write it with to_csv, or hand the DataFrame to System.from_file"),
    "pwb aux epc dgs pfd uct xiidm xml": ("another tool's grid model", _BY_MATPOWER),
    "dss glm": ("a feeder model with no costs", "list its units and loads in a CSV table"),
    "pdf doc docx html htm png jpg": ("a document", "copy its table into a spreadsheet, and " + _AS_A_TABLE),
    "zip gz 7z tar": ("an archive", "unpack it"),
}


class Percent(float):
    """A cell that is shown as a percentage. Its value is the fraction."""


@dataclass
class CellGrid:
    """Rows with their line numbers; empty ones are left out. `place` names it in messages."""

    place: str
    rows: list[Row]
    delimiter: str = ""
    name: str = ""
    is_hidden: bool = False
    merged: set[tuple[int, int]] = field(default_factory=set)
    """The line and column of each cell that only repeats the first of a merged range."""


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def cell_of(value: object) -> Cell:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None or str(value) in ("NaT", "<NA>") else str(value)


def csv_grids(path: Path, encoding: str | None) -> Iterator[CellGrid]:
    """The file as each of its possible delimiters would divide it."""
    text = read_text(path, encoding).replace("\0", "")
    faults = []
    for delimiter in [mark for mark in ",;\t|" if mark in text[:20_000]] or ",":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            yield CellGrid(str(path), tidy(str(path), ((reader.line_num, list(cells)) for cells in reader)), delimiter)
        except csv.Error as error:
            faults.append(f"{path}: line {reader.line_num}: {error}; check for an unclosed quote")
    if faults:
        raise DmacError(faults[0])


def frame_grid(frame: Frame, place: str) -> CellGrid:
    """The cells of a DataFrame. An index counts as a column, unless it only numbers the rows."""
    is_numbering = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    table = (frame if is_numbering else frame.reset_index()).to_dict("split")
    rows = enumerate([table["columns"], *table["data"]], 1)
    return CellGrid(place, tidy(place, ((line, list(map(cell_of, values))) for line, values in rows)), ",")


def tidy(place: str, rows: Iterable[Row]) -> list[Row]:
    """Trim the cells and drop the empty rows. Raises if the table is too large."""
    kept = []
    for line, cells in rows:
        if line > MAX_ROWS or len(cells) > _MAX_COLUMNS:
            raise DmacError(f"{place}: more than {MAX_ROWS:,} rows or {_MAX_COLUMNS:,} columns; shorten it")
        cells = [_trim(cell) if isinstance(cell, str) else cell for cell in cells]
        if any(cell != "" for cell in cells):
            kept.append((line, cells))
    return kept


def _trim(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text).replace("\xa0", " ")).strip()


def refuse_other_formats(path: Path, data: bytes) -> None:
    for suffixes, (kind, cure) in _FORMATS.items():
        if path.suffix.lower()[1:] in suffixes.split():
            raise DmacError(f"{path}: this is {kind}, and is not read; {cure}")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DmacError(f"{path}: this is an old or encrypted Excel file; save it as plain xlsx or as CSV")
