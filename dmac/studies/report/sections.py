"""The parts that the report's views are made of."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dmac.studies.reference import Solution
from dmac.studies.report import charts
from dmac.studies.schedule import BY_PLANS, Record, Schedule, account_lines
from dmac_agent.economics.owner import Owner
from dmac_agent.storage.results import Result
from dmac_protocol.display import Display
from dmac_protocol.network import Network

Event = tuple[float, str, str, str]
"""Seconds into the run, what happened, who saw it, and details."""

_MOST_EVENTS = 500
MOST_ACCOUNTS = 200


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    svg: str = ""
    wide: bool = False
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    is_text: bool = False


def graph(ids: Sequence[str], links: Sequence[Sequence[str]], marked: Sequence[str], meaning: str) -> Section:
    caption = f"{len(ids)} agents and {len(links)} links." + (f" Orange: {meaning}." if marked else "")
    return Section("Who talks to whom", caption, charts.graph(ids, links, marked))


def faults(events: Sequence[Event]) -> Section:
    if not events:
        return Section("Faults", "None was logged.", wide=True)
    shown = sorted(events)[:_MOST_EVENTS]
    caption = f"{len(events)} in all, each timed by the machine that saw it."
    chart = charts.timeline([(seconds, kind) for seconds, kind, _, _ in shown])
    rows = [(kind, f"{seconds:.2f}", who, details) for seconds, kind, who, details in shown]
    return Section("Faults", caption, chart, True, ("event", "seconds", "agent", "details"), rows)


def by_period(title: str, caption: str, curves: charts.Series, unit: str, times: Sequence[str]) -> list[Section]:
    """A chart over the periods, or nothing if there is only one, or no curve."""
    periods = max(map(len, curves.values()), default=0)
    if periods < 2:
        return []
    return [Section(title, caption, charts.lines(range(1, periods + 1), curves, "period", unit, times=times))]


def in_units(
    title: str, caption: str, curves: charts.Series, quantity: str, shown: Display, times: Sequence[str]
) -> list[Section]:
    scaled = {name: [shown.factor(quantity) * value for value in values] for name, values in curves.items()}
    return by_period(title, caption, scaled, shown.unit(quantity), times)


def prices_by_round(results: Sequence[Result], optimum: float | None, shown: Display) -> Section:
    rounds = [sample.round for sample in results[0].trace]
    curves = {result.id: [shown.factor("price") * sample.price[0] for sample in result.trace] for result in results}
    if optimum is not None:
        curves[charts.OPTIMUM] = [shown.factor("price") * optimum] * len(rounds)
    chart = charts.lines(rounds, curves, "round", shown.unit("price"), log_x=True)
    return Section("Agreeing on the price", "Each agent's own price for the first period.", chart)


def dispatch(
    owners: Sequence[Owner], results: Sequence[Result], reference: Solution | None, shown: Display
) -> list[Section]:
    """The sections on the dispatch.

    One period shows each unit within its limits, and several show the supply and the levels of each.
    """
    demand = np.sum([owner.demand for owner in owners], axis=0)
    if len(demand) == 1:
        return [_within_limits(owners, results, reference, shown)]
    supplies: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(demand)))
    levels, temperatures = (defaultdict[str, dict[str, list[float]]](dict) for _ in range(2))
    rows = []
    for result in results:
        for unit in result.units:
            supply = shown.factor() * np.array(unit.supply)
            name = _name(result, unit.name, len(results))
            supplies[unit.name if len(owners) == 1 else unit.kind.replace("_", " ")] += supply
            energies = (owners[0].hours * (side * supply).clip(0).sum() for side in (1, -1))
            rows.append((name, *(f"{value:z,.3f}" for value in (*energies, supply.min(), supply.max()))))
            if unit.level:
                levels[unit.kind][name] = [shown.factor() * level for level in unit.level]
            if unit.temperature:
                temperatures[unit.kind][name] = unit.temperature
    times = results[0].times or [str(period + 1) for period in range(len(demand))]
    curves = {"demand": (shown.factor() * demand).tolist()}
    stack = charts.stacked(
        {label: values.tolist() for label, values in supplies.items()}, curves, shown.unit(), results[0].times
    )
    header = (
        "unit",
        f"given {shown.unit()}h",
        f"taken {shown.unit()}h",
        f"lowest {shown.unit()}",
        f"highest {shown.unit()}",
    )
    return [
        *_by_kind("Levels", levels, shown.unit("energy"), times),
        *_by_kind("Temperatures", temperatures, "°C", times),
        Section("Supply by period", "Charging, exports and flexible loads lie below the axis.", stack, True),
        Section("Dispatch", "Each unit over all the periods.", "", True, header, rows),
    ]


def _by_kind(what: str, kinds: Mapping[str, charts.Series], unit: str, times: Sequence[str]) -> list[Section]:
    return [
        Section(kind_title(what, kind), "At the end of each period.", charts.over_slots(each, unit, times), True)
        for kind, each in kinds.items()
    ]


def kind_title(what: str, kind: str) -> str:
    return "Storage levels" if kind == "battery" else f"{what}: {kind.replace('_', ' ')}"


def _name(result: Result, label: str, owners: int) -> str:
    if owners == 1:
        return label
    return result.id if len(result.units) == 1 else f"{result.id} {label}"


def _within_limits(
    owners: Sequence[Owner], results: Sequence[Result], reference: Solution | None, shown: Display
) -> Section:
    bars = []
    for owner, result in zip(owners, results, strict=True):
        optima = iter(reference.dispatch[result.id].tolist() if reference else ())
        for unit, found in zip(owner.spec.units(), result.units, strict=True):
            values = np.array([found.output, *unit.limits(1), [next(optima, 0.0) for _ in found.output]])
            if unit.is_meter:  # It may have no limit.
                values[1:3] = values[1:3].clip(-abs(found.output[0]), abs(found.output[0]))
            for number, (output, low, high, best) in enumerate(shown.factor() * values.T, 1):
                name = _name(result, found.name, len(owners)) + ("" if unit.has_periods else f" x{number}")
                bars.append(charts.Bar(name, output, low, high, best if reference else None))
    rows = [
        (bar.label, *("" if x is None else f"{x:z.3f}" for x in (bar.output, bar.optimum, bar.low, bar.high)))
        for bar in bars
    ]
    header = ("unit", f"output {shown.unit()}", "optimum", "lowest", "highest")
    return Section("Dispatch", "Each unit within its limits.", charts.dispatch(bars, shown.unit()), True, header, rows)


def schedule(own: Schedule, account: Record) -> Section:
    return Section("Schedule", " ".join(account_lines(account, own.network)), "", True, *own.text_table())


def accounts(found: Sequence[Record], network: Network) -> Section:
    shown = network.shown
    titles = {
        "net_export_mwh": "net export",
        "earnings": "gains by sharing" if network.has_suppliers else "earns",
        "cost": "cost",
        "bill": "bill",
        "saving": "saves",
    }
    quantities = dict.fromkeys(titles, "money") | {"net_export_mwh": "energy"}

    def cell(account: Record, key: str) -> str:
        return "–" if account[key] is None else f"{shown.factor(quantities[key]) * account[key]:z,.3f}"

    rows = [(account["owner"], *(cell(account, key) for key in titles)) for account in found]
    caption = (
        "An owner saves what its best plan alone would cost, less its bill. Alone, it has its own tariff, or with none "
        f"only its own units. {BY_PLANS}"
    )
    if len(network.agents) > len(found):
        caption += f" The first {len(found)} are shown."
    header = ["owner", *(f"{title} {shown.unit(quantities[key])}" for key, title in titles.items())]
    return Section("Bills", caption, "", True, header, rows)
