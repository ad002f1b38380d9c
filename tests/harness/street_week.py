"""Serves the street example with cars that come late and leave early, and says how the homes fared."""

import json
import random
import re
import subprocess
from typing import NamedTuple

from dmac.operation.launch import dmac_command
from dmac_agent.economics.owner import Owner
from dmac_agent.storage.plans import plans_in
from dmac_agent.units.base.unit import series
from dmac_protocol.network import load_network
from dmac_protocol.slots import label_of, parse_instant

HOUR = 3_600_000


def dmac(*arguments):
    return subprocess.run(dmac_command(*map(str, arguments)), capture_output=True, text=True, timeout=3000).stdout


class Stay(NamedTuple):
    """One stay of a car at home, as it really happened."""

    first_slot: int
    last_slot: int
    first_level: float
    is_cut_short: bool


def disturb(owner, first, slots, rng):
    """Writes the readings of a car that comes late and leaves early, and returns its stays."""
    stays = []
    rows = [f"{label_of(first)},no,"]
    for visit in owner.spec.car[0].visits(slots, 1.0):
        late = rng.choice([0, 1, 3, 6, 9])
        early = rng.choice([0, 0, 0, 1, 2])
        arrives = visit.first + late
        leaves = visit.end - early
        level = visit.start * rng.uniform(0.3, 1.1)
        if arrives < leaves <= slots:
            rows += [
                f"{label_of(first + HOUR * arrives - 60_000)},yes,{level}",
                f"{label_of(first + HOUR * leaves)},no,",
            ]
            stays.append(Stay(arrives, leaves - 1, level, is_cut_short=early > 0))
    (owner.folder / "measured.csv").write_text("\n".join(["time,plugged of car,level of car (MWh)", *rows]))
    return stays


def leave_earlier(owner, hours):
    """Moves the `leaves` in this owner's file back by so many hours."""
    path = owner.folder / "agent.toml"
    path.write_text(re.sub(r'(?<=leaves = ")\d+', lambda hour: f"{int(hour[0]) - hours:02}", path.read_text()))


def ending_of(stay, car, plans):
    """How full the car left, as the key under which `play` counts the stay."""
    powers = [plan.unit("car").output[0] for plan in plans[stay.first_slot : stay.last_slot + 1]]
    reached = stay.first_level - sum(x / car.efficiency if x > 0 else x * car.efficiency for x in powers)
    reachable = min(car.target, stay.first_level + len(powers) * car.charge * car.efficiency)
    if reached > car.target - 1e-6:
        return "full"
    if reached > reachable - 1e-6:
        return "could_not_be"
    return "left_early_unannounced" if stay.is_cut_short else "short"


def play(system, slots=168, homes=12, margin=0):
    """Serves the street, and counts how the cars' stays ended. Owners set `leaves` earlier by `margin` hours."""
    dmac("init", system, "--example=street", "--horizon=24", f"--agents={homes}", "--privacy=exact")
    network = load_network(system)
    rng = random.Random(0)
    owners = [Owner.load(system, network, name) for name in network.ids]
    first = parse_instant(network.times[0])
    stays = {owner.spec.id: disturb(owner, first, slots, rng) for owner in owners if owner.spec.car}
    for owner in owners:
        leave_earlier(owner, margin)
    served = json.loads(dmac("serve", system, "--fast", f"--slots={slots}", "--json"))

    found = {key: served[key] for key in ("slots", "agreed", "balanced")}
    found |= dict.fromkeys(("stays", "full", "could_not_be", "left_early_unannounced", "short", "kw_while_away"), 0)
    found["kelvin_outside_band"] = 0.0
    for owner in owners:
        plans = [plans_in(owner.folder).get(first + HOUR * slot) for slot in range(slots)]
        slots_at_home = set()
        for stay in stays.get(owner.spec.id, ()):
            slots_at_home.update(range(stay.first_slot, stay.last_slot + 1))
            found[ending_of(stay, owner.spec.car[0], plans)] += 1
            found["stays"] += 1
        for slot, plan in enumerate(plans):
            if owner.spec.car and slot not in slots_at_home:
                found["kw_while_away"] = max(found["kw_while_away"], 1000 * abs(plan.unit("car").output[0]))
            for house in plan.inputs.house:
                low = series(house.comfort_min, 1)[0]
                high = series(house.comfort_max, 1)[0]
                warmth = plan.unit(house.name).temperature[0]
                found["kelvin_outside_band"] = max(found["kelvin_outside_band"], low - warmth, warmth - high)
    return found
