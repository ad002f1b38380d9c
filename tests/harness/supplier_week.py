"""Serves members with their own suppliers from forecasts, settles them by meters, and checks each one's saving.

A member's true gain is worked out apart from the agents. The reference plans for it alone in each slot, from the same
forecasts, and both courses are billed by their true meters.
"""

import csv
import dataclasses
import json
import subprocess
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from dmac.operation.launch import dmac_command
from dmac.studies.reference.sharing import Community, meter_of, solve_alone
from dmac.systems import build
from dmac.systems.draft import Draft
from dmac.systems.horizon import over_horizon
from dmac.systems.whole_system import WholeSystem
from dmac_agent.economics.forecasts import with_profiles
from dmac_agent.storage.plans import plans_in
from dmac_agent.units.base.unit import series
from dmac_protocol.layout import agent_folder
from dmac_protocol.slots import label_of, length_of, parse_instant


def dmac(*arguments):
    """Runs a command that must succeed, and returns its JSON."""
    done = subprocess.run(dmac_command(*map(str, arguments), "--json"), capture_output=True, text=True, timeout=3600)
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


def forecast(spec, day):
    """Demand and sun as they were a day before. The first day takes the second's. Tariffs are known."""

    def shifted(title, values):
        is_uncertain = isinstance(values, list) and title.split()[0] in ("demand", "available")
        return values[day : 2 * day] + values[:-day] if is_uncertain else values

    return with_profiles(spec, shifted)


def uncontrolled(spec, periods):
    """What the roofs offer, less the demand."""
    sun = sum(np.array(series(roof.available, periods)) for roof in spec.renewable)
    return sun - np.array(series(spec.demand, periods))


def serve(system, first, length, slots, away, day):
    """Serves the slots. The members in `away` are cut off for the third day, and plan it alone when they are back."""
    edges = sorted({0, min(2 * day, slots), min(3 * day, slots), slots})
    for start, end in pairwise(edges):
        hidden = [agent_folder(system, name) for name in away] if start == 2 * day else []
        for folder in hidden:
            folder.rename(system / f"away-{folder.name}")
        dmac("serve", system, "--fast", f"--start={label_of(first)}", f"--slots={end}")
        for folder in hidden:
            (system / f"away-{folder.name}").rename(folder)


def write_meter(folder, first, length, kilowatt_hours):
    """Writes metered.csv from the net export in each slot."""
    rows = [
        (label_of(first + slot * length), label_of(first + (slot + 1) * length), max(-net, 0), max(net, 0))
        for slot, net in enumerate(kilowatt_hours.tolist())
    ]
    with (folder / "metered.csv").open("w") as file:
        csv.writer(file).writerows([("start", "end", "import (kWh)", "export (kWh)"), *rows])


def planned_alone(network, owner, inputs, levels):
    """The owner with these inputs and these levels of the batteries, and its best plan alone."""
    batteries = [replace(unit, start=level) for unit, level in zip(inputs.battery, levels, strict=True)]
    owner = dataclasses.replace(owner, spec=replace(inputs, battery=batteries), periods=network.periods)
    return owner, solve_alone(network, owner)


def level_after(battery, level, output, hours):
    """The battery's level after it has given this output for so many hours."""
    gain, efficiency = battery.efficiencies
    level += hours * (max(-output, 0) * gain - max(output, 0) / efficiency)
    return min(max(level, 0.0), battery.energy)


def course_alone(network, owner, plans):
    """A member's planned export in each slot, its wear, and its last levels, had it always planned alone."""
    batteries = owner.spec.battery
    hours = network.period_hours
    levels = [unit.start for unit in batteries]
    nets = []
    wear = 0.0
    for plan in plans:
        member, best = planned_alone(network, owner, plan.inputs, levels)
        dispatch = best.dispatch[plan.id]
        first = len(member.spec.renewable)
        outputs = dispatch.reshape(-1, network.periods)[first : first + len(batteries), 0].tolist()
        levels = [level_after(*each, hours) for each in zip(batteries, levels, outputs, strict=True)]
        wear += hours * sum(unit.wear * abs(output) for unit, output in zip(batteries, outputs, strict=True))
        nets.append(meter_of(member, dispatch)[0])
    return np.array(nets), wear, levels


