"""Serves the street example with cars that come late and leave early, and says how the homes fared."""

import json
import random
import re
import subprocess

from dmac.operation.launch import dmac_command
from dmac_agent.economics.owner import Owner
from dmac_agent.storage.plans import plans_in
from dmac_agent.units.base.unit import series
from dmac_protocol.network import load_network
from dmac_protocol.slots import label_of, parse_instant

HOUR = 3_600_000


def dmac(*arguments):
    return subprocess.run(dmac_command(*map(str, arguments)), capture_output=True, text=True, timeout=3000).stdout


def disturb(owner, first, slots, rng):
    """Writes the car's readings. Returns each stay: its first and last slot, its first level, and if it is cut."""
    stays, rows = [], [f"{label_of(first)},no,"]
    for visit in owner.spec.car[0].visits(slots, 1.0):
        late, early = rng.choice([0, 1, 3, 6, 9]), rng.choice([0, 0, 0, 1, 2])
        arrives, leaves, level = visit.first + late, visit.end - early, visit.start * rng.uniform(0.3, 1.1)
        if arrives < leaves <= slots:
            rows += [
                f"{label_of(first + HOUR * arrives - 60_000)},yes,{level}",
                f"{label_of(first + HOUR * leaves)},no,",
            ]
            stays.append((arrives, leaves - 1, level, early > 0))
    (owner.folder / "measured.csv").write_text("\n".join(["time,plugged of car,level of car (MWh)", *rows]))
    return stays


def play(system, slots=168, homes=12, margin=0):
    dmac("init", system, "--example=street", "--horizon=24", f"--agents={homes}", "--privacy=exact")
    network, rng = load_network(system), random.Random(0)
    owners, first = [Owner.load(system, network, name) for name in network.ids], parse_instant(network.times[0])
    stays = {owner.spec.id: disturb(owner, first, slots, rng) for owner in owners if owner.spec.car}
    for path in (owner.folder / "agent.toml" for owner in owners):
        path.write_text(re.sub(r'(?<=leaves = ")\d+', lambda hour: f"{int(hour[0]) - margin:02}", path.read_text()))
    served = json.loads(dmac("serve", system, "--fast", f"--slots={slots}", "--json"))
    found = {key: served[key] for key in ("slots", "agreed", "balanced")}
    found |= dict.fromkeys(("stays", "full", "could_not_be", "left_early_unannounced", "short", "kw_while_away"), 0)
    found["kelvin_outside_band"] = 0.0
    for owner in owners:
        plans = [plans_in(owner.folder).get(first + HOUR * slot) for slot in range(slots)]
        there = set()
        for arrives, last, level, is_cut_short in stays.get(owner.spec.id, ()):
            car, there = owner.spec.car[0], there | set(range(arrives, last + 1))
            powers = [plan.unit("car").output[0] for plan in plans[arrives : last + 1]]
            reached = level - sum(x / car.efficiency if x > 0 else x * car.efficiency for x in powers)
            most = min(car.target, level + len(powers) * car.charge * car.efficiency)
            ending = "left_early_unannounced" if is_cut_short else "short"
            found["full" if reached > car.target - 1e-6 else "could_not_be" if reached > most - 1e-6 else ending] += 1
            found["stays"] += 1
        for slot, plan in enumerate(plans):
            if owner.spec.car and slot not in there:
                found["kw_while_away"] = max(found["kw_while_away"], 1000 * abs(plan.unit("car").output[0]))
            for house in plan.inputs.house:
                low, high = (series(side, 1)[0] for side in (house.comfort_min, house.comfort_max))
                warmth = plan.unit(house.name).temperature[0]
                found["kelvin_outside_band"] = max(found["kelvin_outside_band"], low - warmth, warmth - high)
    return found
