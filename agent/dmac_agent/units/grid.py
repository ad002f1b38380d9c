"""A connection to the public grid, with a price each way, and perhaps one on its highest import."""

import math
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from itertools import groupby
from typing import TYPE_CHECKING, Annotated, Self

from msgspec.structs import replace

from dmac_agent.bills import Energy, Tariff, peak_rises
from dmac_agent.units.base.offers import Offer, Piece
from dmac_agent.units.base.slot import Earlier, Slot, Wanted
from dmac_agent.units.base.table import Column, Values, is_like_a_generator
from dmac_agent.units.base.unit import Context, Profile, Sides, Unit, series
from dmac_protocol.schema import NonNegative, doc
from dmac_protocol.slots import UNKNOWN_ZONE, length_of, zone_named

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices


class Grid(Unit, frozen=True, kw_only=True):
    buy: Annotated[Profile, doc("Price of what is imported, $/MWh")]
    sell: Annotated[
        Profile, doc("Price of what is exported, $/MWh. Where it is above `buy`, the plan takes `buy` for it")
    ] = 0.0
    import_max: Annotated[Profile, doc("Largest import, MW")]
    export_max: Annotated[Profile, doc("Largest export, MW")] = 0.0
    peak: Annotated[NonNegative, doc("Price of the highest import, $/MW: of a run, or in the service of a month")] = 0.0
    highest: Annotated[NonNegative | None, doc("The import that is already paid for, as the month's so far, MW")] = None
    timezone: Annotated[str | None, doc("In which its months begin, as `Europe/Vienna`; if unset, UTC")] = None
    months: Annotated[list[int] | None, doc("How many periods fall in each month; the service sets it")] = None

    kind = "grid"
    rating = "import_max"
    is_connection = True
    state = ("highest", "months")
    profiles = {"import_max": "power", "export_max": "power", "buy": "price", "sell": "price"}
    may_be_infinite = {"import_max": 1, "export_max": 1}
    verbs = "Import", "Export"
    words = 4, r"grid|utility|mains|pcc|import|connection"
    columns = {"buy": "buy", "sell": "sell", "import": "import_max", "export": "export_max"}
    columns |= {"peak": "peak", "timezone": "timezone"}
    own_columns = {
        "buy": Column("price", "buyprice buyingprice importprice", "pricebuy purchaseprice"),
        "sell": Column("price", "sellprice sellingprice exportprice", "pricesell feedin feedintariff"),
        "import": Column("power", "importmax importlimit maximport"),
        "export": Column("power", "exportmax exportlimit maxexport"),
        "peak": Column("peak price", "peakprice peakcharge demandcharge capacitycharge", "leistungspreis"),
    }

    def _by_period(self, periods: int) -> list[tuple[float, ...]]:
        """For each period: the export limit, the selling price, the import limit and the buying price."""
        profiles = self.export_max, self.sell, self.import_max, self.buy
        return list(zip(*(series(each, periods) for each in profiles), strict=True))

    def fault(self, periods: int, hours: float) -> str | None:
        if any(min(out, into) < 0 for out, _, into, _ in self._by_period(periods)):
            return "import_max or export_max is negative; give both as 0 or more"
        if self.timezone is not None and zone_named(self.timezone) is None:
            return UNKNOWN_ZONE
        if self.months and (sum(self.months) != periods or min(self.months) < 1):
            return "months does not add up to the periods; remove it"
        is_fixed = isinstance(self.buy, float) and isinstance(self.sell, float)
        if is_fixed and self._ever_sells_above_buy(periods):
            return "sell is above buy in every period, so it would pay to do both at once; swap them, or lower sell"
        return None

    def _ever_sells_above_buy(self, periods: int) -> bool:
        return any(out and sell > buy for out, sell, _, buy in self._by_period(periods))

    def warnings(self, periods: int, hours: float) -> list[str]:
        if self._ever_sells_above_buy(periods):
            return ["sell is above buy at times, so the plan takes buy for it then; the bill has the true prices"]
        return []

    def limits(self, periods: int) -> Sides:
        return [-out for out in series(self.export_max, periods)], series(self.import_max, periods)

    def variables(self, periods: int) -> int:
        return 2 * periods

    def offer(self, periods: int) -> Offer:
        """Its marginal costs.

        From the full export, each MW more forgoes the selling price, and then costs the buying one.
        """
        pieces = []
        for out, sell, into, buy in self._by_period(periods):
            sides = Piece(out, min(sell, buy), 0.0), Piece(into, buy, 0.0)
            pieces.append([side for side in sides if side.width])
        return Offer(self.limits(periods)[0], pieces)

    @property
    def links_periods(self) -> bool:
        return bool(self.peak)

    def billed(self, periods: int) -> list[tuple[range, float]]:
        """The periods that share a peak, and the import that is already paid for in them."""
        found = []
        first = 0
        for count in self.months or [periods]:
            found.append((range(first, min(first + count, periods)), 0.0 if first else self.highest or 0.0))
            first += count
        return [each for each in found if each[0]]

    def matrices(self, context: Context) -> "UnitMatrices":
        """Its matrices. Each month has one more variable: how far its peak rises above what is paid for."""
        import numpy as np
        from scipy import sparse

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal

        part = super().matrices(context)
        months = self.billed(context.periods)
        if not self.peak:
            return part
        limits = series(self.import_max, context.periods)
        counts = [len(periods) for periods, _ in months]
        width = np.append(part.width, [max(max(limits[x.start : x.stop]) - paid, 0.0) for x, paid in months])
        within = Matrix(np.repeat(np.eye(len(months)), counts, axis=0))
        flow = Matrix(sparse.hstack([part.pick, 0 * within]))
        room = np.repeat([x for _, x in months], counts) - part.base
        rows = Limits(Matrix(sparse.hstack([part.pick, -within])), np.full(len(room), -np.inf), room)
        linear = np.append(part.linear, [self.peak / context.hours] * len(months))
        flow.eliminate_zeros()
        return UnitMatrices(width, diagonal(0 * width), linear, flow, part.origin, part.base, flow, [rows])

    def cost(self, x: list[float], context: Context) -> float:
        pairs = zip(x, self._by_period(context.periods), strict=True)
        rises = (max(x[periods.start : periods.stop]) - paid for periods, paid in self.billed(context.periods))
        energy = context.hours * math.fsum(flow * (buy if flow > 0 else sell) for flow, (_, sell, _, buy) in pairs)
        return energy + self.peak * math.fsum(max(rise, 0.0) for rise in rises)

    def tariffs(self, periods: int) -> list[Tariff]:
        return list(map(Tariff, series(self.buy, periods), series(self.sell, periods)))

    def cost_by_period(self, imports: list[float], hours: float) -> list[float]:
        """Its cost, with each part of a peak charge in the period that brings it about."""
        billed = self.billed(len(imports))
        months = [month for month, (periods, _) in enumerate(billed) for _ in periods]
        rises = peak_rises(imports, months, {month: paid for month, (_, paid) in enumerate(billed)})
        return [
            tariff.cost_of(Energy.of_net(-hours * power)) + self.peak * rise
            for tariff, power, rise in zip(self.tariffs(len(imports)), imports, rises, strict=True)
        ]

    def readings(self) -> dict[str, Wanted]:
        most = 2 * max(series(self.import_max, 1))
        return super().readings() | ({"peak": Wanted("power", None, (0.0, most))} if self.peak else {})

    def after_importing(self, first_import: float, periods: int) -> Self:
        """The connection for the later periods alone, once the first period's import has come about."""
        imports, exports = ([0.0, *series(limit, periods)[1:]] for limit in (self.import_max, self.export_max))
        return replace(self, import_max=imports, export_max=exports, highest=max(self.highest or 0.0, first_import))

    def month_of(self, instant: int) -> tuple[int, int]:
        """The year and the month, on its own clock."""
        moment = datetime.fromtimestamp(instant / 1000, zone_named(self.timezone or "UTC") or UTC)
        return moment.year, moment.month

    def _months(self, starts: Sequence[int]) -> list[int]:
        return [len(list(group)) for _, group in groupby(map(self.month_of, starts))]

    def started(self, slot: Slot) -> Self:
        """The connection as the slot begins.

        The month's peak is the highest of its plans, or what the meter last said of it.
        """
        if not self.peak:
            return self
        last = slot.last
        month = self.month_of(slot.start)
        length = length_of(slot.hours)
        highest = 0.0 if last else self.highest or 0.0
        if last and self.month_of(last.start) == month:
            unit = last.unit
            planned = last.planned
            if isinstance(unit, Grid) and planned:
                highest = max(unit.highest or 0.0, planned.output[0])
        reading = slot.readings.get(f"peak of {slot.label}")
        if reading and self.month_of(reading.time - 1) == month:
            highest = reading.value if reading.time >= slot.start else max(highest, reading.value)
        months = self._months(range(slot.start, slot.start + slot.periods * length, length))
        return replace(self, highest=highest, months=months)

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        return replace(self, months=self._months([plan.start for plan in plans])) if self.peak else self

    def unplanned_earnings(self, output: list[float], context: Context) -> float:
        pairs = zip(output, self._by_period(context.periods), strict=True)
        return context.hours * math.fsum(max(-flow, 0) * max(sell - buy, 0) for flow, (_, sell, _, buy) in pairs)

    @classmethod
    def kind_for(cls, values: Values) -> str:
        return "generator" if is_like_a_generator(values) and not values.keys() & cls.columns.keys() else cls.kind

    @classmethod
    def complete(cls, values: Values, header: Collection[str], place: str) -> tuple[str, ...]:
        if not values.get("peak"):
            values.pop("timezone", None)
        for column, usual in (("buy", "c1"), ("import", "pmax")):
            if column not in values and usual in values:
                values[column] = values.pop(usual)
        if "export" not in values and isinstance(values.get("pmin"), float) and values["pmin"] < 0:
            values["export"] = -values.pop("pmin")
        return ("buy", "import", "sell", "export") if values.get("export") or values.get("sell") else ("buy", "import")
