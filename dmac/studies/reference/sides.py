"""Renewables and grid connections as plain generators, whose outputs add up to the unit's."""

from dmac_agent.units.base.unit import series
from dmac_agent.units.generator import Generator
from dmac_agent.units.grid import Grid
from dmac_agent.units.renewable import Renewable

Priced = Generator | Renewable | Grid


def as_generators(unit: Priced, periods: int) -> list[Generator]:
    if isinstance(unit, Grid):
        exports = [-limit for limit in series(unit.export_max, periods)]
        return [Generator(pmax=unit.import_max, c1=unit.buy), Generator(pmin=exports, pmax=0.0, c1=unit.sell)]
    return [Generator(pmax=unit.available, c1=unit.c1) if isinstance(unit, Renewable) else unit]
