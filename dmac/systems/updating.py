"""An owner's new data, in place of the old. Its key, ledger, budget and other settings stay."""

from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import asdict, replace

from dmac.systems.build import write_spec
from dmac.systems.draft import Draft
from dmac.systems.horizon import Forecasts, horizons, write_profiles
from dmac.systems.importers.timed import read_timed
from dmac.systems.joining import own_spec
from dmac_agent.economics.agent_file import AgentSpec, Generator, Unit
from dmac_agent.economics.checks import check_spec
from dmac_agent.economics.forecasts import labelled, with_units
from dmac_agent.economics.owner import Owner
from dmac_agent.service.inputs import read_forecasts
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import keep_copy, read_bytes, write_durably
from dmac_protocol.layout import AGENT_FILE, PROFILES_FILE
from dmac_protocol.slots import length_of

_FROM_A_TABLE = (
    "demand",
    "generators",
    "renewables",
    "grids",
    "batteries",
    "flexible_loads",
    "period_hours",
    "first_time",
)


def merged(old: AgentSpec, draft: Draft) -> AgentSpec:
    """The draft's demand and units. What a table cannot say of a unit is kept, where its name and kind are the same."""
    new, earlier = own_spec(old.id, draft), dict(labelled(old))
    spec = replace(old, **{key: getattr(new, key) for key in _FROM_A_TABLE})
    if new.bus is not None:  # A MATPOWER case says where everything stands.
        return replace(spec, bus=new.bus, demand_at=new.demand_at)

    def completed(label: str, unit: Unit) -> Unit:
        before = earlier.get(label)
        keys = ("bus", "emission", "initial") if isinstance(unit, Generator) else ("bus",)
        return replace(unit, **{key: getattr(before, key) for key in keys}) if type(before) is type(unit) else unit

    return with_units(spec, completed)


def differences(old: AgentSpec, new: AgentSpec) -> Iterator[str]:
    before, after = dict(labelled(old)), dict(labelled(new))
    for verb, labels in (("Added", after.keys() - before.keys()), ("Removed", before.keys() - after.keys())):
        if labels:
            yield f"{verb}: {name_some(sorted(labels))}."
    changed = ["demand"] * (old.demand != new.demand)
    for label in after.keys() & before.keys():
        was = asdict(before[label])
        changed += [f"{key} of {label}" for key, value in asdict(after[label]).items() if was.get(key) != value]
    if changed:
        yield f"Changed: {name_some(sorted(changed), 20)}."


def in_each_horizon(owner: Owner, forecasts: Forecasts, source: Path) -> Iterator[Owner]:
    for spec in horizons(owner.spec, forecasts, owner.periods, length_of(owner.hours)):
        check_spec(spec, owner.periods, owner.hours, str(source))
        yield Owner(spec, owner.folder, owner.periods, owner.hours)


def read_profiles(owner: Owner, path: Path) -> tuple[Forecasts, list[str]]:
    """A table that is titled as the owner's profiles.csv is."""
    if path.suffix.lower() == ".xlsx":
        raise DmacError(f"{path}: alone, --profiles takes a CSV file; give the table of units too, with --from")
    try:
        return read_forecasts(path, owner.spec, owner.hours, read_timed)
    except DmacError as error:
        raise DmacError(f"{error}. For profiles that a table of units names, give that too, with --from") from None


def store_profiles(folder: Path, path: Path) -> None:
    data = read_bytes(path)
    keep_copy(folder / PROFILES_FILE)
    write_durably(folder / PROFILES_FILE, data)


def store(folder: Path, spec: AgentSpec, forecasts: Forecasts) -> None:
    """Earlier profiles never outlive the units that they were for."""
    for name in (AGENT_FILE, PROFILES_FILE):
        keep_copy(folder / name)
    write_profiles(folder, forecasts) if forecasts else (folder / PROFILES_FILE).unlink(missing_ok=True)
    write_spec(folder, spec, replacing=True)
