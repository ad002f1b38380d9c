"""A roof or a wind turbine, of whose output any part may be curtailed."""

from typing import Annotated

from dmac_agent.units.base.offers import Offer
from dmac_agent.units.base.table import Values, is_like_a_generator
from dmac_agent.units.base.unit import Context, Profile, Sides, Unit, dot, series
from dmac_agent.units.generator import Generator
from dmac_protocol.schema import doc


class Renewable(Unit, frozen=True, kw_only=True):
    available: Annotated[Profile, doc("What sun or wind offers, MW; any part may be curtailed")]
    c1: Annotated[Profile, doc("Cost of what is used, $/MWh")] = 0.0

    kind = "renewable"
    rating = "available"
    forecast_by_output = "available"
    profiles = {"available": "power", "c1": "price"}
    words = 2, r"renewable|solar|pv|photovoltaics?|wind|onwind|offwind|run of river|ror"
    columns = {"pmax": "available", "c1": "c1"}
    needs = ("pmax",)

    def fault(self, periods: int, hours: float) -> str | None:
        return "available is negative; give 0 or more" if min(series(self.available, periods)) < 0 else None

    def limits(self, periods: int) -> Sides:
        return [0.0] * periods, series(self.available, periods)

    def offer(self, periods: int) -> Offer:
        return Generator(pmax=self.available, c1=self.c1).offer(periods)

    def cost(self, x: list[float], context: Context) -> float:
        return context.hours * dot(series(self.c1, context.periods), x)

    @classmethod
    def kind_for(cls, values: Values) -> str:
        if not is_like_a_generator(values):
            return cls.kind
        values.update({"c1": 0.0, "c2": 0.0} | values)
        return Generator.kind
