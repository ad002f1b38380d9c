"""What an agent publishes for a plan, and the discovery by which Home Assistant finds it."""

import json
import re
from typing import Any

import msgspec

from dmac_agent.storage.plans import Plan
from dmac_agent.units import KINDS
from dmac_protocol.display import Display
from dmac_protocol.layout import folder_name
from dmac_protocol.slots import length_of

GRACE_SECONDS = 3
"""The next plan comes as the last one expires, and must have time to arrive."""

_WATTS = {"device_class": "power", "unit_of_measurement": "W", "state_class": "measurement"}


def root_of(agent_id: str) -> str:
    return f"dmac/{folder_name(agent_id)}"


def availability_of(agent_id: str) -> str:
    return f"{root_of(agent_id)}/availability"


def set_point_path(label: str) -> str:
    return f"units/{folder_name(label)}/set_point"


def _sensors(plan: Plan, shown: Display) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each sensor's payload and its description for Home Assistant, by path. The payload `None` means unknown."""
    price = f"{shown.factor('price') * plan.price[0]:z.6f}" if plan.price else "None"
    sensors: dict[str, tuple[str, dict[str, Any]]] = {
        "status": (plan.status, {"name": "Plan"}),
        "price": (price, {"name": "Price", "unit_of_measurement": shown.unit("price"), "state_class": "measurement"}),
        "net": (f"{1e6 * plan.net[0]:z.0f}", {"name": "Net export", **_WATTS}),
    }
    for unit in (each for each in plan.units if KINDS[each.kind].has_periods):
        sensors[set_point_path(unit.name)] = (
            f"{1e6 * unit.output[0]:z.0f}",
            {"name": f"{unit.name} set point", **_WATTS},
        )
    return sensors


def states(plan: Plan, shown: Display) -> dict[str, str | bytes]:
    """The payloads by topic, in the order in which they go out: nothing is available before its value."""
    root = root_of(plan.id)
    found: dict[str, str | bytes] = {f"{root}/{path}": payload for path, (payload, _) in _sensors(plan, shown).items()}
    return found | {f"{root}/plan": msgspec.json.encode(plan), availability_of(plan.id): "online"}


def discovery(plan: Plan, shown: Display, prefix: str) -> dict[str, str]:
    """Home Assistant's configuration of each sensor, by topic. An empty prefix turns discovery off."""
    if not prefix:
        return {}
    node = f"dmac_{_as_object_id(plan.id)}"
    found = {}
    for path, (_, description) in _sensors(plan, shown).items():
        name = "-".join(map(_as_object_id, path.split("/")[:2]))
        config = description | {
            "unique_id": f"{node}-{name}",
            "state_topic": f"{root_of(plan.id)}/{path}",
            "availability_topic": availability_of(plan.id),
            "expire_after": -(-length_of(plan.period_hours) // 1000) + GRACE_SECONDS,
            "device": {"identifiers": [node], "name": f"diff-dmac {plan.id}", "model": "diff-dmac agent"},
        }
        found[f"{prefix}/sensor/{node}/{name}/config"] = json.dumps(config)
    return found


def _as_object_id(text: str) -> str:
    """Escape text for a Home Assistant id, which takes only letters, digits, `_` and `-`. No two texts collide."""
    return re.sub(r"[^a-zA-Z0-9]", lambda odd: f"_{ord(odd[0]):x}_", text)
