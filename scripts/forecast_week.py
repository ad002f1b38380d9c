"""The error of the forecast from readings, and what it costs, on several days of loads, roofs, batteries and one mains.

python scripts/feeders.py FOLDER LV1.101 110 7 && python scripts/forecast_week.py FOLDER

The first day only gives readings. In each later slot a day is planned centrally, which is what the agents agree on. The
batteries follow that plan's first period, and the mains takes what the true loads and roofs leave.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec.structs import replace as changed

from dmac.studies.reference import solve
from dmac.systems.whole_system import WholeSystem
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.history import History
from dmac_agent.economics.owner import Owner
from dmac_agent.units.base.slot import Reading
from dmac_agent.units.renewable import Renewable
from dmac_protocol.slots import DAY, length_of


def forecasts(rows, length, is_roof):
    """The forecasts of these rows: by slot from the second day on, then by row and period.

    A slot's reading is known once that slot is over.
    """
    day = DAY // length
    histories = [History(length) for _ in rows]
    found = []
    for slot in range(1, rows.shape[1]):
        for history, row in zip(histories, rows, strict=True):
            history.add([Reading((slot - 1) * length, row[slot - 1])], slot * length)
        if slot >= day:
            most = np.inf if is_roof else None
            found.append([each.forecast(slot * length, length, day, most).values for each in histories])
    return np.array(found)


def cost_of(whole, loads, roofs, expected):
    """What the days after the first cost, if each slot is planned on what is expected.

    `expected` gives the joint load and sun of a slot's horizon.
    """
    hours = whole.network.period_hours
    specs = [owner.spec for owner in whole.owners]
    batteries = [changed(unit, end=unit.start) for spec in specs for unit in spec.battery]
    (mains,) = [unit for spec in specs for unit in spec.grid]
    day = round(24 / hours)
    cost = 0.0
    for slot in range(day, len(loads)):
        periods = min(day, len(loads) - slot)
        load, sun = (each[:periods].tolist() for each in expected(slot))
        rest = [Renewable(available=sun), changed(mains, buy=mains.buy[slot : slot + periods])]
        parties = [AgentSpec(format=1, id=str(k), demand=0.0).with_units([unit]) for k, unit in enumerate(batteries)]
        parties.append(AgentSpec(format=1, id="rest", demand=load).with_units(rest))
        network = changed(whole.network, periods=periods, times=[])
        plan = solve(replace(whole, network=network, owners=[Owner(x, Path(), periods, hours) for x in parties]))
        bought = loads[slot] - roofs[slot]
        for k, unit in enumerate(batteries):
            power = plan.dispatch[str(k)][0]
            level = unit.start - hours * (power / unit.efficiency if power > 0 else power * unit.efficiency)
            batteries[k] = changed(unit, start=min(max(level, 0.0), unit.energy))
            bought -= power
            cost += hours * unit.wear * abs(power)
        cost += hours * (mains.buy[slot] * bought if bought > 0 else mains.sell * max(bought, -mains.export_max))
    return cost


def study(system):
    whole = WholeSystem.load(system)
    hours = whole.network.period_hours
    specs = [owner.spec for owner in whole.owners]
    length = length_of(hours)
    day = round(24 / hours)
    loads = np.array([owner.demand for owner in whole.owners if any(owner.demand)])
    roofs = np.array([unit.available for spec in specs for unit in spec.renewable])
    guessed = {"load": forecasts(loads, length, False), "roof": forecasts(roofs, length, True)}
    found = {}
    for name, rows in {"load": loads, "roof": roofs}.items():
        for ahead in (0, day // 2):
            errors = guessed[name][: rows.shape[1] - day - ahead, :, ahead] - rows[:, day + ahead :].T
            found[f"{name}, {ahead * hours:g} h ahead: mean error over mean value"] = (
                np.abs(errors).mean() / rows[:, day + ahead :].mean()
            )

    load = loads.sum(0)
    sun = roofs.sum(0)
    (mains,) = [unit for spec in specs for unit in spec.grid]
    found["cost with perfect foresight"] = cost_of(whole, load, sun, lambda slot: (load[slot:], sun[slot:]))

    def joint_forecast(slot):
        return guessed["load"][slot - day].sum(0), guessed["roof"][slot - day].sum(0)

    found["cost with the forecast"] = cost_of(whole, load, sun, joint_forecast)
    bought = (load - sun)[day:].clip(-mains.export_max)
    found["cost with idle batteries"] = hours * (bought * np.where(bought > 0, mains.buy[day:], mains.sell)).sum()
    return found


if __name__ == "__main__":
    print(json.dumps(study(Path(sys.argv[1])), indent=1))
