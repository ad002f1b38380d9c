"""The owner's live page: what to do now, and what is planned."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from pathlib import Path
from typing import NamedTuple

from dmac_agent.economics.forecasts import labelled
from dmac_agent.storage.plans import PLAN_FILE, Plan
from dmac_agent.storage.trades import earnings_by_slot, planned_account, read_trades
from dmac_agent.templates import rendered
from dmac_agent.units.base.slot import PlannedUnit
from dmac_agent.units.base.unit import Unit, series
from dmac_protocol.display import Display
from dmac_protocol.network import Network
from dmac_protocol.schema import read_json
from dmac_protocol.slots import DAY, instant_of, length_of, now, zone_named

_STATUS = {
    "agreed": "This plan is agreed with the community.",
    "carried": "There is no new agreement, so you keep to the last one.",
    "alone": "You are planning alone, and the others do not count on this plan.",
}
_WITH_SUPPLIER = "You are planning alone, on your own tariff. What your meter shows is still shared."
_LATE = 5000
_TICKS = 4


class Card(NamedTuple):
    """One tile of the page."""

    title: str
    action: str
    detail: str = ""
    share: float | None = None
    """How full it is."""


class Strip(NamedTuple):
    """A small chart. `path` is drawn in a box of 100 by 100."""

    title: str
    span: str
    path: str
    kind: str


def render(folder: Path, network: Network, token: str | None) -> str:
    """The page's HTML, from the latest plan in the owner's folder."""
    if not (folder / PLAN_FILE).exists():
        return rendered("devices/page.html", name=folder.name, plan=None, refresh=5)
    plan = read_json(folder / PLAN_FILE, Plan)
    shown = network.shown
    length = length_of(plan.period_hours)
    tables = dict(labelled(plan.inputs))
    zones = (zone_named(getattr(unit, "timezone", None) or "") for unit in tables.values())
    zone = next(filter(None, zones), None)
    periods = min(len(plan.times), max(DAY // length, 1))
    units = [(unit, tables[unit.name]) for unit in plan.units if tables[unit.name].has_periods]

    def clock(periods_on: float) -> str:
        moment = _local(plan.start + round(periods_on * length), zone)
        return f"{moment:%H:%M:%S}" if length < 60_000 else f"{moment:%H:%M}"

    return rendered(
        "devices/page.html",
        name=plan.id,
        plan=plan,
        token=token,
        refresh=max(min(length // 4000, 30), 2),
        status=_WITH_SUPPLIER if plan.status == "alone" and plan.inputs.own_supplier else _STATUS[plan.status],
        is_expired=not plan.fast and now() > plan.start + length + _LATE,
        slot=f"{_local(plan.start, zone):%a %d %b}, {clock(0)} to {clock(1)} {_local(plan.start, zone):%Z}",
        cards=[_card(unit, table, shown) for unit, table in units],
        facts=[*_trade(plan, shown), _today(folder, plan, shown, zone)],
        strips=list(_strips(plan, periods, shown)),
        ticks=[clock(periods * tick / _TICKS) for tick in range(_TICKS + 1)],
        present=[name for name in plan.present if name != plan.id] if plan.status == "agreed" else [],
        absent=[name for name in network.ids if name not in plan.present] if plan.status == "agreed" else [],
    )


def _local(instant: int, zone: tzinfo | None) -> datetime:
    return datetime.fromtimestamp(instant / 1000).astimezone(zone)


def _power(megawatts: float, shown: Display) -> str | None:
    """The size of a power as text, or None if it rounds to nothing."""
    text = shown.text(abs(megawatts), spec=",.2f").replace(" ", "\N{NO-BREAK SPACE}")
    return text if abs(megawatts) * shown.factor() >= 0.005 else None


def _card(planned: PlannedUnit, table: Unit, shown: Display) -> Card:
    """What one unit is to do in this slot, and where that leaves it."""
    output = planned.output[0]
    capacity = table.sizes()[1]
    size = _power(output, shown)
    action = f"{table.verbs[output < 0]} {size}" if size else "Off"
    if table.is_away:
        return Card(planned.name, "Away")
    details = [shown.text(planned.temperature[0], "temperature", ".1f")] if planned.temperature else []
    share = min(max(planned.level[0] / capacity, 0.0), 1.0) if planned.level and capacity else None
    if share is not None:
        details.append(f"{100 * share:.0f} % full")
    detail = f"then {', '.join(details)}" if details else ""
    return Card(planned.name, action, detail, share)


def _trade(plan: Plan, shown: Display) -> Iterator[Card]:
    """The cards for this slot's trade with the community, and for its price."""
    size = _power(plan.net[0], shown)
    if not plan.inputs.own_supplier:  # Such an owner's trade is its meter, which has a card among the units.
        verb = "Give" if plan.net[0] > 0 else "Take"
        yield Card("Trade", f"{verb} {size}" if size else "None", "with the community")
    yield Card("Price", shown.text(plan.price[0], "price", "z,.3f") if plan.price else "None", "in the community")


def _today(folder: Path, plan: Plan, shown: Display, zone: tzinfo | None) -> Card:
    """What the plans since midnight save, or for an owner with no tariff of its own, what they earn or pay."""
    midnight = instant_of(_local(plan.start, zone).replace(hour=0, minute=0, second=0, microsecond=0))
    since_midnight = read_trades(folder, midnight, plan.start + 1).values()
    trades = [trade for trade in since_midnight if trade.fast == plan.fast]
    if account := planned_account(trades, plan.period_hours):
        return Card("Saved today", shown.money(account.saving), "against your best plan alone; by plans, not meters")
    total = math.fsum(earnings_by_slot(trades, plan.period_hours))
    hint = "" if plan.inputs.contract else "for your saving, put your tariff in agent.toml as buy and sell"
    return Card("Earned today" if total > 0 else "Paid today", shown.money(abs(total)), hint)


def _strips(plan: Plan, periods: int, shown: Display) -> Iterator[Strip]:
    def strip(title: str, values: Sequence[float], quantity: str, spec: str) -> Strip:
        values = values[:periods]
        base = min(values) if quantity == "temperature" else 0.0
        low = min(base, *values)
        high = max(base, *values)
        scale = max(high - low, 0.01 / shown.factor(quantity))  # Or a solver's last digits would fill the chart.
        edge, *ys = (f"{96 - 92 * (value - low) / scale:.1f}" for value in (base, *values))
        steps = "".join(f"V{y}H{100 * (at + 1) / len(ys):.2f}" for at, y in enumerate(ys))
        return Strip(title, shown.span(list(values), quantity, spec), f"M0 {edge}{steps}V{edge}", quantity)

    if plan.price:
        yield strip("Price", plan.price, "price", "z,.3f")
    yield strip("Your own use", series(plan.inputs.demand, periods), "power", "z,.1f")
    for unit in plan.units:
        if len(unit.output) != len(plan.times):
            continue
        yield strip(unit.name, unit.output, "power", "z,.1f")
        if unit.temperature:
            yield strip(f"{unit.name}, temperature", unit.temperature, "temperature", "z.1f")
        elif unit.level:
            yield strip(f"{unit.name}, level", unit.level, "energy", "z,.1f")
