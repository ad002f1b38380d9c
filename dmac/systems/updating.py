"""An owner's new data, in place of the old. Its key, ledger, budget and other settings stay."""

import dataclasses
import math
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path

from msgspec.structs import asdict, replace

from dmac.systems.build import write_spec
from dmac.systems.draft import Draft
from dmac.systems.horizon import Forecasts, horizons, read_source, write_profiles
from dmac.systems.importers import ImportOptions
from dmac.systems.importers.service_tables import read_forecasts
from dmac.systems.joining import own_spec
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import check_spec, check_times
from dmac_agent.economics.forecasts import Forecast, labelled, wanted_profiles
from dmac_agent.economics.owner import Owner
from dmac_agent.units import KINDS
from dmac_agent.units.base.unit import Unit
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import keep_copy
from dmac_protocol.layout import AGENT_FILE, PROFILES_FILE
from dmac_protocol.network import Network, same_time
from dmac_protocol.slots import length_of, parse_instant

_FROM_A_TABLE = ("demand", "period_hours", "first_time", *(name for name, kind in KINDS.items() if kind.columns))


def read_units(source: Path, options: ImportOptions, network: Network) -> Draft:
    """Read an owner's table of units for the network's periods. Raises if the table is for other periods."""
    periods = network.periods
    hours = network.period_hours
    profiles = name_some(list(map(str, options.profiles)))
    if options.horizon not in (None, periods):
        raise DmacError(f"--horizon: network.toml plans {periods} periods; give that, or drop the option")
    horizon = periods if network.service else options.horizon
    implied = None if profiles or hours == 1 else hours
    options = dataclasses.replace(
        options, horizon=horizon, period_hours=options.period_hours or implied, begins=network.begins
    )
    draft = read_source(source, options)
    if length_of(draft.hours) != length_of(hours) and draft.times and parse_instant(draft.times[0]) is not None:
        draft = read_source(source, dataclasses.replace(options, period_hours=hours))
    both_have_times = draft.times and network.times
    if not horizon and both_have_times and not same_time(draft.times[0], network.times[0]):
        raise DmacError(
            f"{profiles}: it begins at {draft.times[0]}, and network.toml at {network.times[0]}; match them"
        )
    if length_of(draft.hours) != length_of(hours):
        raise DmacError(
            f"{profiles or source}: a period lasts {draft.hours:g} h here, and {hours:g} h in network.toml; give one "
            "row a period, with its time"
        )
    return draft


def merged(old: AgentSpec, draft: Draft) -> AgentSpec:
    """The old spec with the draft's demand and units.

    What a table cannot say of a unit is kept, where the unit's name and kind are the same.
    """
    new = own_spec(old.id, draft)
    earlier = dict(labelled(old))
    spec = replace(old, **{key: getattr(new, key) for key in _FROM_A_TABLE})
    spec = spec if new.buy is None else replace(spec, buy=new.buy, sell=new.sell)
    if new.bus is not None:  # A MATPOWER case says where everything stands.
        return replace(spec, bus=new.bus, demand_at=new.demand_at)

    def completed(label: str, unit: Unit) -> Unit:
        before = earlier.get(label)
        given = ("name", *(unit.columns.values() or asdict(unit)))
        if before is None or before.kind != unit.kind:
            return unit
        values = {key: getattr(unit, key) for key in given}
        # A zone mostly comes from the profiles, so a table without them says nothing of it.
        return replace(before, **{key: value for key, value in values.items() if key != "timezone" or value})

    return spec.with_units(starmap(completed, labelled(spec)))


def differences(old: AgentSpec, new: AgentSpec) -> Iterator[str]:
    """Lines that name the units that were added or removed, and the values that changed."""
    before = dict(labelled(old))
    after = dict(labelled(new))
    for verb, labels in (("Added", after.keys() - before.keys()), ("Removed", before.keys() - after.keys())):
        if labels:
            yield f"{verb}: {name_some(sorted(labels))}."
    changed = ["demand"] if old.demand != new.demand else []
    for label in after.keys() & before.keys():
        was = asdict(before[label])
        changed += [
            f"{key} of {label}"
            for key, value in asdict(after[label]).items()
            if was.get(key) != value and key != "begins"
        ]
    if changed:
        yield f"Changed: {name_some(sorted(changed), 20)}."


def in_each_horizon(owner: Owner, forecasts: Forecasts, source: Path) -> Iterator[Owner]:
    """Check and yield the owner in each of the horizons that cover its forecasts."""
    for spec in horizons(owner.spec, forecasts, owner.periods, length_of(owner.hours)):
        check_spec(spec, owner.periods, owner.hours, str(source))
        check_times(spec, str(source))
        yield Owner(spec, owner.folder, owner.periods, owner.hours)


def read_profiles(owner: Owner, options: ImportOptions, in_kilowatts: bool) -> tuple[Forecasts, list[str]]:
    """Read new forecasts from tables that are titled as the owner's profiles.csv is, or that `--column` makes so."""
    try:
        paths = [each for each in options.profiles if isinstance(each, Path)]
        return read_forecasts(paths, wanted_profiles(owner.spec), owner.hours, in_kilowatts, options)
    except DmacError as error:
        raise DmacError(f"{error}. For profiles that a table of units names, give that too, with --from") from None


def continued(old: Forecasts, new: Forecasts, since: int, others: bool) -> Forecasts:
    """The new profiles, led in by the old ones from `since`; with `others`, beside the old ones that they lack."""
    if not new:
        return new
    begins = max(each.first for each in new.values())
    lead = max((each.first for each in old.values()), default=0)
    has_lead = max(since, lead) < begins and all(title in old and old[title].end >= begins for title in new)
    kept = {title: each for title, each in old.items() if others and title not in new and lead <= begins < each.end}
    used = [*new.values(), *(old.values() if has_lead or kept else ())]
    if any(each.end <= begins for each in new.values()):
        raise DmacError("--profiles: one file ends before another begins; give the same days")
    step = math.gcd(*(number for each in used for number in (each.step, each.first - begins)))  # Nothing is averaged.
    first = max(since - (since - begins) % step, lead) if has_lead else begins

    def rows(forecast: Forecast, start: int, end: float) -> list[float]:
        return forecast.over(start, step, int(end - start) // step)

    joined = {title: rows(old.get(title, x), first, begins) + rows(x, begins, x.end) for title, x in new.items()}
    joined |= {title: rows(each, first, each.end) for title, each in kept.items()}
    return {title: Forecast(first, step, values) for title, values in joined.items()}


def store(folder: Path, spec: AgentSpec | None, forecasts: Forecasts) -> None:
    """Write the owner's new profiles and any new spec, and keep a copy of the old files.

    Earlier profiles never outlive the units that they were for.
    """
    keep_copy(folder / PROFILES_FILE)
    if forecasts:
        write_profiles(folder, forecasts)
    else:
        (folder / PROFILES_FILE).unlink(missing_ok=True)
    if spec:
        keep_copy(folder / AGENT_FILE)
        write_spec(folder, spec, replacing=True)
