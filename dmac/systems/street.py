"""Made-up homes with roofs, batteries, cars and heat pumps: behind one grid connection, or with own suppliers."""

import math
import random
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from dmac.systems.draft import AgentData, Draft, draft_from
from dmac_agent.units.base.unit import Profile, series
from dmac_agent.units.grid import Grid
from dmac_agent.units.supplier import Supplier
from dmac_protocol.display import Display

HOMES = 12

_ZONE = "Europe/Vienna"
_FIRST = datetime(2026, 3, 24, 11, tzinfo=UTC)
"""Noon on a Tuesday, in a week that is sunny, still cold, and has a change of the clocks."""
_KILO = 1e-3
_OWN_TARIFF = {"buy": 360.0, "sell": 70.0}
_MARKUP = 170.0
"""What a tariff adds to the market's price, per MWh."""
_FEE = 60.0

Shape = Callable[[float, int], float]
"""From the hour on the clock, and the day."""


def street(homes: int, rng: random.Random, hours: float = 1.0, first: datetime = _FIRST, days: float = 7) -> Draft:
    """Homes behind one grid connection, which the agent `mains` holds."""
    periods = round(24 * days / hours)
    times = [(first + timedelta(hours=hours * period)).astimezone(ZoneInfo(_ZONE)) for period in range(periods)]
    weather = {day: (rng.uniform(0.3, 1.0), rng.uniform(-3, 3)) for day in dict.fromkeys(x.toordinal() for x in times)}

    def profile(shape: Shape, scale: float = 1.0) -> list[float]:
        return [float(f"{scale * shape(x.hour + x.minute / 60, x.toordinal()):.4g}") for x in times]

    def sun(hour: float, day: int) -> float:
        return weather[day][0] * math.pow(max(math.sin(math.pi * (hour - 6.5) / 12), 0.0), 1.5)

    def outdoor(hour: float, day: int) -> float:
        return 2 + weather[day][1] + 9 * _bump(hour, 15, 5)

    def tariff(hour: float, day: int) -> float:
        peaks = 60 * _bump(hour, 8, 2) + 150 * _bump(hour, 19, 2.5) - 50 * _bump(hour, 3, 3)
        return 240 + peaks - 70 * sun(hour, day) + rng.gauss(0, 4)

    cold = {"outdoor": profile(outdoor), "cop": profile(lambda hour, day: 2.9 + 0.08 * outdoor(hour, day))}
    agents = [_home(number, rng, profile, sun, cold) for number in range(homes)]
    agents = [home | _OWN_TARIFF for home in agents]
    room = 12 * _KILO * homes
    mains = {"buy": profile(tariff), "sell": 70.0, "import_max": room, "export_max": room, "peak": 4400.0}
    agents.append({"id": "mains", "demand": 0.0, "grid": [{"name": "connection", "timezone": _ZONE, **mains}]})
    labels = [each.isoformat(timespec="seconds" if each.second else "minutes") for each in times]
    draft = draft_from(agents, "the example", periods, hours, labels)
    draft.display = Display("kW", "kWh", "EUR")
    draft.has_own_hours = True
    draft.settlement = "connection"
    return draft


def neighbours(homes: int, rng: random.Random, hours: float = 1.0) -> Draft:
    """The street's homes, each with a supplier of its own: at a fixed price, with a night rate, or at the market's."""
    draft = street(homes, rng, hours)
    *specs, mains = draft.specs
    market = [price - _MARKUP for price in series(mains.units_of(Grid)[0].buy, draft.periods)]
    is_night = [datetime.fromisoformat(label).hour < 6 for label in draft.times]
    for number, spec in enumerate(specs):
        fixed = float(rng.randint(260, 340))
        feed_in = float(rng.randint(40, 80))
        tariffs: list[tuple[Profile, Profile]] = [
            (fixed, feed_in),
            ([200.0 if night else fixed + 30 for night in is_night], feed_in),
            ([round(price + _MARKUP, 1) for price in market], [round(price - 10, 1) for price in market]),
        ]
        buy, sell = rng.choice(tariffs)
        supplier = Supplier(name="meter", buy=buy, sell=sell)
        specs[number] = replace(spec, buy=None, sell=None).with_units([*spec.units(), supplier])
    draft.specs = specs
    return draft.settling("suppliers", _FEE)


def _bump(hour: float, centre: float, width: float) -> float:
    return math.exp(-((((hour - centre + 12) % 24 - 12) / width) ** 2))


def _home(
    number: int,
    rng: random.Random,
    profile: Callable[[Shape, float], list[float]],
    sun: Shape,
    cold: dict[str, list[float]],
) -> AgentData:
    def size(low: float, high: float) -> float:
        return round(rng.uniform(low, high) * _KILO, 4)

    def use(hour: float, _day: int) -> float:
        return (0.25 + 0.5 * _bump(hour, 7, 1.2) + _bump(hour, supper, 2)) * rng.uniform(0.7, 1.3)

    supper = rng.uniform(18, 20)
    home: AgentData = {"id": f"home{number + 1:02}", "demand": profile(use, size(0.7, 1.4))}
    if number % 2 == 0:
        home["renewable"] = [{"name": "roof", "available": profile(sun, size(5, 10))}]
    if number % 4 == 0:
        store = {"charge": size(2.5, 3.5), "discharge": size(4, 5), "energy": size(8, 12), "start": 4 * _KILO}
        home["battery"] = [{"name": "battery", "efficiency": 0.95, **store}]
    if number % 3 != 2:
        car = {"name": "car", "charge": 11 * _KILO, "energy": 0.06, "start": size(25, 38), "target": 0.048}
        car |= {"arrives": f"{rng.randint(16, 20)}:00", "leaves": f"0{rng.randint(6, 8)}:00", "timezone": _ZONE}
        feeds_back = {"discharge": 7 * _KILO, "min_level": 0.02, "wear": 30.0} if number % 6 == 1 else {}
        home["car"] = [car | feeds_back | {"efficiency": 0.92}]
    if number % 3 == 1:
        heat = profile(lambda hour, _: 0.3 + 1.5 * _bump(hour, 6.5, 1.2) + _bump(hour, 20, 1.5), size(0.9, 1.4))
        tank = {"energy": size(10, 14), "start": 6 * _KILO, "loss": 0.01, "empty_temperature": 40.0}
        home["heat_pump"] = [{"name": "hot water", "pmax": 2 * _KILO, "cop": cold["cop"], "heat": heat, **tank}]
        home["heat_pump"][0]["full_temperature"] = 60.0
    if number % 3 == 2:
        band = {"comfort_min": profile(lambda hour, _: 20.0 if 6 <= hour < 22 else 18.0, 1.0), "comfort_max": 22.5}
        walls = {"heat_capacity": size(6, 12), "heat_loss": size(1.2, 2.2) / 10, "temperature": 20.5}
        home["house"] = [{"name": "heating", "pmax": 3 * _KILO, **cold, **band, **walls}]
    return home
