"""Each slot's price for a settlement, from the owners' records of what the service agreed."""

import math
from collections.abc import Sequence

from dmac_agent.settlement.totals import FALSE_TOTAL, MaskedTotals, SharedRefusal
from dmac_agent.storage.trades import Trade
from dmac_protocol.errors import ExitStatus
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.size_limits import MAX_SETTLED_PRICE
from dmac_protocol.slots import label_of

_PER_PRICE = 10**6


def agreed_prices(totals: MaskedTotals, terms: Terms, trades: Sequence[Trade | None]) -> list[float | None]:
    """Each slot's price, or None where nobody has one. It takes one total.

    An absent owner never heard a slot's price. So it is the mean of those who did, or else of those who carried one.
    """
    sums = totals.of([number for trade in trades for number in _price_numbers(trade)])
    prices: list[float | None] = []
    for place in range(0, len(sums), 4):
        agreed = sums[place : place + 2]
        carried = sums[place + 2 : place + 4]
        total, count = agreed if agreed[1] else carried
        prices.append(total / count / _PER_PRICE if count else None)
    if any(abs(price or 0.0) > MAX_SETTLED_PRICE for price in prices):  # An overflow could else name an owner.
        raise SharedRefusal(FALSE_TOTAL, ExitStatus.SPOILED)
    return prices


def require_undisputed(
    totals: MaskedTotals, terms: Terms, trades: Sequence[Trade | None], prices: Sequence[float | None]
) -> None:
    """Stop if some owner agreed on another price for a slot. It takes one total."""
    by_slot = zip(terms.starts, trades, prices, strict=True)
    disputed = [slot for slot, trade, price in by_slot if _disputes(trade, price)]
    if totals.anyone(bool(disputed))[0]:
        where = f", first for {label_of(disputed[0])}" if disputed else ""
        raise SharedRefusal(f"the owners' records of the agreed prices differ{where}; give --price")


def _price_numbers(trade: Trade | None) -> list[int]:
    """A price and a count of 1: in the first two places if it was agreed, and else in the last two."""
    if trade is None or trade.price is None:
        return [0, 0, 0, 0]
    numbers = [round(_PER_PRICE * trade.price), 1]
    return [*numbers, 0, 0] if trade.status == "agreed" else [0, 0, *numbers]


def _disputes(trade: Trade | None, price: float | None) -> bool:
    if trade is None or trade.status != "agreed" or trade.price is None:
        return False
    return price is None or not math.isclose(price, trade.price, rel_tol=1e-3, abs_tol=0.01)
