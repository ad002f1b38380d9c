"""The parts that the report's views are made of."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmac.studies.reference import Solution
from dmac.studies.report import charts
from dmac_agent.economics.agent_file import Battery, Block, FlexibleLoad, Renewable, Unit, series
from dmac_agent.economics.owner import Owner
from dmac_agent.storage.results import Result

Event = tuple[float, str, str, str]
"""Seconds into the run, what happened, who saw it, and details."""

_MOST_EVENTS = 500


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    svg: str = ""
    wide: bool = False
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def graph(ids: Sequence[str], links: Sequence[Sequence[str]], marked: Sequence[str], meaning: str) -> Section:
    caption = f"{len(ids)} agents and {len(links)} links." + (f" Orange: {meaning}." if marked else "")
    return Section("Who talks to whom", caption, charts.graph(ids, links, marked))


def faults(events: Sequence[Event]) -> Section:
    if not events:
        return Section("Faults", "None was logged.", wide=True)
    shown = sorted(events)[:_MOST_EVENTS]
    return Section(
        "Faults",
        f"{len(events)} in all, each timed by the machine that saw it.",
        charts.timeline([(seconds, kind) for seconds, kind, _, _ in shown]),
        True,
        ("event", "seconds", "agent", "details"),
        [(kind, f"{seconds:.2f}", who, details) for seconds, kind, who, details in shown],
    )


def by_period(title: str, caption: str, curves: charts.Series, unit: str) -> list[Section]:
    """A chart over the periods, or nothing if there is only one, or no curve."""
    periods = max(map(len, curves.values()), default=0)
    return [Section(title, caption, charts.lines(range(1, periods + 1), curves, "period", unit))] if periods > 1 else []


def prices_by_round(results: Sequence[Result], optimum: float | None) -> Section:
    rounds = [sample.round for sample in results[0].trace]
    curves = {result.id: [sample.price[0] for sample in result.trace] for result in results}
    if optimum is not None:
        curves["optimum"] = [optimum] * len(rounds)
    return Section(
        "Agreeing on the price",
        "Each agent's own price for the first period.",
        charts.lines(rounds, curves, "round", "$/MWh", log_x=True),
    )


def _limits(unit: Unit, periods: int) -> tuple[list[float], list[float]]:
    if isinstance(unit, Block):
        return unit.lower, unit.upper
    if isinstance(unit, Battery):
        return [-unit.power] * periods, [unit.power] * periods
    if isinstance(unit, Renewable):
        return [0.0] * periods, series(unit.available, periods)
    lows, highs = series(unit.pmin, periods), series(unit.pmax, periods)
    return ([-x for x in highs], [-x for x in lows]) if isinstance(unit, FlexibleLoad) else (lows, highs)


def dispatch(owners: Sequence[Owner], results: Sequence[Result], reference: Solution | None) -> list[Section]:
    periods, bars = owners[0].periods, []
    supplies: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros(periods))
    levels = {}
    for owner, result in zip(owners, results, strict=True):
        optima = iter(reference.dispatch[result.id].tolist() if reference else ())
        for (kind, label, unit), found in zip(owner.spec.units(), result.units, strict=True):
            name = label if len(owners) == 1 else result.id if len(result.units) == 1 else f"{result.id} {label}"
            values = np.array([found.output, *_limits(unit, periods), [next(optima, 0.0) for _ in found.output]])
            named = (
                [(f"{name} x{n}", row) for n, row in enumerate(values.T, 1)]
                if kind == "block"
                else [(name, values.mean(1))]
            )
            bars += [charts.Bar(text, row[0], row[1], row[2], row[3] if reference else None) for text, row in named]
            supplies[label if len(owners) == 1 else kind.replace("_", " ")] += found.supply
            if found.level:
                levels[name] = found.level
    rows = [
        (bar.label, *("" if x is None else f"{x:z.3f}" for x in (bar.output, bar.optimum, bar.low, bar.high)))
        for bar in bars
    ]
    caption = "Each unit within its limits" + (", as the mean over the periods." if periods > 1 else ".")
    found_sections = [
        Section(
            "Dispatch",
            caption,
            charts.dispatch(bars),
            True,
            ("unit", "output MW", "optimum", "lowest", "highest"),
            rows,
        )
    ]
    if periods > 1:
        curves = {"demand": np.sum([owner.demand for owner in owners], axis=0).tolist()}
        stack = charts.stacked({label: values.tolist() for label, values in supplies.items()}, curves)
        found_sections[:0] = [
            *by_period("Battery levels", "At the end of each period.", levels, "MWh"),
            Section("Supply by period", "Charging and flexible loads lie below the axis.", stack, True),
        ]
    return found_sections