def worth_of_levels(network, owner, last, levels):
    """What these levels of the batteries are worth: minus the cost of the rest of the last horizon, planned alone."""
    rest = with_profiles(last.inputs, lambda _, values: values[1:] if isinstance(values, list) else values)
    _, best = planned_alone(replace(network, periods=network.periods - 1), owner, rest, levels)
    return -best.cost


def on_own_tariff(owner, nets):
    """What the member's own supplier bills for these net exports."""
    return sum(owner.spec.own_supplier.cost_by_period((-nets).tolist(), owner.hours))


def cut(whole, slots):
    """The same system, cut to its first slots."""

    def first_slots(_, values):
        return values[:slots] if isinstance(values, list) else values

    owners = [dataclasses.replace(x, spec=with_profiles(x.spec, first_slots), periods=slots) for x in whole.owners]
    return WholeSystem(replace(whole.network, periods=slots), owners)


def agreed_price(plans, slot):
    """The slot's price, from any member who was not away."""
    return next(own[slot].price[0] for own in plans.values() if own[slot].price)


def batteries_of(plan):
    return [unit for unit in plan.units if unit.kind == "battery"]


def wear_of(owner, plans, hours):
    """What the batteries' wear cost in the slots of these plans."""
    rates = []
    for plan in plans:
        for planned, battery in zip(batteries_of(plan), owner.spec.battery, strict=True):
            rates.append(battery.wear * abs(planned.output[0]))
    return hours * sum(rates)


def play(system, source, slots=None):
    """For each member: its true gain, the saving on its statement, and the saving that its plans show."""
    truth = WholeSystem.load(source)
    periods = truth.network.periods
    hours = truth.network.period_hours
    times = truth.network.times
    first = parse_instant(times[0])
    length = length_of(hours)
    day = round(24 / hours)
    slots = slots or periods
    specs = [forecast(owner.spec, day) for owner in truth.owners]
    draft = Draft(specs, periods, hours, times, display=truth.network.display, fee=truth.network.fee)
    draft = over_horizon(draft, day, "the forecasts")
    network = build.save(build.design(draft, privacy="exact"), system, draft.forecasts).network
    with_battery = [spec.id for spec in specs if spec.battery]
    with_roof = [spec.id for spec in specs if spec.renewable and not spec.battery]
    away = with_battery[:1] + with_roof[:1]
    serve(system, first, length, slots, away, day)

    plans = {}
    for name in network.ids:
        kept = plans_in(agent_folder(system, name))
        plans[name] = [kept.get(first + slot * length) for slot in range(slots)]
    misses = {
        spec.id: (uncontrolled(owner.spec, periods) - uncontrolled(spec, periods))[:slots]
        for owner, spec in zip(truth.owners, specs, strict=True)
    }
    meters = np.array([[plan.net[0] for plan in plans[name]] + misses[name] for name in network.ids])
    for name, meter in zip(network.ids, meters, strict=True):
        write_meter(agent_folder(system, name), first, length, 1000 * hours * meter)
    dmac("settle", system, f"--start={label_of(first)}", f"--slots={slots}")

    truth = cut(truth, slots)
    prices = np.array([agreed_price(plans, slot) for slot in range(slots)])
    gains = Community(truth, meters).gains(meters, prices)
    found = {}
    for owner, meter, gain in zip(truth.owners, meters, gains, strict=True):
        name = owner.spec.id
        own = plans[owner.spec.id]
        wear = wear_of(owner, own, hours)
        nets_alone, wear_alone, levels_alone = course_alone(network, owner, own)
        # The two courses leave the batteries at different levels, and that difference is part of the gain.
        stored = worth_of_levels(network, owner, own[-1], [unit.level[0] for unit in batteries_of(own[-1])])
        stored -= worth_of_levels(network, owner, own[-1], levels_alone)
        paid = on_own_tariff(owner, meter) - gain + wear
        alone = on_own_tariff(owner, nets_alone + misses[name]) + wear_alone
        (statement,) = (json.loads(path.read_text()) for path in agent_folder(system, name).glob("statements/*.json"))
        found[name] = {
            "agreed": sum(plan.status == "agreed" for plan in own),
            "paid": paid,
            "statement's bill": statement["bill"],
            "true gain": alone + stored - paid,
            "statement's saving": statement["saving"],
            "saving by plans": dmac("schedule", system, f"--id={name}")["saving"],
            "payment": statement["payment"],
        }
    return found
