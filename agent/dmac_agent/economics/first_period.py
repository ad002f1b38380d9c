"""What a plan's first period costs, which is the only one that its owner acts on."""

from collections.abc import Sequence
from pathlib import Path

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.forecasts import with_profiles
from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.slot import Earlier, PlannedUnit
from dmac_agent.units.base.unit import series


def first_period_costs(spec: AgentSpec, planned: Sequence[PlannedUnit], start: int, hours: float) -> list[float]:
    """What each unit costs in the first period, in $. What a battery's content is worth does not count."""
    first = with_profiles(spec, lambda _title, values: series(values, 1)[:1])
    triples = zip(first.units(), spec.units(), planned, strict=True)
    units = [unit.in_hindsight([Earlier(start, hours, whole, plan)]) for unit, whole, plan in triples]
    values = [unit.first_values(plan) for unit, plan in zip(units, planned, strict=True)]
    return [output.cost for output in Owner(first.with_units(units), Path(), 1, hours).outputs(values)]
