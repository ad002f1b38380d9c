"""Private inputs as an importer or an example delivers them, before they have a network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import check_spec, check_times
from dmac_agent.economics.forecasts import Forecast
from dmac_agent.units import KINDS
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError
from dmac_protocol.grid_schema import GridModel, Limit
from dmac_protocol.layout import check_id
from dmac_protocol.network import Settlement
from dmac_protocol.schema import FORMAT, convert
from dmac_protocol.size_limits import MAX_AGENTS, MAX_ID_LENGTH

AgentData = dict[str, Any]
"""The keys of an agent file."""


@dataclass
class Draft:
    """The owners' inputs, and what else their source says of the system."""

    specs: list[AgentSpec]
    periods: int = 1
    hours: float = 1.0
    times: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    grid: GridModel | None = None
    limits: list[Limit] = field(default_factory=list)
    has_own_hours: bool = False
    """Whether the input set the periods' length, so that its numbers are wrong at any other."""
    is_service: bool = False
    display: Display | None = None
    forecasts: dict[str, dict[str, Forecast]] = field(default_factory=dict)
    """For the service: by owner and title."""
    settlement: Settlement | None = None
    """The one that was asked for. Owners with their own suppliers need not ask."""
    fee: float = 0.0
    no_grid_note: str | None = None
    """For a MATPOWER case whose branches could not be used: the note that says why."""

    def settling(self, settlement: Settlement | None, fee: float | None) -> "Draft":
        """A copy with this settlement and fee in place of its own, where they are given."""
        return replace(self, settlement=settlement or self.settlement, fee=self.fee if fee is None else fee)


def draft_from(
    agents: list[AgentData],
    source: str,
    periods: int = 1,
    hours: float = 1.0,
    times: Sequence[str] = (),
    checked: bool = True,
    begins: str | None = None,
) -> Draft:
    """Convert agents' data to a draft. `source` names the input in messages."""
    if not 0 < len(agents) <= MAX_AGENTS:
        raise DmacError(f"{source}: there are {len(agents):,} agents; give 1 to {MAX_AGENTS:,}")
    draft = Draft([], periods, hours, [each[:MAX_ID_LENGTH] for each in times])
    if _cap_infinite_limits(agents):
        draft.notes.append("Infinite limits became finite ones, too wide for the demand to reach.")
    for data in agents:
        check_id(str(data.get("id", "")), source)
        place = f"{source}: agent {data['id']}"
        draft.specs.append(
            convert({"format": FORMAT, **data}, AgentSpec, place).beginning_at(next(iter(times), begins))
        )
        if checked:
            check_spec(draft.specs[-1], periods, hours, place)
            check_times(draft.specs[-1], place)
    return draft


def _cap_infinite_limits(agents: list[AgentData]) -> bool:
    """Replace infinite limits by finite ones that the demand cannot reach, and return whether there were any.

    1e9 counts as infinite, since pandapower writes that for no limit.
    """
    units = [(kind, unit) for data in agents for name, kind in KINDS.items() for unit in data.get(name, ())]
    limits = [(unit, key, side) for kind, unit in units for key, side in kind.may_be_infinite.items() if key in unit]
    infinite = [
        (unit, key, side) for unit, key, side in limits if not isinstance(x := unit[key], list) and side * x >= 1e9
    ]
    if infinite:
        profiles = [data.get("demand", 0.0) for data in agents] + [unit[key] for unit, key, _ in limits]
        profiles += [unit[kind.rating] for kind, unit in units if kind.rating and not kind.may_be_infinite]
        sizes = [max(map(abs, each)) if isinstance(each, list) else abs(each) for each in profiles]
        cap = 10.0 ** math.ceil(math.log10(2 * sum(size for size in sizes if size < 1e9) + 1))
        for unit, key, side in infinite:
            unit[key] = side * cap / min(abs(unit.get("a", 1.0)) or 1.0, 1.0)
    return bool(infinite)
