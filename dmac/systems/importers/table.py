"""A table of units. Rows with one id are one agent, and their demands add up."""

from pathlib import Path
from typing import Any

from dmac.systems.draft import AgentData, Draft, draft_from
from dmac.systems.importers.columns import find_columns, known_titles, plain
from dmac.systems.importers.numbers import NumberReader
from dmac.systems.importers.options import ImportOptions
from dmac.systems.importers.profiles import read_profiles
from dmac.systems.importers.sheets import Sheet, read_sheet, text_of
from dmac_agent.economics.agent_file import series
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import UNDECODED
from dmac_protocol.layout import check_id

_TEXT = ("id", "name", "kind")
_MAY_VARY = ("demand", "c1", "pmin", "pmax")
_SAME = {column: column for column in ("c2", "c1", "c0", "pmin", "pmax", "a", "ramp")}

# Each kind's table in the agent file, the key for each column, and the columns that it needs.
_RENEWABLE = ("renewable", {"pmax": "available", "c1": "c1"}, ("pmax",))
_KINDS: dict[str, tuple[str, dict[str, str], tuple[str, ...]]] = {
    "generator": ("generator", _SAME, ("c1", "pmax")),
    "solar": _RENEWABLE,
    "wind": _RENEWABLE,
    "renewable": _RENEWABLE,
    "battery": (
        "battery",
        {"pmax": "power", "c1": "wear", **{key: key for key in ("energy", "efficiency", "start", "end")}},
        ("pmax", "energy"),
    ),
    "flexible": ("flexible_load", {key: key for key in ("energy", "pmin", "pmax", "c2")}, ("pmax", "energy")),
    "load": ("", {}, ()),
}

Record = dict[str, Any]


def import_table(path: Path, options: ImportOptions) -> Draft:
    sheet = read_sheet(path, options.encoding, known_titles, "id,c2,c1,c0,pmin,pmax,demand")
    places, ignored = find_columns(sheet)
    number = NumberReader(sheet, [place for column, place in places.items() if column not in _TEXT], options.decimal)
    records = [(line, _record(sheet, line, cells, places, number)) for line, cells in sheet.rows]

    named = {record[key] for _, record in records for key in _MAY_VARY if isinstance(record.get(key), str)}
    profiles: dict[str, list[float]] = {}
    if options.profiles:
        names = named | {record["id"] for _, record in records}
        profiles, unused = read_profiles(options.profiles, names, options.encoding, options.decimal)
        ignored += unused
    periods = max(map(len, profiles.values()), default=1)
    if periods > 24 and options.period_hours is None:
        raise DmacError(f"{options.profiles}: there are {periods} periods; give their length with --period-hours")

    with_demand = {record["id"] for _, record in records if "demand" in record} | profiles.keys()
    agents: dict[str, AgentData] = {}
    for line, record in records:
        place = f"{path}: line {line}"
        for key in _MAY_VARY:
            if isinstance(record.get(key), str):
                if record[key] not in profiles:
                    raise DmacError(
                        f"{place}: {key} is not a number, nor a column of --profiles; "
                        "write a plain number (not a formula), or give that profile"
                    )
                record[key] = profiles[record[key]]
        agent = agents.setdefault(record["id"], {"id": record["id"], "demand": 0.0})
        agent["demand"] = _added(agent["demand"], record.pop("demand", 0.0), periods)
        _add_unit(agent, record, place, has_c2="c2" in places)
    by_id = sorted(profiles.keys() & agents.keys() - named)
    for name in by_id:
        agents[name]["demand"] = profiles[name]

    draft = draft_from(list(agents.values()), str(path), periods, options.period_hours or 1.0)
    if by_id:
        draft.notes.append(f"Demand comes from the profile with the agent's id for {name_some(by_id)}.")
    if blank := [name for name in agents if name not in with_demand]:
        draft.notes.append(f"No demand is given for {name_some(blank)}, so it is 0.")
    if ignored:
        draft.notes.append(f"Columns that were not used: {name_some(ignored)}.")
    return draft


def _added(first: float | list[float], second: float | list[float], periods: int) -> float | list[float]:
    if isinstance(first, list) or isinstance(second, list):
        return [a + b for a, b in zip(series(first, periods), series(second, periods), strict=True)]
    return first + second


def _record(sheet: Sheet, line: int, cells: list[Any], places: dict[str, int], number: NumberReader) -> Record:
    place = f"{sheet.path}: line {line}"
    titles = [*sheet.header, *[""] * len(cells)]
    stray = any(cell != "" and not titles[at] for at, cell in enumerate(cells) if at > min(places.values()))
    if stray or len(cells) <= max(places.values()):
        raise DmacError(
            f"{place} does not fit the header's {len(sheet.header)} columns; give each column one cell, "
            "quote numbers that hold a comma, and remove notes below the table"
        )
    record: Record = {}
    for column, at in places.items():
        if cells[at] == "":
            continue
        value = text_of(cells[at]) if column in _TEXT else number(cells[at])
        if UNDECODED in text_of(cells[at]):
            raise DmacError(
                f"{place}: {column} is not UTF-8; save it so, or name its encoding, as in --encoding cp1252"
            )
        if value is None and column not in _MAY_VARY:
            raise DmacError(f"{place}: {column} is not a number; write a plain number, with no unit")
        record[column] = cells[at] if value is None else value
    if "id" not in record:
        raise DmacError(f"{place}: id is empty; name the agent on each of its rows, and remove any totals")
    check_id(record["id"], place)
    if plain(record["id"]) in ("total", "totals", "sum", "grandtotal", "subtotal") or record.keys() == {"id"}:
        raise DmacError(f"{place}: this looks like a total or a note, not a unit; remove the row")
    return record


def _add_unit(agent: AgentData, record: Record, place: str, has_c2: bool) -> None:
    values = {column: value for column, value in record.items() if column not in _TEXT}
    kind = plain(record.get("kind", "generator" if values.keys() - {"a"} else "load"))
    if kind not in _KINDS:
        raise DmacError(f"{place}: kind {record['kind']!r} is unknown; use one of {', '.join(_KINDS)}")
    table, keys, needed = _KINDS[kind]
    if kind == "generator" and values.get("pmax") == 0:
        values.setdefault("c1", 0.0)
    elif kind == "generator" and has_c2:
        needed = ("c2", *needed)  # A forgotten c2 would silently make the cost linear.
    for column in needed:
        if column not in values:
            raise DmacError(f"{place}: {column} is empty, and a {kind} needs it; give a number")
    for column in sorted(values.keys() - keys.keys()):
        if values[column] != (1 if column == "a" else 0):
            raise DmacError(f"{place}: {column} does not apply to a {kind}; leave it empty")
    if table:
        unit = {key: values[column] for column, key in keys.items() if column in values}
        agent.setdefault(table, []).append({"name": record.get("name", ""), **unit})
