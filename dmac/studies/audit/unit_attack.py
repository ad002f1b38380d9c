"""One participant's guesses of the others' batteries, roofs, engines and demand, scored beside blind ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from dmac.studies.audit.crowds import crowds_of
from dmac.studies.audit.curves import CurveBox
from dmac.studies.audit.stays import guessed_changes, true_changes
from dmac.studies.audit.unit_guesses import Guesser, Guesses, linking_units
from dmac.studies.audit.view import TotalsView
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_agent.units.battery import Battery
from dmac_agent.units.car import Car
from dmac_agent.units.generator import Generator
from dmac_agent.units.grid import Grid
from dmac_agent.units.heat_pump import HeatPump
from dmac_agent.units.house import House
from dmac_agent.units.renewable import Renewable
from dmac_protocol.network import Network

TOLERANCES = {"c2": 0.01, "wear": 0.01, "efficiency": 0.01, "capacity": 0.05, "demand": 0.05, "car_hours": 0.5}
"""Relative. For an efficiency it is that of the loss, and for the times at which cars come and go it is in periods."""

_BLIND_GUESSES = 100


def attack_units(view: TotalsView, owners: Sequence[Owner], rng: np.random.Generator) -> dict[str, Any]:
    """Guess the others' numbers from the view, and count the right guesses.

    Only the score looks at `owners`. A blind guesser gets as many guesses as the attacker.
    """
    counts = {key: np.zeros(5) for key in TOLERANCES}
    named = {key: list[str]() for key in TOLERANCES}
    guesser = Guesser(view)
    crowds = crowds_of(view)
    for crowd in crowds:
        truths = [_numbers_of(owners[node]) for node in crowd.nodes]
        guessed = guesser.guesses(crowd)
        guessed["car_hours"] = guessed_changes(crowd) if any(truth["car_hours"] for truth in truths) else []
        for key in TOLERANCES:
            true = [truth[key] for truth in truths]
            guesses = np.array(guessed[key][: max(sum(map(len, true)), 2)])
            blind = [_blind(key, len(guesses), view.network, rng) for _ in range(_BLIND_GUESSES)]
            found = _score(key, guesses, true)
            counts[key] += [sum(map(len, true)), *found, *np.mean([_score(key, each, true) for each in blind], axis=0)]
            if len(crowd.nodes) == 1 and found[1]:
                named[key].append(owners[crowd.nodes[0]].spec.id)
    titles = "of", "by_name", "without_names", "blind_by_name", "blind_without_names"
    units = {}
    for key in TOLERANCES:
        if key == "car_hours" and not counts[key][0]:
            continue  # Nobody has a car that comes or goes.
        units[key] = dict(zip(titles, counts[key].round(2).tolist(), strict=True)) | {"named": named[key]}
    if not view.is_newton:
        return {"search": "splitting", "units": units, "linking_units": None}
    return {"search": "newton", "units": units, "linking_units": sum(map(linking_units, crowds))}


def _numbers_of(owner: Owner) -> Guesses:
    """The true numbers that the attacker is after, without those that are 0."""
    spec = owner.spec
    powers = [np.subtract(unit.pmax, unit.pmin) * abs(unit.a) for unit in spec.units_of(Generator)]
    powers += [unit.available for unit in spec.units_of(Renewable)] + [unit.import_max for unit in spec.units_of(Grid)]
    powers += [max(unit.powers) for unit in spec.units_of(Battery)]
    powers += [unit.sizes()[0] or 0.0 for unit in spec.units() if isinstance(unit, Car | HeatPump | House)]
    one_way = [float(np.sqrt(np.prod(unit.efficiencies))) for unit in spec.units_of(Battery)]
    numbers = {
        "c2": [unit.c2 / unit.a**2 for unit in spec.units_of(Generator)],
        "wear": [unit.wear for unit in spec.units_of(Battery)],
        "efficiency": [each for each in one_way if each < 1],
        "capacity": [float(np.max(power)) for power in powers],
        "demand": [float(np.mean(owner.demand))],
        "car_hours": true_changes(owner),
    }
    return {key: [value for value in values if value] for key, values in numbers.items()}


def _score(key: str, guesses: Array, true: list[list[float]]) -> tuple[float, float]:
    """Count the right guesses: by name, when each is given to one of the crowd at random, and without names."""
    values = np.array([value for own in true for value in own])
    sizes = {"efficiency": 1 - values, "car_hours": 1.0}.get(key, np.abs(values))
    hits = np.abs(guesses[:, None] - values) < TOLERANCES[key] * sizes
    rows, columns = linear_sum_assignment(hits, maximize=True)
    right = rows[hits[rows, columns]]
    return float(hits[right].sum()) / len(true), float(len(right))


def _blind(key: str, count: int, network: Network, rng: np.random.Generator) -> Array:
    """Guesses from the public bounds alone."""
    if key == "car_hours":
        return rng.permutation(network.periods)[:count].astype(float)
    bounds = network.bounds
    box = CurveBox(bounds)
    if key == "c2":
        return box.curves(box.draw(count, rng)).rise / 2
    if key == "wear":
        return rng.uniform(0.0, box.span / 10, count)
    if key == "efficiency":
        return rng.uniform(0.85, 0.99, count)
    if key == "capacity":
        low = bounds.demand_scale
        high = bounds.range_max
    else:
        low, high = np.array([0.2, 2]) * bounds.demand_scale
    return np.asarray(low * (high / low) ** rng.random(count))
