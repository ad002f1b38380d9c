"""The Compose profile `street`: the example on today's clock, and made-up devices that follow its set points.

python -m dmac.studies.street_demo setup DIR BROKER
python -m dmac.studies.street_demo devices DIR BROKER
"""

import json
import random
import signal
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace as changed

from dmac.operation.deploy.naming import PAGE_PORT
from dmac.systems import build
from dmac.systems.horizon import over_horizon
from dmac.systems.street import HOMES, street
from dmac_agent.devices.page_server import token_of
from dmac_agent.devices.topics import root_of, set_point_path
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.forecasts import labelled
from dmac_agent.economics.mqtt_settings import MappedReading, Mqtt
from dmac_agent.storage.plans import Plan
from dmac_agent.units.base.store import StoreUnit
from dmac_agent.units.base.unit import series
from dmac_agent.units.grid import Grid
from dmac_agent.units.house import House
from dmac_protocol.addresses import split_address
from dmac_protocol.layout import METERED_FILE, NETWORK_FILE, agent_folder
from dmac_protocol.network import load_network
from dmac_protocol.slots import label_of

_HORIZON = 120
_DAYS = 14
_PEAK = 300.0
"""A month's charge would be weighed against the gains of only two hours."""
_ERROR = 0.05


def set_up(system: Path, broker: str, seconds: float = 60, homes: int = HOMES) -> None:
    """Write the example's files, unless they are there.

    Slots are short, so that there is something to watch. The profiles stay in quarter hours.
    """
    if (system / NETWORK_FILE).exists():
        return
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    draft = over_horizon(street(homes, random.Random(0), 0.25, today, _DAYS), _HORIZON, "the example")
    draft.specs = [_with_devices(spec, broker) for spec in draft.specs]
    whole = build.design(draft, privacy="exact")
    network = changed(whole.network, period_hours=seconds / 3600, times=[])
    build.save(replace(whole, network=network), system, draft.forecasts)
    for name in network.ids:
        token_of(agent_folder(system, name))


def _with_devices(spec: AgentSpec, broker: str) -> AgentSpec:
    readings = []
    for label, unit in labelled(spec):
        topic = _topic(spec.id, label)
        if isinstance(unit, House):
            readings.append(MappedReading(of=f"temperature of {label}", topic=topic, key="celsius", unit="°C"))
        elif isinstance(unit, StoreUnit):
            readings.append(MappedReading(of=f"level of {label}", topic=topic, key="kwh", unit="kWh"))
    spec = spec.with_units(changed(unit, peak=_PEAK) if unit.is_connection else unit for unit in spec.units())
    return changed(spec, mqtt=Mqtt(broker=broker, reading=readings), operator_sees_sums=True)


def _topic(owner: str, label: str) -> str:
    return f"street/{owner}/{label}"


class Home:
    """One home's made-up devices.

    Each device misses its set point by a few per cent. A meter writes what the home then draws.
    """

    def __init__(self, folder: Path, rng: random.Random) -> None:
        self._folder = folder
        self._rng = rng
        self._slot = ""
        self._levels: dict[str, float] = {}

    def live(self, plan: Plan, set_points: dict[str, float]) -> dict[str, str]:
        """Run the devices through one slot, and return the readings at its start, by topic."""
        if plan.slot == self._slot:
            return {}
        self._slot = plan.slot
        readings = {}
        periods = len(plan.times)
        net = -series(plan.inputs.demand, 1)[0] * self._rng.gauss(1, _ERROR)
        for label, unit in labelled(plan.inputs):
            watts = set_points.get(f"{root_of(plan.id)}/{set_point_path(label)}", 0.0)
            power = watts / 1e6 * self._rng.gauss(1, _ERROR)
            net += power
            if unit.is_away:
                self._levels.pop(label, None)
            elif isinstance(unit, StoreUnit):
                level = self._levels.get(label, unit.first_level)
                rest = [0.0] * (periods - 1)
                value = {"celsius": level / unit.heat_capacity} if isinstance(unit, House) else {"kwh": 1000 * level}
                readings[_topic(plan.id, label)] = json.dumps(value)
                store = unit.store(periods, plan.period_hours)
                after = store.levels([max(power, 0), *rest], [max(-power, 0), *rest])[0]
                self._levels[label] = min(max(level + after - unit.first_level, 0.0), unit.sizes()[1] or 1.0)
        if not plan.inputs.units_of(Grid):  # The connection is billed for the homes' sum.
            self._meter(plan, 1000 * plan.period_hours * net)
        return readings

    def _meter(self, plan: Plan, exported: float) -> None:
        with (self._folder / METERED_FILE).open("a") as file:
            if file.tell() == 0:
                file.write("start,end,import (kWh),export (kWh)\n")
            file.write(f"{label_of(plan.start)},{plan.expires},{max(-exported, 0):.6f},{max(exported, 0):.6f}\n")


def play_devices(system: Path, broker: str) -> None:
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion

    ids = load_network(system).ids
    rng = random.Random(0)
    set_points = dict[str, float]()
    homes = {f"{root_of(name)}/plan": Home(agent_folder(system, name), rng) for name in ids}
    for port, name in enumerate(ids, PAGE_PORT):
        print(f"{name}: http://localhost:{port}/?token={token_of(agent_folder(system, name))}", flush=True)

    def received(client: Client, _data: Any, message: MQTTMessage) -> None:
        if message.topic not in homes:
            set_points[message.topic] = float(message.payload or 0)
        elif message.payload and not message.retain:
            plan = msgspec.json.decode(message.payload, type=Plan)
            for topic, payload in homes[message.topic].live(plan, set_points).items():
                client.publish(topic, payload)

    def connected(client: Client, *_: Any) -> None:
        client.subscribe([("dmac/+/units/+/set_point", 0), ("dmac/+/plan", 0)])

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = connected
    client.on_message = received
    client.connect_async(*split_address(broker, "BROKER"))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    client.loop_forever(retry_first_connection=True)


if __name__ == "__main__":
    {"setup": set_up, "devices": play_devices}[sys.argv[1]](Path(sys.argv[2]), sys.argv[3])
