"""Payments in whole cents that still cancel. Each is rounded to the nearest, and then a few by lot the other way."""

from collections.abc import Callable, Sequence

_BINS = 256
_ROUNDS = 5


def in_cents(amount: float, lot: float, total_of: Callable[[Sequence[int]], list[int]]) -> int:
    """The amounts must sum to 0. The totals count the lots, in [0, 1), in ever finer bins until one edge parts them.

    To rank the remainders instead would show them, and at a low price a remainder is a meter's reading.
    """
    cents = round(100 * amount)
    (excess,), low, width = total_of([cents]), 0.0, 1.0
    if not excess:
        return cents
    lot = lot if (cents - 100 * amount) * excess > 0 else -1.0
    for _ in range(_ROUNDS):
        width /= _BINS
        edges = [low + width * place for place in range(_BINS)]
        above = total_of([int(lot >= edge) for edge in edges])
        low = max((edge for edge, count in zip(edges, above, strict=True) if count >= abs(excess)), default=low)
        if abs(excess) in above:
            break
    return cents - (lot >= low) * (1 if excess > 0 else -1)
