"""An owner's statement: a JSON file with the span's sums, a page that explains them, and a table with each slot."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from msgspec import Struct

from dmac_agent.bills import Tariff
from dmac_agent.settlement.connection import ConnectionBill, Peak
from dmac_agent.settlement.rules import Line
from dmac_agent.settlement.saving import Costs
from dmac_agent.templates import rendered
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import write_durably
from dmac_protocol.network import Settlement
from dmac_protocol.schema import FORMAT, read_json, write_json
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.slots import label_of, parse_instant

STATEMENTS_FOLDER = "statements"

Columns = dict[tuple[str, str], list[float]]
"""Under each column's title and quantity."""


@dataclass
class Sheet:
    """All that a statement is made from. Lists have one entry a slot."""

    name: str
    terms: Terms
    settlement: Settlement | None
    lines: list[Line]
    tariffs: list[Tariff] | None
    warnings: list[str]
    costs: list[Costs] | None = None
    """None where the saving is not known."""
    bill: ConnectionBill | None = None
    """Only the holder of a shared connection has it."""
    joint_bill: float | None = None
    """That connection's bill in all, which every member knows."""
    payment: float = 0.0
    is_correction: bool = False


class Statement(Struct, kw_only=True):
    """A span's sums for one owner, in MWh and $. docs/settlement.md has each key."""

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
    settlement: Settlement | None = None
    supplier_bill: float | None = None
    wear: float | None = None
    bill: float | None = None
    cost_alone: float | None = None
    connection_bill: float | None = None
    remainder: float = 0.0
    peak_charge: float | None = None
    peaks: list[Peak] = []


def statement_of(sheet: Sheet) -> Statement:
    terms = sheet.terms
    sums = {title: math.fsum(values) for (title, _), values in _columns(sheet).items()}
    return Statement(
        format=FORMAT,
        id=sheet.name,
        start=label_of(terms.start),
        end=label_of(terms.end),
        slots=terms.slots,
        imported=sums["import"],
        exported=sums["export"],
        shared_import=sums["shared import"],
        shared_export=sums["shared export"],
        residual_import=max(sums["import"] - sums["shared import"], 0.0),
        residual_export=max(sums["export"] - sums["shared export"], 0.0),
        earnings=sums["earnings"],
        payment=sheet.payment,
        fees=round(sums["fees"], 2),
        saving=sums.get("saving"),
        is_correction=sheet.is_correction,
        warnings=list(sheet.warnings),
        settlement=sheet.settlement,
        supplier_bill=sums.get("supplier bill"),
        wear=sums.get("wear"),
        bill=sums.get("bill"),
        cost_alone=sums.get("cost alone"),
        connection_bill=sheet.joint_bill,
        remainder=sums.get("remainder", 0.0),
        peak_charge=sheet.bill.peak_charge if sheet.bill else None,
        peaks=sheet.bill.peaks if sheet.bill else [],
    )


def _columns(sheet: Sheet) -> Columns:
    """The table's columns: enough for the owner to work out its earnings and its saving again."""
    lines = sheet.lines
    columns = {
        ("import", "energy"): [line.slot.own.imported for line in lines],
        ("export", "energy"): [line.slot.own.exported for line in lines],
        ("shared import", "energy"): [line.shared.imported for line in lines],
        ("shared export", "energy"): [line.shared.exported for line in lines],
        ("price", "price"): [line.slot.price for line in lines],
        ("earnings", "money"): [line.earnings for line in lines],
        ("fees", "money"): [line.fees for line in lines],
        ("community import", "energy"): [line.slot.joint.imported for line in lines],
        ("community export", "energy"): [line.slot.joint.exported for line in lines],
    }
    if sheet.tariffs:
        columns["buy", "price"] = [tariff.buy for tariff in sheet.tariffs]
        columns["sell", "price"] = [tariff.sell for tariff in sheet.tariffs]
    if sheet.settlement == "suppliers":
        columns["fee", "price"] = [sheet.terms.fee] * len(lines)
        columns["kept", "share"] = [line.kept for line in lines]
        columns["covered", "share"] = [line.covered for line in lines]
    if sheet.settlement == "connection" and not sheet.bill:
        columns["remainder", "money"] = [line.remainder for line in lines]
    if sheet.costs:
        columns["supplier bill", "money"] = [each.supplier for each in sheet.costs]
        columns["wear", "money"] = [each.wear for each in sheet.costs]
        columns["bill", "money"] = [each.bill for each in sheet.costs]
        columns["cost alone", "money"] = [each.alone for each in sheet.costs]
        columns["saving", "money"] = [each.saving for each in sheet.costs]
    return columns


def write_statement(folder: Path, sheet: Sheet, shown: Display) -> tuple[Statement, Path]:
    """Write the three files, and return the statement and its page's path.

    The JSON is written last, so it marks a whole statement.
    """
    terms = sheet.terms
    statement = statement_of(sheet)
    table, page, data = (folder / STATEMENTS_FOLDER / f"{terms.name}.{kind}" for kind in ("csv", "html", "json"))
    if others := [name for name, other in _other_statements(folder, terms) if _overlaps(other, terms)]:
        statement.warnings.append(f"some of these slots are also on {name_some(others)}; pay each slot only once")
    html = rendered("settlement/statement.html", name=statement.id, statement=statement, terms=terms, shown=shown)
    new = {table: _csv_text(terms, _columns(sheet), shown).encode(), page: html.encode()}
    if any(path.exists() and path.read_bytes() != content for path, content in new.items()):
        _keep_copies([table, page, data])
    for path, content in new.items():
        write_durably(path, content)
    write_json(data, statement)
    return statement, page


def peaks_on_other_statements(folder: Path, terms: Terms) -> list[Peak]:
    """The peaks that were billed for slots outside this span."""
    return [
        peak for _, other in _other_statements(folder, terms) if not _overlaps(other, terms) for peak in other.peaks
    ]


def _csv_text(terms: Terms, columns: Columns, shown: Display) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    titles = (f"{title} ({shown.unit(quantity)})".removesuffix(" ()") for title, quantity in columns)
    writer.writerow(["start", "end", *titles])
    factors = [shown.factor(quantity) for _, quantity in columns]
    for start, *row in zip(terms.starts, *columns.values(), strict=True):
        values = (f"{factor * value:z.10g}" for factor, value in zip(factors, row, strict=True))
        writer.writerow([label_of(start), label_of(start + terms.length), *values])
    return text.getvalue()


def _keep_copies(paths: Sequence[Path]) -> None:
    """Copy the files under the first ending that is free, since an earlier statement may have been paid."""
    endings = (f".old{number}" if number > 1 else ".old" for number in count(1))
    ending = next(each for each in endings if not Path(f"{paths[0]}{each}").exists())
    for path in filter(Path.exists, paths):
        write_durably(Path(f"{path}{ending}"), path.read_bytes())


def _other_statements(folder: Path, terms: Terms) -> Iterator[tuple[str, Statement]]:
    """The owner's statements for other spans, each with its name. One that is damaged is passed over."""
    for path in sorted((folder / STATEMENTS_FOLDER).glob("*.json")):
        with suppress(DmacError):
            if path.stem != terms.name:
                yield path.stem, read_json(path, Statement)


def _overlaps(other: Statement, terms: Terms) -> bool:
    return (parse_instant(other.start) or 0) < terms.end and terms.start < (parse_instant(other.end) or 0)
