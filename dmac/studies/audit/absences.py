"""A day of the service in which owners stay away in turn, attacked by a member and by the coordinator."""

import math
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import msgspec
import numpy as np

from dmac.progress import counted
from dmac.studies.audit.crowds import crowds_of
from dmac.studies.audit.simulated_run import SimulatedTotalsRun
from dmac.studies.audit.unit_guesses import linking_units
from dmac.studies.audit.view import TotalsView
from dmac.systems.importers import service_tables
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.arrays import Array
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.service.inputs import Inputs, limits_over
from dmac_agent.service.planning import Agreement, Planner
from dmac_agent.storage.plans import Plan
from dmac_agent.units.renewable import Renewable
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import DAY, Span, Timetable, parse_instant

_CORRELATION = 0.99
"""A guess of a profile counts if it follows the true one so closely, whatever its scale and offset."""

_RIGHT_SIDES = 0.9
_ABSENCES = 6
_KEYS = ("load", "schedule", "stores", "break_even")
_FEWEST_PERIODS = 6
_MOVED = 1e-4
"""Of a typical price or demand: a smaller change is taken for none."""


@dataclass(frozen=True)
class PlayedSlot:
    """The run of one slot, and the plan of each owner who took part, by node."""

    run: SimulatedTotalsRun
    plans: dict[int, Plan]


class Day:
    """Plays slots with the owners' real files, each from the last slot that all were at."""

    def __init__(self, whole: WholeSystem, rng: np.random.Generator) -> None:
        self._whole = whole
        self._rng = rng
        network = whole.network
        self.timetable = Timetable(network, Span(fast=True))
        self._inputs = [Inputs(owner.folder, owner.spec.id, network, service_tables) for owner in whole.owners]
        self.last: PlayedSlot | None = None

    def play(self, slot: int, absent: int | None = None, counted_at: list[float] | None = None) -> PlayedSlot | None:
        """Play one slot, and return None if there is no agreement.

        An absent owner is a fixed trade to the others: `counted_at`, or else 0.
        """
        network = self._whole.network
        table = self.timetable
        planners = []
        network = msgspec.structs.replace(
            network, limits=limits_over(network, [slot + k * table.length for k in range(network.periods)])
        )
        for node, inputs in enumerate(self._inputs):
            earlier = [self.last.plans[node]] if self.last else []
            planners.append(Planner(inputs.folder, network, table, slot, inputs.at(slot), earlier))
        owners = [planner.owner for planner in planners]
        if absent is not None:
            demand = [-net for net in counted_at or [0.0] * network.periods]
            owners[absent] = replace(
                owners[absent], spec=AgentSpec(format=FORMAT, id=network.ids[absent], demand=demand)
            )
        run = SimulatedTotalsRun(WholeSystem(network, owners), parameters_for(network), self._rng)
        if not run.has_converged:
            return None
        price = run.price.tolist()
        plans = {}
        for node in set(range(len(owners))) - {absent}:
            plans[node] = planners[node].agreed(Agreement(network.ids, run.fleet.values(node, 0), price, {}, 0.0, []))
        return PlayedSlot(run, plans)


