"""Flexible loads in a horizon that moves.

A load that owed its energy to each new horizon could put it off for ever. So time is cut into fixed stretches as long
as the horizon, such as UTC days, and it owes its energy to each. A horizon then holds the rest of one stretch and the
beginning of the next, and the load is planned as two.
"""

from dataclasses import dataclass
from itertools import accumulate

from msgspec.structs import replace

from dmac_agent.economics.agent_file import AgentSpec, FlexibleLoad, series
from dmac_agent.economics.forecasts import labelled
from dmac_agent.storage.plans import Plan
from dmac_protocol.slots import length_of


@dataclass(frozen=True)
class Stretches:
    slot: int
    periods: int
    hours: float

    @property
    def rest(self) -> int:
        """The periods that are left of the present stretch."""
        return self.periods - self.slot // length_of(self.hours) % self.periods

    def split(self, spec: AgentSpec, last: Plan | None) -> AgentSpec:
        """Each load for the present stretch, and after them all, each for the next."""
        loads = [(label, unit) for label, unit in labelled(spec) if isinstance(unit, FlexibleLoad)]
        now, later = range(self.rest), range(self.rest, self.periods)
        parts = [self._part(unit, now, self._owed(label, last)) for label, unit in loads]
        return replace(spec, flexible_loads=parts + [self._part(unit, later, None) for _, unit in loads if later])

    def _owed(self, label: str, last: Plan | None) -> float | None:
        planned = last.unit(label) if last and last.period_at(self.slot) <= self.periods - self.rest else None
        return planned.owed[0] if planned and planned.owed else None

    def _part(self, unit: FlexibleLoad, periods: range, owed: float | None) -> FlexibleLoad:
        """Where nothing else is known, these periods owe their share."""
        lows, highs = (
            [value if period in periods else 0.0 for period, value in enumerate(series(limit, self.periods))]
            for limit in (unit.pmin, unit.pmax)
        )
        energy = unit.energy * len(periods) / self.periods if owed is None else owed
        energy = min(max(energy, self.hours * sum(lows)), self.hours * sum(highs))
        return replace(unit, energy=energy, pmin=lows, pmax=highs)

    def owed_after(self, unit: FlexibleLoad, output: list[float]) -> list[float]:
        """In its stretch, at the end of each period."""
        owed: list[float] = []
        for start, part in (
            (-self.hours * sum(output[: self.rest]), output[: self.rest]),
            (unit.energy, output[self.rest :]),
        ):
            owed += list(accumulate((self.hours * power for power in part), initial=start))[1:]
        return [max(each, 0.0) for each in owed]
