"""Who pays what. Plans and statements use these same rules, on planned and on metered energy.

Energies are in MWh, prices in $/MWh, and money in $. docs/settlement.md explains the rules.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct


class Energy(NamedTuple):
    """What passes a meter in one slot, or all the members' meters together."""

    imported: float
    exported: float

    @classmethod
    def of_net(cls, net: float) -> "Energy":
        return cls(max(-net, 0.0), max(net, 0.0))

    @property
    def net(self) -> float:
        return self.exported - self.imported


class Tariff(NamedTuple):
    """What a member pays for a MWh that it imports, and what it is paid for one that it exports."""

    buy: float
    sell: float

    def cost_of(self, energy: Energy) -> float:
        return self.buy * energy.imported - self.sell * energy.exported


class Gains(Struct, array_like=True, tag="gains"):
    """With own suppliers: what sharing at the slot's price gains and loses against the members' own tariffs."""

    own_gain: float
    own_loss: float
    joint_gain: float
    joint_loss: float


class Remainder(Struct, array_like=True, tag="remainder"):
    """Behind one connection: what the slot's price leaves unpaid of the connection's bill, and who imported."""

    own_import: float
    own_remainder: float
    """0 for all but the connection's holder."""
    joint_import: float
    joint_remainder: float


Stake = Gains | Remainder
"""What an owner needs to know of one period, beside its price, to work out its bill."""


class Course(Struct, array_like=True):
    """What an owner's plan does in one slot."""

    meter: float
    """Its export, MW."""
    cost: float
    """Of all its units, with any supplier or grid connection at its tariff."""
    wear: float
    """The part of that cost which arises behind the meter, such as a battery's wear and an engine's fuel."""
    highest: float
    """The month's highest import before this slot, MW. It is 0 where there is no peak charge."""


class Comparison(Struct, array_like=True):
    """One slot of an owner's plan, beside what it would have done with no community."""

    together: Course
    alone: Course
    stored: float
    """What the plan leaves in the owner's stores is worth this much more than what going alone would leave."""


class Floor(NamedTuple):
    """How the floor acts in one slot."""

    kept: float
    """The share of its gain that a member keeps. The rest makes good the others' losses."""
    covered: float
    """The share of its loss that is made good. It is 1, unless sharing loses money over the whole span."""

    def gain_of(self, gains: Gains) -> float:
        return self.kept * gains.own_gain - (1 - self.covered) * gains.own_loss


def shared_part(own: Energy, joint: Energy) -> Energy:
    """The part of a member's energy that is shared: the lesser of all imports and all exports, pro rata on each side.

    It is linear in `own` for any totals, so a false total reads no meter.
    """
    shared = min(joint)
    imported = own.imported * (shared / joint.imported) if joint.imported else 0.0
    exported = own.exported * (shared / joint.exported) if joint.exported else 0.0
    return Energy(imported, exported)


def gain_and_loss(shared: Energy, tariff: Tariff, price: float, fee: float) -> tuple[float, float]:
    """What a member gains, and what it loses, if its shared energy has this price and not its own tariff."""
    on_imports = shared.imported * (tariff.buy - fee - price)
    on_exports = shared.exported * (price - tariff.sell)
    return max(on_imports, 0.0) + max(on_exports, 0.0), max(-on_imports, 0.0) + max(-on_exports, 0.0)


def floors_of(slots: Sequence[Gains]) -> list[Floor]:
    """The floor in each slot of a span. A slot's gains make good its losses, and other slots' gains any rest."""
    surplus = math.fsum(max(slot.joint_gain - slot.joint_loss, 0.0) for slot in slots)
    deficit = math.fsum(max(slot.joint_loss - slot.joint_gain, 0.0) for slot in slots)
    moved = min(surplus, deficit)
    floors = []
    for slot in slots:
        left = slot.joint_gain - slot.joint_loss
        if left > 0:
            floors.append(Floor(kept=left / slot.joint_gain * (1 - moved / surplus), covered=1.0))
        elif left < 0:
            floors.append(Floor(kept=0.0, covered=1 + left / slot.joint_loss * (1 - moved / deficit)))
        else:
            floors.append(Floor(kept=0.0, covered=1.0))
    return floors


def peak_rises(imports: Sequence[float], months: Sequence[object], paid: dict[object, float]) -> list[float]:
    """How far each slot's import lifts its month's highest. `paid` has the highest so far of some months."""
    highest = dict(paid)
    rises = []
    for power, month in zip(imports, months, strict=True):
        rises.append(max(power - highest.get(month, 0.0), 0.0))
        highest[month] = highest.get(month, 0.0) + rises[-1]
    return rises


def planned_earnings(at_price: Sequence[float], stakes: Sequence[Stake | None]) -> list[float]:
    """What an owner earns in each period of a span, if all meters follow the plans.

    `at_price` is what its net earns at the price. With its own supplier, it earns what sharing takes off its tariff.
    """
    floors = iter(floors_of([stake for stake in stakes if isinstance(stake, Gains)]))
    remainders = [stake for stake in stakes if isinstance(stake, Remainder)]
    imported = math.fsum(each.joint_import for each in remainders)
    rate = math.fsum(each.joint_remainder for each in remainders) / imported if imported > 0 else 0.0
    earnings = []
    for earned, stake in zip(at_price, stakes, strict=True):
        if isinstance(stake, Gains):
            earnings.append(next(floors).gain_of(stake))
        elif isinstance(stake, Remainder):
            earnings.append(earned + stake.own_remainder - rate * stake.own_import)
        else:
            earnings.append(earned)
    return earnings