def attack_absences(whole: WholeSystem, rng: np.random.Generator) -> dict[str, Any] | None:
    """Count what a member guesses right of absent owners: with stand-ins, without them, and blind.

    Returns None for a system that this cannot play. Only the score looks at the absent owner's plan.
    """
    network = whole.network
    specs = [owner.spec for owner in whole.owners]
    is_covered = network.service and network.periods > 1 and not network.watched_grid
    if not is_covered or parameters_for(network).rule.family != "totals":
        return None
    # Whoever holds the connection takes up what the others leave, and so sees most in its own plan.
    member = next((node for node, spec in enumerate(specs) if any(unit.is_connection for unit in spec.units())), 0)
    others = [node for node, name in enumerate(network.ids) if node != member and name not in network.essential]
    day = Day(whole, rng)
    scores: dict[str, list[dict[str, bool]]] = {"with_stand_ins": [], "without": [], "blind": []}
    length = day.timetable.length
    first = parse_instant(next(iter(network.times), None)) or 0
    chosen = rng.permutation(others)[:_ABSENCES].tolist()
    for number, absent in enumerate(counted(chosen, "absence")):
        slot = day.timetable.slot_at(first) + number * max(DAY // length // len(chosen), 2) * length
        if (before := day.play(slot)) is None:
            continue
        day.last = before
        net = before.plans[absent].net
        for design, position in (("with_stand_ins", net[1:] + net[:1]), ("without", None)):
            if after := day.play(slot + length, absent, position):
                scores[design].append(_score(_guesses(before, after, member, absent), before, absent))
        scores["blind"].append(_score(_blind(before, absent, rng), before, absent))
    found = {design: _tally(rows) for design, rows in scores.items()}
    return {"member": network.ids[member], "absent": [network.ids[node] for node in chosen], **found}


def _tally(scores: list[dict[str, bool]]) -> dict[str, list[int]]:
    """For each thing that is guessed: how often the guess was right, and how often it was scored."""
    return {key: [sum(each.get(key, 0) for each in scores), sum(key in each for each in scores)] for key in _KEYS}


@dataclass(frozen=True)
class _Guess:
    """What an attacker takes to be true of the absent owner."""

    profiles: list[Array]
    """For the periods that both slots share. The best of them is scored."""
    stores: int | None
    sells: Array
    """1 where its break-even price is taken to lie below the price, −1 where above, and 0 for no guess."""


def _guesses(before: PlayedSlot, after: PlayedSlot, member: int, absent: int) -> _Guess:
    """Guess at the absent owner from the member's two views and plans. The coordinator has only the rise in price."""
    flow_before, stores_before = _first_total(before.run.view([member]), absent)
    flow_after, stores_after = _first_total(after.run.view([member]), absent)
    own = np.subtract(after.plans[member].net[:-1], before.plans[member].net[1:])
    rise = after.run.price[:-1] - before.run.price[1:]
    has_moved = np.abs(rise) > _MOVED * np.abs(before.run.price).mean()
    sells = np.where(has_moved, np.sign(rise), 0.0)
    stores = None if stores_before is None else stores_before - (stores_after or 0)
    return _Guess([flow_after[:-1] - flow_before[1:], own, rise], stores, sells)


def _first_total(view: TotalsView, absent: int) -> tuple[Array, int | None]:
    """The flow of the absent owner's crowd where the search starts, and its count of stores if that shows."""
    if not view.is_linked:
        return np.array(view.steps[0]["total"][: view.network.periods]), None
    crowd = next(each for each in crowds_of(view) if absent in each.nodes)
    return crowd.first_flows, linking_units(crowd) if crowd.matrices else None


def _blind(before: PlayedSlot, absent: int, rng: np.random.Generator) -> _Guess:
    """A guess made without a view: the absent owner is like the others together, and like one of them at random."""
    others = [plan for node, plan in before.plans.items() if node != absent]
    load = sum(_load(plan) for plan in others)
    like = others[rng.integers(len(others))]
    return _Guess([np.asarray(load), _load(like), np.array(like.net[1:])], _stores(like), np.sign(like.net[1:]))


def _score(guess: _Guess, before: PlayedSlot, absent: int) -> dict[str, bool]:
    """Whether each part of the guess is right. What the owner does not have, such as units, is not scored."""
    plan = before.plans[absent]
    slack = _MOVED * before.run.whole.network.bounds.demand_scale
    load = _load(plan)
    net = np.array(plan.net[1:])
    roofs = [unit for each in before.plans.values() for unit in each.inputs.units_of(Renewable)]
    is_dark = sum((np.array(unit.limits(len(plan.net))[1][1:]) for unit in roofs), 0 * load) == 0
    # Roofs blur a total by day, and anyone knows when it is night.
    nights = [list(periods) for dark, periods in groupby(range(len(net)), is_dark.__getitem__) if dark]
    found = {"stores": guess.stores == _stores(plan)} if _stores(plan) else {}
    long_spans = [each for each in (*nights, list(range(len(net)))) if len(each) >= _FEWEST_PERIODS]
    for key, truth in (("load", load), ("schedule", net + load)):
        spans = [each for each in long_spans if np.ptp(truth[each]) > slack]
        if spans:
            fits = (_correlation(each[span], truth[span]) for each in guess.profiles for span in spans)
            found[key] = max(fits) > _CORRELATION
    if plan.units:
        right = (guess.sells == np.sign(net))[(guess.sells != 0) & (np.abs(net) > slack)]
        found["break_even"] = len(right) >= min(_FEWEST_PERIODS, len(net)) and bool(right.mean() > _RIGHT_SIDES)
    return found


def _load(plan: Plan) -> Array:
    """The owner's demand in each period but the first."""
    return np.asarray(np.sum([unit.supply for unit in plan.units], axis=0) - np.array(plan.net))[1:]


def _stores(plan: Plan) -> int:
    """How many of the owner's units link periods."""
    return sum(plan.inputs.with_units([unit]).links_periods for unit in plan.inputs.units())


def _correlation(guess: Array, truth: Array) -> float:
    guess = guess - guess.mean()
    truth = truth - truth.mean()
    return abs(float(guess @ truth)) / (math.sqrt((guess @ guess) * (truth @ truth)) or 1.0)
