"""A forecast from an owner's own readings: the usual value at that time of day, corrected by the latest."""

from collections.abc import Iterable
from statistics import fmean

from msgspec import Struct

from dmac_agent.economics.forecasts import Forecast
from dmac_agent.units.base.slot import Reading
from dmac_protocol.slots import DAY

_DAYS = 7
_HOUR = DAY // 24
_HALF_LIFE = _HOUR
"""Of the latest reading's difference from the usual."""


class History(Struct):
    """Of one reading: the sum and the count of its values in each bin of `step` milliseconds, by the bin's start."""

    step: int
    latest: int = 0
    bins: dict[int, tuple[float, int]] = {}

    def add(self, readings: Iterable[Reading], now: int) -> None:
        """A file is read again in each slot, so a reading counts only if it is new, or fills an empty bin."""
        known, seen, oldest = set(self.bins), min(self.latest, now), now - _DAYS * DAY - _HOUR
        for time, value in readings:
            if (start := time - time % self.step) >= oldest and (time > seen or start not in known):
                total, count = self.bins.get(start, (0.0, 0))
                self.bins[start], self.latest = (total + value, count + 1), max(self.latest, time)
        self.latest = min(self.latest, now)
        self.bins = {start: each for start, each in self.bins.items() if oldest <= start <= now}

    def _at(self, instant: int) -> float | None:
        """A reading holds for an hour at most."""
        start = instant - instant % self.step
        for each in range(start, start - max(_HOUR, self.step), -self.step):
            if found := self.bins.get(each):
                return found[0] / found[1]
        return None

    def _usual(self, instant: int) -> float | None:
        values = [x for day in range(1, _DAYS + 1) if (x := self._at(instant - day * DAY)) is not None]
        return fmean(values) if values else None

    def forecast(self, first: int, length: int, periods: int, most: float | None) -> Forecast | None:
        """`most` is a roof's. With no earlier day to go by, a roof is taken to give nothing, and a load its mean."""
        if not self.bins:
            return None
        last, mean = max(self.bins), fmean(total / count for total, count in self.bins.values())
        unknown = mean if most is None else 0.0
        usual = self._usual(last)
        surprise, values = (self._at(last) or 0.0) - (unknown if usual is None else usual), []
        for start in range(first, first + periods * length, length):
            usual = self._usual(start)
            value = (unknown if usual is None else usual) + surprise * 0.5 ** (max(start - last, 0) / _HALF_LIFE)
            if most is not None:
                value = 0.0 if usual == 0 else min(max(value, 0.0), most)
            values.append(value)
        return Forecast(first, length, values)
