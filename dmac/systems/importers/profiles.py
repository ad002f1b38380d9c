"""The profiles that a table of units names, from one file or several, brought onto the same periods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dmac.systems.importers.conversion import InputColumn
from dmac.systems.importers.measures import plain, split_title
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.series import Asked, Series, columns_of, series_of, tables_in
from dmac.systems.importers.sheets import Reader
from dmac.systems.importers.timeline import TimeKind, Timeline
from dmac.systems.importers.zones import zone_of
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.size_limits import MAX_PERIODS
from dmac_protocol.slots import length_of

_FEWEST_TO_SUM = 6
_QUARTER_HOUR = 900.0
_MOST_ROWS = 10**6


class InputProfile(NamedTuple):
    values: list[float]
    column: InputColumn


@dataclass
class Profiles:
    """The profiles by name, on common periods. With a horizon, a profile may end sooner than the others."""

    by_name: dict[str, InputProfile] = field(default_factory=dict)
    periods: int = 1
    hours: float | None = None
    labels: list[str] = field(default_factory=list)
    zone: str = ""


def read_profiles(reader: Reader, wanted: Mapping[str, Asked], ids: set[str]) -> Profiles:
    """Read those of the `wanted` profiles that the files have. `ids` are the names among them that are agents'."""
    by_plain = {plain(name): name for name in sorted(wanted) if plain(name)}

    def ask(title: str) -> Asked | None:
        bare, unit = split_title(title)
        name = title if title in wanted else bare if bare in wanted else by_plain.get(plain(title))
        is_only_a_name = title in ids or (title in wanted and unit.lower() == "w")
        return None if name is None else wanted[name]._replace(unit="" if is_only_a_name else unit)

    found: dict[str, Series] = {}
    for source in reader.options.profiles:
        columns = []
        for sheet in tables_in(reader, source, ask, f"the profiles ({name_some(sorted(wanted), 4)})"):
            own, unused = columns_of(sheet, ask, reader)
            columns += own
            if titles := name_some([sheet.written[at] for at in unused], 30):
                reader.notes.append(f"Left out: the columns {titles} of {sheet.place}, which no unit names.")
        for each in series_of(columns, reader):
            other = found.setdefault(each.name, each)
            if other is not each:
                where = "" if other.column.place == each.column.place else f", one of them in {other.column.place}"
                raise DmacError(f"{each.column.place}: two columns are called {each.name!r}{where}; keep one")
    return _on_the_same_periods(list(found.values()), reader.options, reader.notes)


def _on_the_same_periods(series: list[Series], options: ImportOptions, notes: list[str]) -> Profiles:
    lead = max((each.timeline for each in series), key=_how_local)
    for each in series:
        _require_comparable_times(each, series[0], options, notes)
    step, origin = _step(series, options, notes)
    first = max(each.span(step, origin)[0] for each in series)
    counts = {each.name: each.periods_from(first, step) for each in series}
    if min(counts.values()) < 1:
        spans = dict.fromkeys(f"{each.column.place} has {each.name} {_from_to(each, lead)}" for each in series)
        raise DmacError(f"the profiles have no period in common: {name_some(list(spans), 3)}; give the same days")
    most = max(counts.values()) if options.horizon else min(counts.values())
    limit = _MOST_ROWS if options.horizon else MAX_PERIODS
    if most > limit:
        raise DmacError(
            f"{series[0].column.place}: {most} periods pass the limit of {limit}; keep one row a period, give longer "
            "ones with --period-hours, or give --horizon"
        )
    values = {each.name: each.over(first, step, min(counts[each.name], most)) for each in series}
    _cut_where_values_end(series, values, options.horizon)
    periods = max(map(len, values.values()))
    for each in series:
        kept = len(values[each.name])
        if each.span(step, origin)[1] > kept:
            edges = (
                f"{lead.label_at(first)} to {lead.label_at(first + kept * step)}" if lead.moments else f"{kept} periods"
            )
            why = each.hole if math.isnan(each.over(first + kept * step, step, 1)[0]) else "another profile is shorter"
            notes.append(f"Left out: all but {edges} of {each.column.place}, since {why}.")
    if not lead.columns:
        _refuse_a_last_total(series[0], list(values.values()))
    labels = [lead.label_at(first + period * step) for period in range(periods)] if lead.labels else []
    is_known = any(each.timeline.hours or each.timeline.uneven for each in series)
    by_name = {each.name: InputProfile(values[each.name], each.column) for each in series}
    zoned_labels = labels if lead.kind is TimeKind.WITH_ZONE else []
    return Profiles(by_name, periods, step / 3600 if is_known else None, labels, lead.region or zone_of(zoned_labels))


