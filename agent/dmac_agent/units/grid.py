"""A connection to the public grid, with a price each way."""

import math
from collections.abc import Collection
from typing import Annotated

from dmac_agent.units.base.offers import Offer, Piece
from dmac_agent.units.base.table import Column, Values, is_like_a_generator
from dmac_agent.units.base.unit import Context, Profile, Sides, Unit, series
from dmac_protocol.schema import doc


class Grid(Unit, frozen=True, kw_only=True):
    buy: Annotated[Profile, doc("Price of what is imported, $/MWh")]
    sell: Annotated[
        Profile, doc("Price of what is exported, $/MWh. Where it is above `buy`, the plan takes `buy` for it")
    ] = 0.0
    import_max: Annotated[Profile, doc("Largest import, MW")]
    export_max: Annotated[Profile, doc("Largest export, MW")] = 0.0

    kind, rating, is_connection = "grid", "import_max", True
    profiles = {"import_max": "power", "export_max": "power", "buy": "price", "sell": "price"}
    may_be_infinite = {"import_max": 1, "export_max": 1}
    words = 4, r"grid|utility|mains|pcc|import|connection"
    columns = {"buy": "buy", "sell": "sell", "import": "import_max", "export": "export_max"}
    own_columns = {
        "buy": Column("price", "buyprice buyingprice importprice", "pricebuy purchaseprice"),
        "sell": Column("price", "sellprice sellingprice exportprice", "pricesell feedin feedintariff"),
        "import": Column("power", "importmax importlimit maximport"),
        "export": Column("power", "exportmax exportlimit maxexport"),
    }

    def _by_period(self, periods: int) -> list[tuple[float, ...]]:
        profiles = self.export_max, self.sell, self.import_max, self.buy
        return list(zip(*(series(each, periods) for each in profiles), strict=True))

    def fault(self, periods: int, hours: float) -> str | None:
        if any(min(out, into) < 0 for out, _, into, _ in self._by_period(periods)):
            return "import_max or export_max is negative; give both as 0 or more"
        is_fixed = isinstance(self.buy, float) and isinstance(self.sell, float)
        if is_fixed and self.warnings(periods):
            return "sell is above buy in every period, so it would pay to do both at once; swap them, or lower sell"
        return None

    def warnings(self, periods: int) -> list[str]:
        is_bent = any(out and sell > buy for out, sell, _, buy in self._by_period(periods))
        return ["sell is above buy at times, so the plan takes buy for it then; the bill has the true prices"] * is_bent

    def limits(self, periods: int) -> Sides:
        return [-out for out in series(self.export_max, periods)], series(self.import_max, periods)

    def variables(self, periods: int) -> int:
        return 2 * periods

    def offer(self, periods: int) -> Offer:
        """From the full export, each MW more forgoes the selling price, and then costs the buying one."""
        sides = [((out, min(sell, buy)), (into, buy)) for out, sell, into, buy in self._by_period(periods)]
        return Offer(self.limits(periods)[0], [[Piece(*side, 0.0) for side in pair if side[0]] for pair in sides])

    def cost(self, x: list[float], context: Context) -> float:
        pairs = zip(x, self._by_period(context.periods), strict=True)
        return context.hours * math.fsum(flow * (buy if flow > 0 else sell) for flow, (_, sell, _, buy) in pairs)

    def unplanned_earnings(self, output: list[float], context: Context) -> float:
        pairs = zip(output, self._by_period(context.periods), strict=True)
        return context.hours * math.fsum(max(-flow, 0) * max(sell - buy, 0) for flow, (_, sell, _, buy) in pairs)

    @classmethod
    def kind_for(cls, values: Values) -> str:
        return "generator" if is_like_a_generator(values) and not values.keys() & cls.columns.keys() else cls.kind

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        for column, usual in (("buy", "c1"), ("import", "pmax")):
            if column not in values and usual in values:
                values[column] = values.pop(usual)
        if "export" not in values and isinstance(values.get("pmin"), float) and values["pmin"] < 0:
            values["export"] = -values.pop("pmin")
        return ("buy", "import", "sell", "export") if values.get("export") or values.get("sell") else ("buy", "import")
