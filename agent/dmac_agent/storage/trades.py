"""A line for each slot, with its price and what it cost. Plans are pruned, and a settlement may come long after."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from dmac_agent.bills import Comparison, Stake, planned_earnings
from dmac_agent.storage.plans import Plan, PlanStatus
from dmac_agent.units.base.unit import series

TRADES_FILE = "trades.jsonl"


class Trade(Struct, array_like=True):
    """One slot's trade, in MW and $/MWh. `buy` and `sell` are the owner's own tariff, if it has one.

    `fast` marks a slot that was not served on the clock, but played fast or planned by a run.
    """

    slot: int
    status: PlanStatus
    fast: bool
    price: float | None
    net: float
    buy: float | None
    sell: float | None
    stake: Stake | None = None
    comparison: Comparison | None = None
    fee: float = 0.0
    is_of_run: bool = False

    @classmethod
    def of(cls, plan: Plan) -> "Trade":
        buy, sell = (None if each is None else series(each, 1)[0] for each in plan.inputs.tariff)
        price = plan.price[0] if plan.price else None
        return cls(
            plan.start, plan.status, plan.fast, price, plan.net[0], buy, sell, plan.stake, plan.comparison, plan.fee
        )


class PlannedAccount(NamedTuple):
    """An owner's money over some slots, if all meters follow the plans."""

    earnings: list[float]
    cost: float
    cost_alone: float

    @property
    def saving(self) -> float:
        return self.cost_alone - self.cost + math.fsum(self.earnings)


def earnings_by_slot(trades: Sequence[Trade], hours: float) -> list[float]:
    at_price = [hours * trade.net * (trade.price or 0.0) for trade in trades]
    return planned_earnings(at_price, [trade.stake for trade in trades])


def planned_account(trades: Sequence[Trade], hours: float) -> PlannedAccount | None:
    """The account of these trades, or None unless each slot was compared with going alone."""
    comparisons = [trade.comparison for trade in trades if trade.comparison]
    if not trades or len(comparisons) < len(trades):
        return None
    cost = math.fsum(each.together.cost for each in comparisons)
    cost_alone = math.fsum(each.alone.cost + each.stored for each in comparisons)
    return PlannedAccount(earnings_by_slot(trades, hours), cost, cost_alone)


def record_trades(folder: Path, trades: Iterable[Trade]) -> None:
    """Append a line for each trade. A line begins with its break, so one that a crash cut short spoils no other."""
    (folder / TRADES_FILE).touch(0o600)
    with (folder / TRADES_FILE).open("ab") as file:
        file.write(b"".join(b"\n" + msgspec.json.encode(trade) for trade in trades))


def read_trades(folder: Path, start: int, end: int) -> dict[int, Trade]:
    """The trades from `start` up to `end`, by slot. One that was served on the clock beats one that was played fast."""
    found: dict[int, Trade] = {}
    path = folder / TRADES_FILE
    decode = msgspec.json.Decoder(Trade).decode
    lines = path.read_bytes().splitlines() if path.exists() else []
    for line in lines:
        with suppress(msgspec.DecodeError):
            trade = decode(line)
            is_beaten = trade.fast and trade.slot in found and not found[trade.slot].fast
            if start <= trade.slot < end and not is_beaten:
                found[trade.slot] = trade
    return found
