"""An engine that has only so much fuel left."""

from itertools import accumulate
from typing import Annotated

from msgspec.structs import replace

from dmac_agent.units.base.slot import Wanted
from dmac_agent.units.base.table import Column
from dmac_agent.units.base.unit import Profile, Unit, UnitOutput, series
from dmac_protocol.schema import NonNegative, Number, doc


class FuelTank(Unit, frozen=True, kw_only=True):
    pmax: Annotated[Profile, doc("Highest output, MW")]
    c1: Annotated[Number, doc("$/MWh")]
    fuel: Annotated[NonNegative, doc("What is left, MWh")]

    kind, rating, state, profiles = "fuel_tank", "pmax", ("fuel",), {"pmax": "power"}
    words, needs = (0, "fuel tank"), ("pmax", "c1", "fuel")
    columns, own_columns = {key: key for key in needs}, {"fuel": Column("energy", "fuelleft")}

    def fault(self, periods, hours):
        return "pmax is negative; give 0 or more" if min(series(self.pmax, periods)) < 0 else None

    def limits(self, periods):
        return [0.0] * periods, series(self.pmax, periods)

    def matrices(self, context):
        import numpy as np

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal

        ones = np.ones(context.periods)
        burned = Limits(Matrix(context.hours * ones[None]), np.array([-np.inf]), np.array([self.fuel]))
        width, each = np.array(series(self.pmax, context.periods)), diagonal(ones)
        return UnitMatrices(width, 0 * each, self.c1 * ones, each, 0 * ones, 0 * ones, each, [burned])

    def describe(self, label, x, context):
        left = [self.fuel - context.hours * burned for burned in accumulate(x)]
        return UnitOutput(label, self.kind, x, x, context.hours * self.c1 * sum(x), left)

    def readings(self):
        return {"fuel": Wanted("energy")}

    def started(self, slot):
        if reading := slot.reading("fuel"):
            return replace(self, fuel=reading.value)
        return replace(self, fuel=max(slot.last.planned.level[0], 0.0)) if slot.last else self
