"""An electric car: a store that is there only at times, comes with some level, and must leave with more."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

from msgspec.structs import replace

from dmac_agent.units.base.slot import Earlier, Slot, Wanted
from dmac_agent.units.base.store import Efficiency, Store, StoreUnit, flow_prices
from dmac_agent.units.base.table import Column, Values
from dmac_agent.units.base.unit import Context, Sides, UnitOutput
from dmac_protocol.schema import NonNegative, doc
from dmac_protocol.slots import DAY, UNKNOWN_ZONE, instant_of, label_of, length_of, zone_named

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

_NEVER = 2**53
"""A time, in ms, that is later than any other."""
_PLUGGED = dict.fromkeys(("true", "on", "yes", "plugged", "connected", "charging"), 1.0)
_PLUGGED |= dict.fromkeys(("false", "off", "no", "unplugged", "disconnected"), 0.0)
_COLUMNS = {
    "target": Column("energy", "targetlevel targetsoc soctarget departuresoc", "", "energy"),
    "arrives": Column("time", "arrival arrivaltime arrive", "plugin"),
    "leaves": Column("time", "departure departuretime departs leave", "plugout"),
    "timezone": Column("text", "tz"),
}


class Stay(NamedTuple):
    arrives: str
    leaves: str
    start: NonNegative | None = None
    target: NonNegative | None = None


class Visit(NamedTuple):
    """A stay in periods, which may begin before the horizon and end after it."""

    first: int
    end: int
    start: float
    target: float
    due: int
    """The period for which it was expected. Before that, its owner may want it at any time."""


class Car(StoreUnit, frozen=True, kw_only=True):
    charge: Annotated[NonNegative, doc("Largest rate of charge, MW")]
    discharge: Annotated[NonNegative, doc("Largest rate at which it feeds back, MW")] = 0.0
    energy: Annotated[NonNegative, doc("Capacity, MWh")]
    efficiency: Annotated[Efficiency, doc("One way: applies on charge and on discharge")] = 1.0
    start: Annotated[NonNegative, doc("The level with which it comes, MWh")] = 0.0
    target: Annotated[NonNegative | None, doc("The least with which it leaves, MWh; if unset, `energy`")] = None
    min_level: Annotated[
        NonNegative, doc("It does not feed back below this, nor in a stay that it begins below, MWh")
    ] = 0.0
    wear: Annotated[NonNegative, doc("Cost of each MWh fed back, $/MWh")] = 0.0
    arrives: Annotated[str | None, doc("A clock time such as `18:00`, which repeats daily")] = None
    leaves: Annotated[str | None, doc("The same")] = None
    stays: Annotated[
        list[Stay], doc("In place of those two: [arrives, leaves] with dates, each perhaps with its start and target")
    ] = []
    timezone: Annotated[
        str | None,
        doc("Of its times, as `Europe/Vienna` or `+01:00`; if unset, the network's offset, and in the service UTC"),
    ] = None
    now: Annotated[NonNegative | None, doc("Its level, if it is plugged in when the first period begins, MWh")] = None
    begins: Annotated[str | None, doc("When the first period begins; the agent sets it")] = None
    away_until: Annotated[int | None, doc("It is not there before this time, in ms; the service sets it")] = None
    overdue: Annotated[bool | None, doc("It should have left, and still lacks its target; the service sets it")] = None

    kind = "car"
    rating = "charge"
    state = ("now", "begins", "away_until", "overdue")
    service_note = (
        "A car's times are in UTC unless it has a timezone. Only a region, as Europe/Vienna, has summer time."
    )
    verbs = "Feed back", "Charge"
    tells = "when it comes and goes"
    shortfall = "cannot reach its target before it leaves"
    words = 6, r"cars?|b?ev|phev|vehicle|wallbox|v2[gh]"
    columns = {key: key for key in ("charge", "discharge", "energy", "efficiency", "start", "min_level", *_COLUMNS)}
    columns |= {"c1": "wear", "stays": "stays"}
    needs = ("charge", "energy", "start", "arrives", "leaves")
    own_columns = _COLUMNS

    def fault(self, periods: int, hours: float) -> str | None:
        levels: dict[str, list[float | None]] = {
            "start": [self.start, *(each.start for each in self.stays)],
            "min_level": [self.min_level],
        }
        levels |= {"target": [self.target, *(each.target for each in self.stays)], "now": [self.now]}
        for key, values in levels.items():
            if any(value is not None and value > self.energy for value in values):
                return f"{key} is above energy; give it within the capacity, in the same unit"
        if self.timezone is not None and zone_named(self.timezone) is None:
            return UNKNOWN_ZONE
        return self._fault_of_stays() if self.stays else self._fault_of_clock_times()

    def _fault_of_clock_times(self) -> str | None:
        arrives = _clock(self.arrives)
        leaves = _clock(self.leaves)
        if arrives is None or leaves is None:
            key = "arrives" if arrives is None else "leaves"
            return f"{key} is no clock time; write it as 18:00, or give both times with their dates"
        return None if (leaves - arrives).seconds else "it leaves when it arrives; correct arrives or leaves"

    def _fault_of_stays(self) -> str | None:
        if self.arrives or self.leaves:
            return "it has both clock times and dated stays; keep one kind"
        try:
            spans = sorted((self._instant(each.arrives), self._instant(each.leaves)) for each in self.stays)
        except ValueError:
            return "arrives or leaves of a stay is no date and time; write both as 2026-01-31 18:00"
        if any(leaves <= arrives for arrives, leaves in spans):
            return "it leaves before it arrives; correct arrives or leaves"
        is_overlapping = any(later[0] < earlier[1] for earlier, later in pairwise(spans))
        return "two stays overlap; correct arrives or leaves, or give each car its own name" if is_overlapping else None

    def beginning_at(self, label: str | None) -> Self:
        return replace(self, begins=label)

    @property
    def _zone(self) -> tzinfo:
        offset = re.search(r"\d([-+]\d\d:\d\d)$", self.begins or "")
        return zone_named(self.timezone or (offset[1] if offset else "UTC")) or UTC

    def _instant(self, label: str) -> int:
        moment = datetime.fromisoformat(label if ":" in label else "")
        return instant_of(moment.replace(tzinfo=moment.tzinfo or self._zone))

    @property
    def _first_instant(self) -> int:
        is_clock = _clock(self.begins) is not None and not self.stays
        return self._instant(f"2000-01-03T{self.begins}" if is_clock else self.begins or "")

    def fault_of_times(self) -> str | None:
        with suppress(ValueError):
            self.visits(1, 1.0)
            return None
        what = "dates" if self.stays else "clock times"
        return f"arrives and leaves need periods with {what}; give the profiles a time column"

    def _scheduled(self, since: int, until: int) -> Iterator[tuple[int, int, float, float]]:
        """The stays that end after `since`, in order: all that begin before `until`, and the next."""
        arrives = _clock(self.arrives)
        leaves = _clock(self.leaves)
        stays = self.stays
        if arrives is not None and leaves is not None:
            today = datetime.combine(datetime.fromtimestamp(since / 1000, self._zone), time())
            days = (today + timedelta(days=day) + arrives for day in range(-2, (until - since) // DAY + 3))
            stays = [Stay(day.isoformat(), (day + (leaves - arrives) % timedelta(days=1)).isoformat()) for day in days]
        usual = self.energy if self.target is None else self.target
        for first, last, each in sorted((self._instant(x.arrives), self._instant(x.leaves), x) for x in stays):
            if last > since:
                yield (
                    first,
                    last,
                    self.start if each.start is None else each.start,
                    usual if each.target is None else each.target,
                )

    def visits(self, periods: int, hours: float) -> list[Visit]:
        """Its stays within the horizon. It is there in the periods that begin in [arrives, leaves)."""
        begins = self._first_instant
        length = length_of(hours)
        found = []
        for arrives, leaves, start, target in self._scheduled(begins, begins + periods * length):
            due = math.ceil((max(arrives, self.away_until or 0) - begins) / length)
            end = math.ceil((leaves - begins) / length)
            first = max(due, 0)
            if first < end:
                found.append(Visit(first, end, start, target, due))
        if self.now is not None:
            unknown = Visit(0, periods, 0.0, self.energy if self.target is None else self.target, periods)
            current = found[0] if found else unknown
            found[:1] = [current._replace(first=0, start=self.now)]
            if self.overdue and self.charge:  # It may go at any time, so it charges at full power.
                needed = math.floor((found[0].target - self.now) / (hours * self.charge * self.efficiency))
                found[0] = found[0]._replace(end=min(max(needed, 1), found[0].end), due=periods)
        return [each for each in found if each.first < periods]

    def warnings(self, periods: int, hours: float) -> list[str]:
        found = super().warnings(periods, hours)
        begins = self._first_instant
        length = length_of(hours)
        for arrives, leaves, *_ in self._scheduled(begins, begins + periods * length):
            part = (leaves - begins) % length
            if part and leaves < begins + periods * length:
                if arrives > leaves - part:
                    found.append("a stay holds no period's start, so it is left out; use shorter periods")
                else:
                    found.append("it leaves within a period, which counts whole; set leaves to that period's start")
        return list(dict.fromkeys(found))

    @property
    def first_level(self) -> float:
        return self.now or 0.0

    def limits(self, periods: int) -> Sides:
        return [-self.charge] * periods, [self.discharge] * periods

    def firm_supply(self, periods: int, hours: float) -> Sides:
        return [0.0] * periods, [0.0] * periods

    @property
    def hidden_price(self) -> float:
        return self.wear

    def store(self, periods: int, hours: float) -> Store:
        """The car as a `Store`.

        While it is away, its level counts as 0. Of a stay that runs past the horizon, its share by time is due.
        """
        into, out, floors, ceilings, keep, added = ([0.0] * periods for _ in range(6))
        for visit in self.visits(periods, hours):
            last = min(visit.end, periods) - 1
            # A floor that holds only once it is passed would not be convex.
            discharge = self.discharge if visit.start >= self.min_level else 0.0
            for period in range(visit.first, last + 1):
                into[period] = self.charge
                out[period] = discharge if period >= visit.due else 0.0
                floors[period] = min(self.min_level, visit.start)
                ceilings[period] = self.energy
                keep[period] = 1.0
            keep[visit.first] = 0.0
            added[visit.first] = visit.start
            share = (last + 1 - visit.first) / (visit.end - visit.first)
            floors[last] = max(floors[last], visit.start + share * (visit.target - visit.start))
        gains = [self.efficiency] * periods
        return Store(hours, 0.0, into, out, gains, self.efficiency, floors, ceilings, keep, added)

    def matrices(self, context: Context) -> "UnitMatrices":
        """The car's matrices. Each later hour seems a token price dearer, so on a tie it charges early."""
        store = self.reachable(context.periods, context.hours)
        out, into = flow_prices(store, 0.0, context)
        hourly = max(context.loss_price, context.tie_break) / 2
        delays = [hourly * context.hours * period for period in range(context.periods)]
        out_prices = [self.wear + out - delay for delay in delays]
        in_prices = [into + delay for delay in delays]
        return store.matrices(out_prices, in_prices, context.shortfall_price)

    def describe(self, label: str, x: list[float], context: Context) -> UnitOutput:
        net, level, wasteful = self.flows(x, context)
        cost = context.hours * self.wear * sum(x[: context.periods])
        return UnitOutput(label, self.kind, net, net, cost, level, wasteful)

    def on_arrival(self, periods: int, hours: float) -> list[float]:
        power = [0.0] * periods
        for visit in self.visits(periods, hours):
            last = min(visit.end, periods)
            share = (last - visit.first) / (visit.end - visit.first)
            owed = share * max(visit.target - visit.start, 0.0) / self.efficiency / hours
            for period in range(visit.first, last):
                power[period] = min(self.charge, owed)
                owed -= power[period]
        return power

    @property
    def is_away(self) -> bool:
        return self.now is None

    def readings(self) -> dict[str, Wanted]:
        plugged = Wanted("number", None, (0.0, 1.0), _PLUGGED)
        return super().readings() | {"level": Wanted.level(self.energy), "plugged": plugged}

    def started(self, slot: Slot) -> Self:
        """The car as the slot begins.

        Whether it is plugged in holds until the next such reading. With none, it keeps to its times.
        """
        car = replace(self.without_state(), begins=label_of(slot.start))
        last = slot.last
        if self.timezone is None and not (self.stays and datetime.fromisoformat(self.stays[0].arrives).tzinfo):
            slot.warnings.append(f"{slot.label}: it has no timezone, so its times are read as UTC; give it one")
        no_stay = _NEVER, _NEVER, self.start, 0.0
        arrives, leaves, start, target = next(car._scheduled(slot.start, slot.start), no_stay)
        plugged = slot.readings.get(f"plugged of {slot.label}")
        before = last.unit if last else None
        was_there = isinstance(before, Car) and before.now is not None
        is_same_stay = bool(last and last.start >= arrives)
        is_there = plugged.value if plugged else arrives <= slot.start
        if not is_there:
            has_left = is_same_stay and (was_there or getattr(before, "away_until", None) == leaves)
            late = leaves if has_left else slot.start + length_of(slot.hours)
            return replace(car, away_until=late if arrives <= slot.start else None)

        follows_last_slot = last and last.period_at(slot.start) <= 1
        is_still_plugged = was_there and plugged and follows_last_slot
        continues_stay = (was_there and is_same_stay) or is_still_plugged
        level = None if last else self.now
        if last and continues_stay:
            level = self.planned_level(last, slot.start)
        if reading := slot.reading("level", arrives):
            level = reading.value + self.planned_rise(slot, reading.time)
        now = min(max(start if level is None else level, 0.0), self.energy)

        has_stayed = is_still_plugged and arrives > slot.start
        was_due = False
        if last:
            _, last_leaves, *_ = next(car._scheduled(last.start, last.start), (0, _NEVER))
            was_due = getattr(before, "overdue", None) or last_leaves <= slot.start
        return replace(car, now=now, overdue=bool(has_stayed and was_due and now < target - 1e-6 * self.energy))

    def moved_by(self, energy: float, slot: Slot) -> Self:
        """The same car with so much more in it, but only within a stay.

        What it was given before a trip does not bear on what it comes back with.
        """
        if self.now is None or slot.last is None or slot.last.period_at(slot.start) > 1:
            return self
        return replace(self, now=min(max(self.now + energy, 0.0), self.energy))

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        stays = []
        for is_there, group in groupby(plans, lambda plan: plan.unit.now is not None):
            if is_there:
                stay = list(group)
                start = stay[0].unit.now
                gained = math.fsum(map(self.rise_in, stay))
                ends = label_of(stay[0].start), label_of(stay[-1].start + length_of(stay[-1].hours))
                stays.append(Stay(*ends, start, min(max(start + gained, 0.0), self.energy)))
        return replace(self.without_state(), begins=label_of(plans[0].start), arrives=None, leaves=None, stays=stays)

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        if "charge" not in values and "pmax" in values:
            values["charge"] = values.pop("pmax")
        return cls.needs

    @classmethod
    def joined(cls, tables: list[Values]) -> list[Values]:
        """A row with dates is one stay, and rows that are alike but for that are one car."""
        cars: list[Values] = []
        for table in tables:
            if _clock(table["arrives"]) is not None:
                cars.append(table)
                continue
            stay = [*(table.pop(key) for key in ("arrives", "leaves", "start")), table.pop("target", table["energy"])]
            same = next((car for car in cars if car == table | {"stays": car.get("stays")}), None)
            if same is None:
                same = table | {"stays": []}
                cars.append(same)
            same["stays"].append(stay)
        return cars


def _clock(text: str | None) -> timedelta | None:
    """The time since midnight of a text such as `18:00`; None for any other text."""
    found = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(?::([0-5]\d))?", text or "")
    return timedelta(hours=int(found[1]), minutes=int(found[2]), seconds=int(found[3] or 0)) if found else None
