"""Payments in whole cents that still cancel. Each is rounded to the nearest, and then a few by lot the other way."""

from collections.abc import Callable, Sequence

_BINS = 256
_ROUNDS = 5


def in_cents(amount: float, lot: float, total_of: Callable[[Sequence[int]], list[int]]) -> int:
    """This owner's amount in whole cents, such that all owners' cents sum to 0. The amounts must sum to 0 too.

    The totals count the lots, in [0, 1), in ever finer bins until one edge parts off as many owners as there are cents
    in excess. To rank the remainders instead would show them, and at a low price a remainder is a meter's reading.
    """
    cents = round(100 * amount)
    (excess,) = total_of([cents])
    if not excess:
        return cents
    adds_to_excess = (cents - 100 * amount) * excess > 0
    if not adds_to_excess:
        lot = -1.0  # Below every edge, so never drawn.
    low = 0.0
    width = 1.0
    for _ in range(_ROUNDS):
        width /= _BINS
        edges = [low + width * place for place in range(_BINS)]
        above = total_of([int(lot >= edge) for edge in edges])
        low = max((edge for edge, count in zip(edges, above, strict=True) if count >= abs(excess)), default=low)
        if abs(excess) in above:
            break
    if lot >= low:
        return cents - 1 if excess > 0 else cents + 1
    return cents
