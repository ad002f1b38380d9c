"""A table of units. Rows with one id are one agent, and their demands add up."""

from collections import defaultdict
from pathlib import Path

from dmac.systems.draft import AgentData, Draft, draft_from
from dmac.systems.importers.columns import known_titles, quantity_of
from dmac.systems.importers.conversion import Converter, Value
from dmac.systems.importers.measures import measure_of
from dmac.systems.importers.options import ImportOptions, Source
from dmac.systems.importers.profiles import Profiles, read_profiles
from dmac.systems.importers.records import UnitRecord, records_of
from dmac.systems.importers.series import Asked
from dmac.systems.importers.sheets import Reader
from dmac.systems.importers.unit_rows import LOAD, kind_of, unit_table
from dmac.systems.importers.values import values_of
from dmac_agent.units import KINDS
from dmac_agent.units.base.unit import series
from dmac_protocol.errors import DmacError, name_some

_SYSTEM_DEMAND = ("demand", "load", "system demand", "system load", "total demand", "total load")


def import_table(source: Source, options: ImportOptions) -> Draft:
    """Read a table of units, with any profiles that it names."""
    reader = Reader(options)
    place = str(source) if isinstance(source, Path) else "the units"
    sheets = reader.sheets(source, "the units", known_titles, "id,c2,c1,c0,pmin,pmax,demand")
    records = [record for sheet in sheets for record in records_of(sheet, reader)]
    owners: defaultdict[str, list[UnitRecord]] = defaultdict(list)
    for record in records:
        owners[record.text("id")].append(record)
    named = {name: _asked(name, record, column) for record in records for column, name in record.profile_names.items()}
    spare = () if any(record.cells.get("demand") for record in records) else _SYSTEM_DEMAND
    profiles = Profiles()
    if options.profiles:
        loads = {name: Asked(name, "") for name in spare} | {
            name: _asked(name, rows[0], "demand") for name, rows in owners.items()
        }
        profiles = read_profiles(reader, loads | named, set(owners))
    periods = profiles.periods
    hours = profiles.hours or options.period_hours
    if periods > 24 and hours is None:
        raise DmacError(
            f"{place}: the profiles have {periods} periods; give their length with --period-hours, or a time column"
        )

    convert = Converter(hours or 1.0)
    unclaimed = profiles.by_name.keys() - named.keys()
    agents = [_agent(name, rows, profiles, convert, name in unclaimed, reader.notes) for name, rows in owners.items()]
    if by_id := sorted(unclaimed & owners.keys()):
        reader.notes.append(f"Demand comes from the profile with the agent's id for {name_some(by_id)}.")
    for name in sorted(unclaimed - owners.keys()):
        values, column = profiles.by_name[name]
        if by_id or len(agents) > len(owners):
            reader.notes.append(f"Left out: the profile {column.title!r}, since other profiles give the demand.")
            continue
        agents.append({"id": name, "demand": convert(values, column, "power", None, column.place)})
        reader.notes.append(f"The profile {column.title!r} belongs to no owner, so it is the agent {name!r}.")
    if not unclaimed and not any("demand" in record.columns for record in records):
        raise DmacError(
            f"{place}: the column 'demand' is missing; add it, empty if there is none, name it with "
            "--column TITLE=demand, or give --profiles with a column called demand"
        )
    given = unclaimed | {record.text("id") for record in records if "demand" in record.cells}
    blank = [name for name in owners if name not in given]
    notes = convert.finish() + reader.finish()
    if blank:
        notes.append(f"No demand is given for {name_some(blank)}, so it is 0.")

    draft = draft_from(agents, place, periods, hours or 1.0, profiles.labels, not options.horizon, options.begins)
    draft.notes += notes
    draft.display = convert.display
    draft.has_own_hours = bool(options.period_hours) or hours not in (None, 1) or convert.depends_on_hours
    return draft


def _asked(name: str, record: UnitRecord, column: str) -> Asked:
    measure = record.columns[column].measure if column in record.columns else measure_of("")
    return Asked(name, "", quantity_of(column) or "power", measure)


def _agent(
    name: str, rows: list[UnitRecord], profiles: Profiles, convert: Converter, by_id: bool, notes: list[str]
) -> AgentData:
    """One agent's data from its rows. With `by_id`, the profile that has its id gives its demand."""
    agent: AgentData = {"id": name}
    demands: list[Value] = []
    for record in rows:
        values = values_of(record, profiles, convert)
        demands.append(values.pop("demand", 0.0))
        kind = kind_of(record, values)
        tariff_keys = values.keys() & {"buy", "sell"} if kind == LOAD else ()  # Its own supplier's tariff.
        for key in tariff_keys:
            value = values.pop(key)
            if agent.setdefault(key, value) != value:
                raise DmacError(f"{record.place}: {key} differs from that of {name}'s other load; give it once")
        if profiles.zone and kind in KINDS and "timezone" in KINDS[kind].columns:
            values.setdefault("timezone", profiles.zone)
        table = unit_table(record, kind, values)
        if kind != LOAD:
            agent.setdefault(kind, []).append(table)
    agent |= {kind: KINDS[kind].joined(tables) for kind, tables in agent.items() if kind in KINDS}
    if by_id:
        _require_a_clear_profile(agent, rows, demands)
        if any(isinstance(each, float) and each for each in demands):
            notes.append(f"Left out: the demand that the table gives {name}, whose profile replaces it.")
        own, column = profiles.by_name[name]
        column = convert.in_the_unit_of(column, rows[0].columns.get("demand", column))
        demands = [
            convert(own, column, "power", None, column.place),
            *(each for each in demands if isinstance(each, list)),
        ]
    periods = min((len(each) for each in demands if isinstance(each, list)), default=0)
    totals = [sum(each) for each in zip(*(series(demand, periods or 1) for demand in demands), strict=False)]
    return agent | {"demand": totals if periods else totals[0]}


def _require_a_clear_profile(agent: AgentData, rows: list[UnitRecord], demands: list[Value]) -> None:
    """Refuse a profile with this agent's id whose meaning is in doubt.

    A profile that is named after an agent is its demand, unless it could be its sun, or only one of its loads.
    """
    name = agent["id"]
    fixed = [row for row, each in zip(rows, demands, strict=True) if isinstance(each, float) and each]
    has_load_row = fixed and len(rows) > 1 and "pmax" not in fixed[0].cells
    if not fixed and any(not isinstance(unit["available"], list) for unit in agent.get("renewable", ())):
        doubt = "its demand or its renewable's output"
    elif len(fixed) > 1 or has_load_row:
        doubt = "its whole demand or one of its loads"
    else:
        return
    raise DmacError(
        f"{rows[0].place}: the profile {name!r} has this agent's id, and could be {doubt}; write {name} in the cell "
        "that it stands for, under demand or pmax"
    )
