"""Private inputs as an importer or an example delivers them, before they have a network."""

import math
from dataclasses import dataclass, field
from typing import Any

from dmac_agent.economics.agent_file import AgentSpec, check_spec
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import check_id
from dmac_protocol.limits import MAX_AGENTS
from dmac_protocol.schema import FORMAT, convert

AgentData = dict[str, Any]
"""The keys of an agent file."""


@dataclass
class Draft:
    specs: list[AgentSpec]
    periods: int = 1
    hours: float = 1.0
    notes: list[str] = field(default_factory=list)


def draft_from(agents: list[AgentData], source: str, periods: int = 1, hours: float = 1.0) -> Draft:
    if not 0 < len(agents) <= MAX_AGENTS:
        raise DmacError(f"{source}: there are {len(agents):,} agents; give 1 to {MAX_AGENTS:,}")
    draft = Draft([], periods, hours)
    if _cap_infinite_limits(agents):
        draft.notes.append("Infinite limits became finite ones, too wide for the demand to reach.")
    for data in agents:
        check_id(str(data.get("id", "")), source)
        place = f"{source}: agent {data['id']}"
        draft.specs.append(convert({"format": FORMAT, **data}, AgentSpec, place))
        check_spec(draft.specs[-1], periods, hours, place)
    return draft


def _cap_infinite_limits(agents: list[AgentData]) -> bool:
    units = [unit for data in agents for unit in data.get("generator", ())]
    infinite = [
        (unit, key) for unit in units for key, side in (("pmin", -1), ("pmax", 1)) if unit.get(key) == side * math.inf
    ]
    if infinite:
        profiles = [data.get("demand", 0.0) for data in agents]
        profiles += [unit.get(key, 0.0) for unit in units for key in ("pmin", "pmax")]
        sizes = [max(map(abs, each)) if isinstance(each, list) else abs(each) for each in profiles]
        cap = 10.0 ** math.ceil(math.log10(2 * sum(filter(math.isfinite, sizes)) + 1))
        for unit, key in infinite:
            unit[key] = math.copysign(cap / min(abs(unit.get("a", 1.0)) or 1.0, 1.0), unit[key])
    return bool(infinite)
