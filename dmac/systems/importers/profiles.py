"""A table of profiles: one row a period, one column a series."""

import math
import re
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

from dmac.systems.importers.cells import text_of
from dmac.systems.importers.conversion import Column
from dmac.systems.importers.measures import measure_of, plain, split_title
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import Source
from dmac.systems.importers.sheets import Reader, Sheet
from dmac.systems.importers.timeline import Timeline, is_time_title, timeline_of
from dmac.systems.importers.total_rows import is_statistic_label, may_be_summary_label
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.size_limits import MAX_PERIODS

_FEWEST_TO_SUM = 6


class Profile(NamedTuple):
    values: list[float]
    column: Column


@dataclass
class Profiles:
    by_name: dict[str, Profile] = field(default_factory=dict)
    timeline: Timeline = field(default_factory=lambda: Timeline([0]))


def read_profiles(reader: Reader, source: Source, names: set[str], ids: set[str]) -> Profiles:
    """The profiles that the table has among `names`, of which `ids` are agents'."""
    by_plain = {plain(name): name for name in sorted(names) if plain(name)}

    def name_of(title: str) -> str | None:
        bare = split_title(title)[0]
        return title if title in names else bare if bare in names else by_plain.get(plain(title))

    def score(cells: list[str]) -> int:
        strays = [cell for cell in cells if cell.replace(".", "").replace(",", "").isdigit() and not name_of(cell)]
        is_data = bool(strays) and not any(map(is_time_title, cells))
        return 0 if is_data else sum(name_of(cell) is not None for cell in cells)

    found = Profiles()
    for sheet in reader.sheets(source, "the profiles", score, f"the profiles ({name_some(sorted(names), 4)})"):
        used = {at: name for at, title in enumerate(sheet.header) if (name := name_of(title))}
        free = [
            at for at in range(len(sheet.header)) if at not in used and (sheet.header[at] or at not in sheet.settled)
        ]
        _drop_summaries(sheet, free, reader.notes)
        if len(sheet.rows) > MAX_PERIODS and not reader.options.horizon:
            raise DmacError(
                f"{sheet.place}: {len(sheet.rows)} periods pass the limit of {MAX_PERIODS}; keep one row a period, "
                "or give --horizon"
            )
        timeline = timeline_of(sheet, free, reader.options.period_hours, reader.options.decimal)
        before = found.timeline
        if found.by_name and (len(timeline.order), timeline.labels) != (len(before.order), before.labels):
            raise DmacError(f"{sheet.place}: its periods differ from the sheet before's; give all the same times")
        found.timeline, number = timeline, NumberReader(sheet, used, reader.options.decimal)
        for at, name in used.items():
            if name in found.by_name:
                raise DmacError(f"{sheet.place}: two columns are called {name!r}; keep one")
            values, title = _values(sheet, at, name, number), sheet.header[at]
            is_only_a_name = title in ids or (title in names and split_title(title)[1].lower() == "w")
            column = Column(sheet.place, title, measure_of("")) if is_only_a_name else Column.titled(sheet.place, title)
            found.by_name[name] = Profile([values[row] for row in timeline.order], column)
        if not timeline.columns:
            _refuse_a_last_total(sheet, [found.by_name[name].values for name in used.values()])
        reader.notes += timeline.notes
        unused = [title for at, title in enumerate(sheet.written) if title and at not in (*used, *timeline.columns)]
        if unused:
            reader.notes.append(f"Left out: the columns {name_some(unused, 30)} of {sheet.place}, which no unit names.")
    return found


def _drop_summaries(sheet: Sheet, free: list[int], notes: list[str]) -> None:
    """Only the first column that is no profile labels a row; `peak` in a later one may be a tariff's name."""
    labels = [text_of(cell) for cell in sheet.column(free[0] if free else 0)]
    marked = [is_statistic_label(label) for label in labels]
    words = [x for x in labels if x[:1].isalpha() and not (is_statistic_label(x) or re.search(r"\d", x))]
    if all(marked) or words:  # The periods have names, so `peak` is one of them.
        marked = [may_be_summary_label(label) and not all(marked) for label in labels]
    summaries = compress(zip(sheet.rows, labels, strict=True), marked)
    notes += [f"Left out: line {line} of {sheet.place} ({label}), a summary." for (line, _), label in summaries]
    sheet.rows = [row for row, is_summary in zip(sheet.rows, marked, strict=True) if not is_summary]


def _values(sheet: Sheet, at: int, name: str, number: NumberReader) -> list[float]:
    values = []
    for (line, cells), cell in zip(sheet.rows, sheet.column(at), strict=True):
        value = None if any(cells[len(sheet.header) :]) else number(cell)
        if value is None or not math.isfinite(value):
            raise DmacError(f"{sheet.place}: line {line}: {name} {number.fault(cell)}, or remove the row")
        values.append(value)
    return values


def _refuse_a_last_total(sheet: Sheet, profiles: list[list[float]]) -> None:
    if len(sheet.rows) > _FEWEST_TO_SUM and any(
        values[-1] and sum(map(bool, values)) > _FEWEST_TO_SUM and math.isclose(values[-1], math.fsum(values[:-1]))
        for values in profiles
    ):
        raise DmacError(
            f"{sheet.place}: line {sheet.rows[-1][0]} is the sum of those above; remove it, or add a time column"
        )
