"""Which topics give which readings, and a payload as a reading."""

import json
import math
from collections import Counter
from datetime import datetime
from typing import NamedTuple

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.forecasts import labelled, wanted_readings
from dmac_agent.economics.mqtt_settings import MappedReading, Mqtt
from dmac_agent.units.base.slot import Wanted
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.slots import instant_of

_FACTORS: dict[str, dict[str | None, float]] = {
    "power": {"W": 1e-6, "kW": 1e-3, "MW": 1.0},
    "energy": {"Wh": 1e-6, "kWh": 1e-3, "MWh": 1.0},
    "temperature": {"°C": 1.0},
}
_LATEST_UNIX_SECONDS = 1e11


class Source(NamedTuple):
    """One reading that a topic gives. `factor` turns the device's unit into ours."""

    mapped: MappedReading
    wanted: Wanted
    factor: float
    zero_is_unknown: bool = False

    def read(self, payload: bytes) -> tuple[float | None, int | None]:
        """The value, in MW, MWh or °C, and its own time if it has one. Raises ValueError for rubbish."""
        mapped = self.mapped
        text = payload.decode().strip()
        try:
            document = json.loads(text) if mapped.key or mapped.time_key else None
            found = _at(document, mapped.key) if mapped.key else text.strip('"')
            when = _instant(_at(document, mapped.time_key)) if mapped.time_key else None
            word = str(found).casefold()
            value = self.wanted.words[word] if word in self.wanted.words else float(word)
        except (LookupError, TypeError, RecursionError, OverflowError):
            raise ValueError from None
        if not math.isfinite(value):
            raise ValueError
        if self.zero_is_unknown and not value:
            return None, when
        return self.factor * value, when


def _at(document: object, path: str) -> object:
    """The value at a dotted path in a JSON document. A key may itself hold a point."""
    if isinstance(document, dict) and path in document:
        return document[path]
    for key in path.split("."):
        document = document[int(key)] if isinstance(document, list) else document[key]  # type: ignore[index]
    return document


def _instant(stamp: object) -> int:
    """Unix milliseconds, from Unix seconds, Unix milliseconds, or an ISO date with a time zone."""
    if isinstance(stamp, int | float):
        return round(stamp * (1000 if stamp < _LATEST_UNIX_SECONDS else 1))
    moment = datetime.fromisoformat(str(stamp))
    if moment.tzinfo is None:
        raise ValueError
    return instant_of(moment)


def sources_of(settings: Mqtt, spec: AgentSpec, place: str) -> list[Source]:
    """Every source that the settings name. The owner's own mappings replace evcc's."""
    wanted = wanted_readings(spec)
    own = Counter(each.of for each in settings.reading)
    if twice := [title for title, count in own.items() if count > 1]:
        raise DmacError(
            f"{place}.reading: two tables have `of = {twice[0]!r}`, which could mean their sum or the latest; keep "
            "one, and publish any sum on a topic of its own"
        )
    sources = [_source(each, wanted, place) for each in settings.reading]
    if settings.evcc:
        for each in _evcc(settings.evcc.rstrip("/"), spec):
            if each.of not in own:
                is_car_level = each.topic.endswith("vehicleSoc")  # evcc gives 0 for a level that it does not know.
                sources.append(_source(each, wanted, place)._replace(zero_is_unknown=is_car_level))
    return sources


def _source(mapped: MappedReading, titles: dict[str, Wanted], place: str) -> Source:
    wanted = titles.get(mapped.of)
    if wanted is None:
        raise DmacError(f"{place}.reading: `of` is {mapped.of!r}; use one of {name_some(list(titles), 20)}")
    if not is_plain_topic(mapped.topic):
        raise DmacError(f"{place}.reading: the topic for {mapped.of} is empty or has a wildcard; give one topic")
    factors = dict(_FACTORS.get(wanted.quantity, {None: 1.0}))
    if wanted.capacity:
        factors["%"] = wanted.capacity / 100
    if mapped.unit not in factors:
        cure = f"give one of {', '.join(filter(None, factors))}" if None not in factors else "remove it"
        raise DmacError(f"{place}.reading: the unit of {mapped.of} is missing or does not fit; {cure}")
    return Source(mapped, wanted, factors[mapped.unit] * (-1 if mapped.negate else 1))


def is_plain_topic(topic: str) -> bool:
    return 0 < len(topic) < 1000 and topic.isprintable() and not {"+", "#"} & set(topic)


def _evcc(root: str, spec: AgentSpec) -> list[MappedReading]:
    """The mappings for evcc's topics.

    evcc sums its roofs and its batteries, so each is mapped only where there is one. Cars are its loadpoints.
    """

    def labels_of(kind: str) -> list[str]:
        return [label for label, unit in labelled(spec) if unit.kind == kind]

    roofs = labels_of("renewable")
    batteries = labels_of("battery")
    cars = labels_of("car")
    found = [MappedReading(of="demand", topic=f"{root}/site/homePower", unit="W")]
    if len(roofs) == 1:
        found.append(MappedReading(of=f"output of {roofs[0]}", topic=f"{root}/site/pvPower", unit="W"))
    if len(batteries) == 1:
        for path in ("battery/soc", "batterySoc"):  # Older releases have the second.
            found.append(MappedReading(of=f"level of {batteries[0]}", topic=f"{root}/site/{path}", unit="%"))
    for number, car in enumerate(cars, 1):
        found.append(MappedReading(of=f"plugged of {car}", topic=f"{root}/loadpoints/{number}/connected"))
        found.append(MappedReading(of=f"level of {car}", topic=f"{root}/loadpoints/{number}/vehicleSoc", unit="%"))
    return found
