"""Payments in whole cents that still cancel: those with the largest remainders are rounded up."""

import math
import random
from collections.abc import Callable, Sequence

_BINS = 256
_ROUNDS = 5
_DITHER = 1e-4
"""Of a cent. It parts equal remainders."""


def in_cents(amount: float, total_of: Callable[[Sequence[int]], list[int]]) -> int:
    """The amounts must sum to 0. The totals count the remainders in ever finer bins, until one edge parts them."""
    cents = 100 * amount + _DITHER * random.SystemRandom().random()
    whole, remainder = math.floor(cents), cents % 1
    (owed,), low, width = total_of([-whole]), 0.0, 1.0
    for _ in range(_ROUNDS):
        width /= _BINS
        edges = [low + width * place for place in range(_BINS)]
        above = total_of([int(remainder >= edge) for edge in edges])
        low = max((edge for edge, count in zip(edges, above, strict=True) if count >= owed), default=low)
        if owed in above or owed <= 0:
            break
    return whole + (owed > 0 and remainder >= low)