def _how_local(timeline: Timeline) -> tuple[bool, bool, int]:
    """A key to pick the timeline that labels the periods, so that labels are in the zone in which people think."""
    return bool(timeline.region), not "".join(timeline.labels[:1]).endswith("+00:00"), len(timeline.labels)


def _from_to(series: Series, lead: Timeline) -> str:
    return f"from {lead.label_at(series.edges[0])} to {lead.label_at(series.edges[-1])}"


def _require_comparable_times(series: Series, other: Series, options: ImportOptions, notes: list[str]) -> None:
    own = series.timeline
    others = other.timeline
    place = series.column.place
    if own.kind != others.kind:
        raise DmacError(
            f"{place} has {own.kind}, and {other.column.place} {others.kind}; give both dates and a zone, which may "
            "stand in the title, as with --column 'time=time (Europe/Vienna)'"
        )
    if not own.moments and (len(own.order), own.labels) != (len(others.order), others.labels):
        raise DmacError(
            f"{place}: its periods differ from those of {other.column.place}; give all their dates and times"
        )
    if doubt := series.doubt_of_ends():
        if options.needs_dates:
            raise DmacError(doubt)
        notes.append(f"Warning: {doubt}. Each is taken as a start.")


def _step(series: list[Series], options: ImportOptions, notes: list[str]) -> tuple[float, float]:
    """The length of a period in seconds, and a time at which one begins."""
    steps = {each.step: each.edges[0] for each in reversed(series) if each.step}
    step = min(steps, default=_QUARTER_HOUR)
    if options.period_hours:
        given = length_of(options.period_hours) / 1000
        step = next((each for each in steps if abs(each / given - 1) <= 1e-3), given)
    elif not steps:
        notes.append("The times are uneven, so the periods are quarter hours; --period-hours sets another length.")
    if others := [each.name for each in series if each.step and each.step != step]:
        notes.append(f"Averaged or repeated to periods of {step / 60:g} min: {name_some(others)}.")
    return step, steps.get(step, 0.0)


def _cut_where_values_end(series: list[Series], values: dict[str, list[float]], horizon: int | None) -> None:
    """Shorten `values` in place to where they end, and refuse a hole before that.

    One run ends with the last row in which a file has any value. In the service each profile has its own end.
    """
    ends = {
        name: max((at + 1 for at, x in enumerate(own) if not math.isnan(x)), default=0) for name, own in values.items()
    }
    files = {each.column.place for each in series}
    end = min(max(ends[each.name] for each in series if each.column.place == file) for file in files)
    for each in series:
        own = values[each.name]
        known = next((at for at, x in enumerate(own) if math.isnan(x)), len(own))
        if known < max(min(horizon, ends[each.name]) if horizon else end, 1):
            raise DmacError(f"{each.hole}; write a number there, or remove the rows from there on")
        del own[known if horizon else end :]


def _refuse_a_last_total(series: Series, profiles: list[list[float]]) -> None:
    if any(
        values[-1] and sum(map(bool, values)) > _FEWEST_TO_SUM and math.isclose(values[-1], math.fsum(values[:-1]))
        for values in profiles
    ):
        raise DmacError(
            f"{series.column.place}: line {series.timeline.lines[-1]} is the sum of those above; remove it, or add a "
            "time column"
        )
