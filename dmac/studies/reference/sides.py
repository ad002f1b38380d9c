"""Renewables and grid connections as plain generators, whose outputs add up to the unit's."""

from dmac_agent.economics.agent_file import Generator, Grid, Renewable, series


def as_generators(unit: Generator | Renewable | Grid, periods: int) -> list[Generator]:
    if isinstance(unit, Grid):
        exports = [-limit for limit in series(unit.export_max, periods)]
        return [Generator(pmax=unit.import_max, c1=unit.buy), Generator(pmin=exports, pmax=0.0, c1=unit.sell)]
    return [Generator(pmax=unit.available, c1=unit.c1) if isinstance(unit, Renewable) else unit]
