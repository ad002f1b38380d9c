"""A member's statement. In each slot the lesser of all imports and all exports is shared, pro rata on each side."""

import csv
import io
import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from dmac_agent.templates import rendered
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import write_durably
from dmac_protocol.schema import FORMAT, read_json, write_json
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.slots import label_of, parse_instant

STATEMENTS_FOLDER = "statements"

Tariff = tuple[float | None, float | None]

_QUANTITIES = dict.fromkeys(("import", "export", "shared_import", "shared_export"), "energy")
_QUANTITIES |= {"price": "price", "earnings": "money", "fees": "money"}


class Row(NamedTuple):
    """One slot, in MWh, $/MWh and $."""

    imported: float
    exported: float
    shared_import: float
    shared_export: float
    price: float
    earnings: float
    fees: float


class Statement(Struct, kw_only=True):
    """In MWh and $. docs/settlement.md has each key."""

    format: int
    id: str
    start: str
    end: str
    slots: int
    imported: float
    exported: float
    shared_import: float
    shared_export: float
    residual_import: float
    residual_export: float
    earnings: float
    payment: float = 0.0
    fees: float
    saving: float | None
    is_correction: bool = False
    warnings: list[str] = []


def row_of(own: tuple[float, float], joint: tuple[float, float], price: float, fee: float) -> Row:
    """Each pair is an import and an export. It is linear in `own` for any totals, so a false one reads no meter."""
    taken, given = (part * (min(joint) / whole) if whole else 0.0 for part, whole in zip(own, joint, strict=True))
    return Row(*own, taken, given, price, price * (given - taken), fee * taken)


def statement_of(name: str, terms: Terms, rows: Sequence[Row], tariffs: Sequence[Tariff]) -> Statement:
    sums = Row(*map(math.fsum, zip(*rows, strict=True)))
    shared = [
        (row, *tariff) for row, tariff in zip(rows, tariffs, strict=True) if row.shared_import or row.shared_export
    ]
    avoided = math.fsum(
        (buy or 0.0) * row.shared_import - (sell or 0.0) * row.shared_export for row, buy, sell in shared
    )
    return Statement(
        format=FORMAT,
        id=name,
        start=label_of(terms.start),
        end=label_of(terms.end),
        slots=terms.slots,
        imported=sums.imported,
        exported=sums.exported,
        shared_import=sums.shared_import,
        shared_export=sums.shared_export,
        residual_import=max(sums.imported - sums.shared_import, 0.0),
        residual_export=max(sums.exported - sums.shared_export, 0.0),
        earnings=sums.earnings,
        fees=round(sums.fees, 2),
        saving=None if any(buy is None for _, buy, _ in shared) else avoided + sums.earnings - sums.fees,
    )


def write_statement(folder: Path, statement: Statement, terms: Terms, rows: Sequence[Row], shown: Display) -> Path:
    """Returns the page's path. The JSON comes last, so it marks a whole statement."""
    table, page, data = (folder / STATEMENTS_FOLDER / f"{terms.name}.{kind}" for kind in ("csv", "html", "json"))
    if others := _overlapping(data, terms):
        statement.warnings.append(f"some of these slots are also on {name_some(others)}; pay each slot only once")
    html = rendered("settlement/statement.html", name=statement.id, statement=statement, terms=terms, shown=shown)
    new = {table: _csv_text(terms, rows, shown).encode(), page: html.encode()}
    if any(path.exists() and path.read_bytes() != content for path, content in new.items()):
        _keep_copies([table, page, data])
    for path, content in new.items():
        write_durably(path, content)
    write_json(data, statement)
    return page


def _csv_text(terms: Terms, rows: Sequence[Row], shown: Display) -> str:
    text, factors = io.StringIO(), list(map(shown.factor, _QUANTITIES.values()))
    writer = csv.writer(text, lineterminator="\n")
    titles = (f"{title.replace('_', ' ')} ({shown.unit(what)})" for title, what in _QUANTITIES.items())
    writer.writerow(["start", "end", *titles])
    for start, row in zip(terms.starts, rows, strict=True):
        values = (f"{factor * value:z.10g}" for factor, value in zip(factors, row, strict=True))
        writer.writerow([label_of(start), label_of(start + terms.length), *values])
    return text.getvalue()


def _keep_copies(paths: list[Path]) -> None:
    """Under the first ending that is free, since an earlier statement may have been paid."""
    endings = (f".old{number}" if number > 1 else ".old" for number in count(1))
    ending = next(each for each in endings if not Path(f"{paths[0]}{each}").exists())
    for path in filter(Path.exists, paths):
        write_durably(Path(f"{path}{ending}"), path.read_bytes())


def _overlapping(own: Path, terms: Terms) -> list[str]:
    """The names of the other statements that share a slot with this one."""
    found = []
    for path in sorted(set(own.parent.glob("*.json")) - {own}):
        with suppress(DmacError):
            other = read_json(path, Statement)
            if (parse_instant(other.start) or 0) < terms.end and terms.start < (parse_instant(other.end) or 0):
                found.append(path.stem)
    return found
