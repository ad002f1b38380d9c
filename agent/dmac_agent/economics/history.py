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
        """Put these readings in their bins, and drop the bins that are too old.

        A file is read again in each slot, so a reading counts only if it is new, or fills an empty bin.
        """
        known = set(self.bins)
        seen = min(self.latest, now)
        oldest = now - _DAYS * DAY - _HOUR
        for time, value in readings:
            start = time - time % self.step
            counts = time > seen or start not in known
            if start >= oldest and counts:
                total, count = self.bins.get(start, (0.0, 0))
                self.bins[start] = (total + value, count + 1)
                self.latest = max(self.latest, time)
        self.latest = min(self.latest, now)
        self.bins = {start: each for start, each in self.bins.items() if oldest <= start <= now}

    def _at(self, instant: int) -> float | None:
        """The mean reading at this time, if there is one. A reading holds for an hour at most."""
        start = instant - instant % self.step
        for each in range(start, start - max(_HOUR, self.step), -self.step):
            if found := self.bins.get(each):
                return found[0] / found[1]
        return None

    def _usual(self, instant: int) -> float | None:
        on_earlier_days = (self._at(instant - day * DAY) for day in range(1, _DAYS + 1))
        values = [value for value in on_earlier_days if value is not None]
        return fmean(values) if values else None

    def forecast(self, first: int, length: int, periods: int, most: float | None) -> Forecast | None:
        """A value for each period, or None if there are no readings.

        `most` is given for a roof, and is the most that it can give. With no earlier day to go by, a roof is taken to
        give nothing, and a load its mean.
        """
        if not self.bins:
            return None
        last = max(self.bins)
        mean = fmean(total / count for total, count in self.bins.values())
        unknown = mean if most is None else 0.0
        usual = self._usual(last)
        surprise = (self._at(last) or 0.0) - (unknown if usual is None else usual)
        values = []
        for start in range(first, first + periods * length, length):
            usual = self._usual(start)
            value = (unknown if usual is None else usual) + surprise * 0.5 ** (max(start - last, 0) / _HALF_LIFE)
            if most is not None:
                value = 0.0 if usual == 0 else min(max(value, 0.0), most)
            values.append(value)
        return Forecast(first, length, values)
