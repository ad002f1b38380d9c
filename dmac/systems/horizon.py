"""Systems for the service: agent files that hold one horizon, and each owner's timestamped profiles."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from msgspec.structs import replace as changed

from dmac.systems.draft import Draft
from dmac.systems.importers import ImportOptions, import_file
from dmac.systems.importers.service_tables import NO_ZONE, read_forecasts
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import check_spec, check_times
from dmac_agent.economics.forecasts import Forecast, profiles_of, quantity_of, wanted_profiles, with_profiles
from dmac_agent.economics.owner import Owner
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import write_durably
from dmac_protocol.layout import PROFILES_FILE
from dmac_protocol.slots import label_of, length_of, now, parse_instant

Forecasts = Mapping[str, Forecast]


def _first_time(labels: Sequence[str]) -> str | None:
    """The first label, if it has a time of day and is not just a number or a name."""
    return labels[0] if labels and ":" in labels[0] else None


def over_horizon(draft: Draft, horizon: int, source: str) -> Draft:
    """Turn a draft into one for the service: specs that hold one horizon, and the whole profiles as forecasts.

    The draft's periods are all the profiles' rows, and its specs need not have been checked.
    """
    first = parse_instant(_first_time(draft.times))
    length = length_of(draft.hours)
    if first is None and draft.periods not in (1, horizon):
        raise DmacError(
            f"{source}: --horizon needs profiles with dates, such as 2026-01-31 13:00+01:00, or else exactly "
            f"{horizon} rows, which then repeat"
        )
    times = list(draft.times) if draft.periods == horizon else []
    moving = replace(draft, specs=[], periods=horizon, times=times, is_service=True)
    if first is not None:
        moving.times = [label_of(first + period * length) for period in range(horizon)]
    for spec in draft.specs:
        lists = {title: x for title, x in profiles_of(spec).items() if isinstance(x, list) and first is not None}
        if forecasts := {title: Forecast(first or 0, length, values) for title, values in lists.items()}:
            moving.forecasts[spec.id] = forecasts
            spec = changed(spec, first_time=moving.times[0])
        elif first is None and _first_time(moving.times):
            spec = changed(spec, first_time=moving.times[0])
        spec = spec.beginning_at(_first_time(moving.times) or label_of(0))
        windows = list(horizons(spec, forecasts, horizon, length))
        for window in windows:
            check_spec(window, horizon, draft.hours, f"{source}: agent {spec.id}")
            check_times(window, f"{source}: agent {spec.id}")
        moving.specs.append(windows[0])
    moving.notes += _notes(draft, moving, first is not None)
    return moving


def _notes(whole: Draft, moving: Draft, is_dated: bool) -> Iterator[str]:
    if is_dated:
        yield f"Profiles: {whole.periods:,} rows to {whole.times[-1]}; each owner has its own part in {PROFILES_FILE}."
        if not any(mark in whole.times[0][10:] for mark in "+-Z"):
            yield f"The time column {NO_ZONE}."
    elif whole.periods > 1:
        yield "The profiles have no dates, so the service repeats them, and reads any clock times as UTC."
    notes = dict.fromkeys(unit.service_note for spec in moving.specs for unit in spec.units())
    yield from (note.format(periods=moving.periods) for note in notes if note)


def horizons(spec: AgentSpec, forecasts: Forecasts, periods: int, length: int) -> Iterator[AgentSpec]:
    """The owner's inputs in horizons that together cover its forecasts."""
    first = min((each.first for each in forecasts.values()), default=0)
    end = max((int(each.end) for each in forecasts.values()), default=1)
    stride = max(periods * length, min((each.step for each in forecasts.values()), default=0))
    for start in range(first, end, stride):
        window = {title: each.around(start).over(start, length, periods) for title, each in forecasts.items()}
        yield with_profiles(spec, window.get).beginning_at(label_of(start)) if forecasts else spec


def stored_forecasts(owner: Owner) -> Forecasts:
    """The forecasts in the owner's profiles.csv; none if there is no such file."""
    path = owner.folder / PROFILES_FILE
    return read_forecasts([path], wanted_profiles(owner.spec), owner.hours)[0] if path.exists() else {}


def later_owners(owners: Sequence[Owner], forecasts: Mapping[str, Forecasts]) -> list[Owner]:
    """Each owner in each of its horizons, for bounds that hold in them all."""
    return [
        replace(owner, spec=spec)
        for owner in owners
        if forecasts.get(owner.spec.id)
        for spec in horizons(owner.spec, forecasts[owner.spec.id], owner.periods, length_of(owner.hours))
    ]


def write_profiles(folder: Path, forecasts: Forecasts) -> None:
    """Write an owner's profiles.csv. All the forecasts must begin alike and have one step."""
    one = max(forecasts.values(), key=lambda each: each.end)
    text = io.StringIO()
    times = [label_of(one.first + row * one.step) for row in range(len(one.values))]
    header = ["time", *(f"{title} ({Display().unit(quantity_of(title))})".removesuffix(" ()") for title in forecasts)]
    rows = zip_longest(times, *(["n/a" if math.isnan(x) else x for x in each.values] for each in forecasts.values()))
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    write_durably(folder / PROFILES_FILE, text.getvalue().encode())


def read_source(source: Path, options: ImportOptions) -> Draft:
    """Import a file; with `--horizon`, as a draft for the service."""
    draft = import_file(source, options)
    if not options.horizon:
        return draft
    files = name_some([str(each) for each in (source, *options.profiles)])
    return over_horizon(draft, options.horizon, files)


def coverage_warnings(forecasts: Forecasts, hours: float) -> list[str]:
    """Warn if the forecasts do not cover the next slot."""
    length = length_of(hours)
    slot = (now() // length + 1) * length
    lacking = [title for title, each in forecasts.items() if not each.around(slot).covers(slot, length)]
    text = f"there is no {name_some(lacking, 3)} for the next slot, {label_of(slot)}, so the agent will stay out of it"
    return [f"{text}; check the profiles' dates and zone"] if lacking else []
