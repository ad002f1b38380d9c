"""A line for each slot, with its price. Plans are pruned, and a settlement may come long after."""

from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from dmac_agent.storage.plans import Plan, PlanStatus
from dmac_agent.units.base.unit import series

TRADES_FILE = "trades.jsonl"


class Trade(Struct, array_like=True):
    """In MW and $/MWh. `buy` and `sell` are the owner's own tariff, if it has one."""

    slot: int
    status: PlanStatus
    fast: bool
    price: float | None
    net: float
    buy: float | None
    sell: float | None

    @classmethod
    def of(cls, plan: Plan) -> "Trade":
        buy, sell = (None if each is None else series(each, 1)[0] for each in plan.inputs.tariff)
        return cls(plan.start, plan.status, plan.fast, plan.price[0] if plan.price else None, plan.net[0], buy, sell)


def record_trade(folder: Path, plan: Plan) -> None:
    """A line begins with its break, so one that a crash cut short spoils no other."""
    (folder / TRADES_FILE).touch(0o600)
    with (folder / TRADES_FILE).open("ab") as file:
        file.write(b"\n" + msgspec.json.encode(Trade.of(plan)))


def read_trades(folder: Path, start: int, end: int) -> dict[int, Trade]:
    """A slot that was served on the clock beats one that was played fast."""
    found, path, decode = dict[int, Trade](), folder / TRADES_FILE, msgspec.json.Decoder(Trade).decode
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(msgspec.DecodeError):
            trade = decode(line)
            if start <= trade.slot < end and not (trade.fast and not found.get(trade.slot, trade).fast):
                found[trade.slot] = trade
    return found
