"""The three ways to settle a span. Each takes the totals that it needs, and gives an owner its line for each slot."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dmac_agent.bills import Energy, Gains, Tariff, floors_of, gain_and_loss, shared_part

TotalOf = Callable[[Sequence[int]], list[int]]

_PER_MONEY = 10**12
_NOTHING = Energy(0.0, 0.0)


class Metering(NamedTuple):
    """One slot, as every owner knows it once the readings are summed."""

    own: Energy
    joint: Energy
    price: float


@dataclass(frozen=True)
class Line:
    """One slot of an owner's statement, in MWh, $/MWh and $."""

    slot: Metering
    shared: Energy
    earnings: float
    """From the other owners."""
    fees: float = 0.0
    supplied: Energy = _NOTHING
    """What is left to the owner's own supplier."""
    kept: float = 1.0
    covered: float = 0.0
    """These two say how the floor acts. As they stand here, there is none."""
    remainder: float = 0.0
    """Behind one connection: the member's part of what the prices leave of the bill. `earnings` includes it."""


def at_one_price(slot: Metering, fee: float) -> Line:
    """A line on which shared energy has the slot's price, whatever the member's own tariff."""
    shared = shared_part(slot.own, slot.joint)
    return Line(slot, shared, slot.price * shared.net, fee * shared.imported, _rest(slot.own, shared))


def with_floor(slots: Sequence[Metering], tariffs: Sequence[Tariff], fee: float, total_of: TotalOf) -> list[Line]:
    """Shared energy has the slot's price, but no worse a one than the member's own tariff. It takes one total."""
    shared = [shared_part(slot.own, slot.joint) for slot in slots]
    own = [
        gain_and_loss(each, tariff, slot.price, fee) for each, tariff, slot in zip(shared, tariffs, slots, strict=True)
    ]
    own_numbers = [round(_PER_MONEY * amount) for pair in own for amount in pair]
    sums = [max(each, 0) / _PER_MONEY for each in total_of(own_numbers)]
    gains = [Gains(*pair, gain, loss) for pair, gain, loss in zip(own, sums[::2], sums[1::2], strict=True)]
    lines = []
    for slot, part, tariff, each, floor in zip(slots, shared, tariffs, gains, floors_of(gains), strict=True):
        fees = fee * part.imported
        earnings = floor.gain_of(each) + fees - tariff.cost_of(part)
        lines.append(Line(slot, part, earnings, fees, _rest(slot.own, part), floor.kept, floor.covered))
    return lines


def behind_connection(slots: Sequence[Metering], bill: float, members: int) -> list[Line]:
    """A member pays the slot's price on all its energy. What that leaves of the bill is shared by imported energy."""
    remainder = bill + math.fsum(slot.price * slot.joint.net for slot in slots)
    imported = math.fsum(slot.joint.imported for slot in slots)
    lines = []
    for slot in slots:
        share = slot.own.imported / imported if imported else 1 / (members * len(slots))
        earnings = slot.price * slot.own.net - share * remainder
        lines.append(Line(slot, shared_part(slot.own, slot.joint), earnings, remainder=share * remainder))
    return lines


def for_the_holder(slots: Sequence[Metering], flows: Sequence[Energy], costs: Sequence[float]) -> list[Line]:
    """The connection's holder earns what its supplier charges."""
    return [Line(slot._replace(own=flow), _NOTHING, cost) for slot, flow, cost in zip(slots, flows, costs, strict=True)]


def _rest(own: Energy, shared: Energy) -> Energy:
    return Energy(max(own.imported - shared.imported, 0.0), max(own.exported - shared.exported, 0.0))
