"""The sheets of an xlsx workbook as rows of cells."""

import io
import logging
import re
import warnings
import zipfile
from itertools import product
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from dmac.systems.importers.cells import Cell, CellGrid, Percent, cell_of, tidy
from dmac_protocol.errors import DmacError
from dmac_protocol.size_limits import MAX_FILE_BYTES

_log = logging.getLogger(__name__)


def workbook_grids(path: Path, data: bytes) -> list[CellGrid]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(entry.file_size for entry in archive.infolist()) > 4 * MAX_FILE_BYTES:
            raise DmacError(f"{path}: it unpacks to over {MAX_FILE_BYTES >> 18} MB; shorten it")
        # Programs that write formulas without working them out store 0, and ask Excel to calculate on opening.
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
        with warnings.catch_warnings(action="ignore"):
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved) for saved in (True, False)
            ]
            sheets = zip(*(book.worksheets for book in books), strict=True)
            return [_grid(path, archive, values, formulas, is_stale) for values, formulas in sheets]
    except DmacError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        _log.debug("%s: reading it raised %s", path, type(error).__name__)  # Its text could quote private data.
        raise DmacError(f"{path}: this is not a readable xlsx workbook; save it again, or as CSV") from None


def _grid(path: Path, archive: zipfile.ZipFile, values: Any, formulas: Any, is_stale: bool) -> CellGrid:
    values.reset_dimensions()  # Some writers store a wrong size, which would cut rows off.
    formulas.reset_dimensions()
    place = f"{path}, sheet {values.title!r}"
    pairs = enumerate(zip(values.rows, formulas.rows, strict=True), 1)
    rows = tidy(place, ((line, [_cell(*two, is_stale) for two in zip(*pair, strict=True)]) for line, pair in pairs))
    width = max((len(cells) for _, cells in rows), default=0)
    lines = {line: cells + [""] * (width - len(cells)) for line, cells in rows}
    grid = CellGrid(place, list(lines.items()), name=values.title, is_hidden=values.sheet_state != "visible")
    # openpyxl lists merged ranges only where it also makes an object of every cell in them.
    for found in re.finditer(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', archive.read(values._worksheet_path)):
        left, top, right, bottom = (edge or 0 for edge in range_boundaries(found[1].decode()))
        covered = (line for line in range(top, min(bottom, max(lines, default=0)) + 1) if line in lines)
        for line, column in product(covered, range(left - 1, min(right, width))) if top in lines else ():
            if (line, column) != (top, left - 1):
                lines[line][column] = lines[top][left - 1]
                grid.merged.add((line, column))
    return grid


def _cell(saved: Any, written: Any, is_stale: bool) -> Cell:
    """One cell, from its saved value and what was written in it.

    A formula that was never calculated stays text, and so is refused where a number is due.
    """
    is_blank = saved.value is None or (is_stale and saved.value == 0)
    if written.data_type == "f" and saved.data_type != "str" and is_blank:
        return written.value if isinstance(written.value, str) else "="
    cell = cell_of(saved.value)
    is_percent = isinstance(cell, float) and "%" in re.sub(r'"[^"]*"|\\.', "", saved.number_format or "")
    return Percent(cell) if is_percent else cell
