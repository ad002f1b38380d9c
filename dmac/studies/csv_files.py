"""Results as CSV files, in which users' text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], same_titles: int) -> None:
    """Write a table. A file is replaced only if its first `same_titles` titles are these, so an input is never lost."""
    earlier = read_bytes(path) if path.is_file() else b""
    if earlier and not earlier.startswith(",".join(header[:same_titles]).encode()):
        raise DmacError(
            f"{path}: this is not an earlier result of this kind, and is never overwritten; choose another name"
        )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([_inert(cell) if isinstance(cell, str) else cell for cell in row])
    path.write_text(text.getvalue(), encoding="utf-8")


def _inert(text: str) -> str:
    """The text in a form that a spreadsheet shows as text, and never runs as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
