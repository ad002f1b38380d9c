"""A member's metered.csv: what it imported and exported in each slot of a span."""

import math
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median

from dmac.systems.importers.conversion import Converter
from dmac.systems.importers.measures import plain, split_title
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.series import Asked, Series
from dmac.systems.importers.service_tables import dated_series, notes_of, without_options
from dmac.systems.importers.sheets import Reader
from dmac_agent.settlement.records import Metered
from dmac_protocol.errors import DmacError
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.slots import label_of

_SIDES = {
    "import": r"(grid|energy|active)?(import(ed)?|consumption|usage|(netz)?bezug|offtake|afname|fromgrid)",
    "export": r"(grid|energy|active)?(export(ed)?|feedin|(netz)?einspeisung|injection|injectie|togrid)",
}


def read_meter(path: Path, terms: Terms) -> Metered:
    """Read the energy imported and exported in each slot of the settlement's span."""
    try:
        return _metered(path, terms)
    except DmacError as error:
        message = without_options(str(error))
        names_an_option = " --" in message
        if names_an_option:
            message += ". `dmac settle` has no such option, so change the file itself"
        raise DmacError(message) from None


def _metered(path: Path, terms: Terms) -> Metered:
    if not path.exists():
        raise DmacError(f"{path}: no such file; write it with the columns start,end,import (kWh),export (kWh)")
    reader = Reader(ImportOptions(horizon=1, allows_gaps=True))
    found: dict[str, list[float]] = {}
    for each in dated_series(path, _ask, list(_SIDES), reader):
        if each.name in found:
            raise DmacError(f"{path}: two columns give the {each.name}; add them up in one")
        if doubt := each.doubt_of_ends():
            raise DmacError(doubt)
        found[each.name] = _energies(each, terms, reader.notes)
    reader.notes += [f"{path.name} has no {side}, so that is 0" for side in _SIDES if side not in found]
    imports, exports = (found.get(side, [0.0] * terms.slots) for side in _SIDES)
    return Metered(imports, exports, notes_of(reader))


def _ask(title: str) -> Asked | None:
    for side, words in _SIDES.items():
        if re.fullmatch(f"{words}(energy|counter|register)?", plain(title)):
            return Asked(side, split_title(title)[1])
    return None


def _energies(series: Series, terms: Terms, notes: list[str]) -> list[float]:
    """The MWh of each slot. Raises at a gap, a negative value or a missing unit."""
    column = series.column
    first = terms.start / 1000
    length = terms.length / 1000
    if not column.measure.is_stated:
        raise DmacError(f"{column.place}: {column.title!r} names no unit; put it in its title, as in `import (kWh)`")
    if len(series.timeline.order) == 1:
        own = series.timeline.first_length or length
        series.step = length if length - 60 <= own < length else own  # An end may be written as the last minute.
        first_edge = series.timeline.start_of(0, series.step)
        series.edges = [first_edge, first_edge + series.step]
        column = replace(column, hours=series.step / 3600)
    values = series.over(first, length, terms.slots)
    if (gap := _first_gap(series, values, first, length)) is not None:
        raise DmacError(f"{column.place}: there is no {series.name} for {label_of(round(1000 * gap))}; fill the gap")
    for (start, end), value in zip(pairwise(series.edges), series.values, strict=False):
        if value < 0 and end > first and start < terms.end / 1000:
            when = label_of(round(1000 * start))
            raise DmacError(f"{column.place}: the {series.name} of {when} is negative; give 0 or more")
    if series.step and series.step > length:
        notes.append(f"each {series.name} is for more than a slot, so it is spread evenly")
    powers = Converter(length / 3600)(values, column, "power", None, column.place)
    assert isinstance(powers, list)
    return [power * length / 3600 for power in powers]


def _first_gap(series: Series, values: list[float], first: float, length: float) -> float | None:
    """When the first gap in the span begins, in seconds; None if there is none.

    For a plan, a counter's missing readings are spread evenly. For money they are not, and count as a gap.
    """
    starts = [first + slot * length for slot in range(len(values))]
    gaps = [start for start, value in zip(starts, values, strict=True) if math.isnan(value)]
    if series.span(length, first)[0] > first:  # The series begins too late.
        gaps += starts[:1]
    gaps += starts[max(series.periods_from(first, length), 0) :]
    if series.is_of_instants and (steps := [b - a for a, b in pairwise(series.edges)]):
        longest = max(1.5 * median(steps), length)
        end = first + len(values) * length
        gaps += [max(a, first) for a, b in pairwise(series.edges) if b - a > longest and b > first and a < end]
    return min(gaps, default=None)
