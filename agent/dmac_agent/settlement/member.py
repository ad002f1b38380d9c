"""One owner's steps in a settlement. No reading enters a total until every owner is ready, and has consented."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import unit_slips, usual_power
from dmac_agent.privacy.claims import require_settling_crowd
from dmac_agent.settlement import consent
from dmac_agent.settlement.cents import in_cents
from dmac_agent.settlement.statement import Row, Statement, Tariff, row_of, statement_of
from dmac_agent.settlement.totals import FALSE_TOTAL, Totals
from dmac_agent.storage.plans import plans_in
from dmac_agent.storage.trades import Trade, read_trades
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.layout import METERED_FILE
from dmac_protocol.messages import Sums
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.size_limits import MAX_SETTLED_PRICE
from dmac_protocol.slots import label_of

_PER_MWH = 10**9
_PER_PRICE = 10**6
_LARGEST_READING = 100
"""Times the largest power that the network's bounds speak of."""


class Metered(NamedTuple):
    """MWh in each slot."""

    imports: list[float]
    exports: list[float]
    warnings: list[str]


ReadMeter = Callable[[Path, Terms], Metered]


class Share(NamedTuple):
    """One who is no member has no statement. The operator gets `sums` only if all allow it."""

    statement: Statement | None
    rows: list[Row]
    sums: Sums | None


class SharedRefusal(DmacError):
    """Every owner reaches it from the same totals, so nobody needs to be told."""


@dataclass
class Member:
    folder: Path
    spec: AgentSpec
    network: Network
    terms: Terms
    consents: bool
    read: ReadMeter
    has_own_price: bool
    """Behind a feeder's limit, an owner's price may differ from the community's."""

    def __post_init__(self) -> None:
        """All that is slow is done before the others wait. A bad meter file matters only if it is a member's."""
        self._trades, self._has_connection = self._own_trades(), any(unit.is_connection for unit in self.spec.units())
        self.metered: Metered | DmacError
        try:
            self.metered = self._possible(self.read(self.folder / METERED_FILE, self.terms))
        except DmacError as error:
            self.metered = error

    def _possible(self, metered: Metered) -> Metered:
        bounds, hours = self.network.bounds, self.network.period_hours
        most = _LARGEST_READING * (bounds.range_max + bounds.demand_scale) * hours
        for slot, *energies in zip(self.terms.starts, metered.imports, metered.exports, strict=True):
            if max(energies) > most:
                raise DmacError(
                    f"{self.folder / METERED_FILE}: the reading for {label_of(slot)} is far beyond the bounds in "
                    "network.toml; correct it or its unit, or title a counter as in `import (kWh counter)`"
                )
        if max(metered.imports + metered.exports) > usual_power(self.network) * hours:
            metered.warnings.append(f"{METERED_FILE} has a reading far above what network.toml expects; check its unit")
        return metered._replace(warnings=metered.warnings + unit_slips(self.spec, self.network))

    def _own_trades(self) -> list[Trade | None]:
        found, plans = read_trades(self.folder, self.terms.start, self.terms.end), plans_in(self.folder)
        for slot in set(plans.slots(self.terms.start, self.terms.end)) - found.keys():
            if plan := plans.get(slot):
                found[slot] = Trade.of(plan)
        return [found.get(slot) for slot in self.terms.starts]

    def settle(self, totals: Totals) -> Share:
        connections, has_the_only_one = totals.count(self._has_connection)
        terms, is_member = self.terms, not has_the_only_one
        require_settling_crowd(self.spec, self.network, len(self.network.agents) - (connections == 1), self.folder)
        prices = self._agreed_prices(totals) if terms.price is None else [terms.price] * terms.slots
        metered = self.metered if is_member else Metered([0.0] * terms.slots, [0.0] * terms.slots, [])
        if isinstance(metered, DmacError):
            raise metered
        imports, exports = ([round(_PER_MWH * each) for each in side] for side in metered[:2])
        roster = sorted(self.network.ids), connections == 1, is_member
        own = consent.Contribution(FORMAT, roster, terms.start, terms.length, imports, exports)
        objections = consent.has_changed(self.folder, own), not self.consents, not self.spec.operator_sees_sums
        is_correction, lacks_consent, is_withheld = totals.anyone(*objections)
        if is_correction and lacks_consent:
            raise SharedRefusal(
                "some member's meter data, or the slots' length, have changed since these slots were settled. New "
                "totals would show that change to every owner, slot by slot, and to an operator who gets sums; to "
                "consent, every owner adds --again",
                ExitStatus.BUDGET,
            )
        consent.record(self.folder, own)
        joint = [each / _PER_MWH for each in totals.of(imports + exports)]
        if min(joint) < 0:
            raise SharedRefusal(FALSE_TOTAL, ExitStatus.SPOILED)
        joint_pairs = list(zip(joint[: terms.slots], joint[terms.slots :], strict=True))
        own_pairs = ((into / _PER_MWH, out / _PER_MWH) for into, out in zip(imports, exports, strict=True))
        rows = [row_of(*each, terms.fee) for each in zip(own_pairs, joint_pairs, prices, strict=True)]
        statement = statement_of(self.spec.id, terms, rows, self._tariffs())
        statement.payment = in_cents(statement.earnings, totals.lot((terms, prices, joint)), totals.of) / 100
        statement.is_correction, statement.warnings = is_correction, metered.warnings
        shared = math.fsum(map(min, joint_pairs))
        sums = Sums(math.fsum(joint[: terms.slots]), math.fsum(joint[terms.slots :]), shared, terms.fee * shared)
        return Share(statement if is_member else None, rows, None if is_withheld else sums)

    def _agreed_prices(self, totals: Totals) -> list[float]:
        """An absent owner never heard a slot's price. It is the mean of those who did, or else of those who carried."""
        numbers, trades = [], [None] * self.terms.slots if self.has_own_price else self._trades
        for trade in trades:
            price = [round(_PER_PRICE * trade.price), 1] if trade and trade.price is not None else [0, 0]
            numbers += [*price, 0, 0] if trade and trade.status == "agreed" else [0, 0, *price]
        sums, prices, disputed = totals.of(numbers), [], []
        for slot, trade, at in zip(self.terms.starts, trades, range(0, len(sums), 4), strict=True):
            total, count = sums[at : at + 2] if sums[at + 1] else sums[at + 2 : at + 4]
            if not count:
                raise SharedRefusal(f"no owner has a price for {label_of(slot)}; give --price, or settle other slots")
            prices.append(total / count / _PER_PRICE)
            if abs(prices[-1]) > MAX_SETTLED_PRICE:  # Or an owner's earnings could overflow, and so name it.
                raise SharedRefusal(FALSE_TOTAL, ExitStatus.SPOILED)
            if trade and trade.status == "agreed" and trade.price is not None:
                disputed += [label_of(slot)] * (not math.isclose(prices[-1], trade.price, rel_tol=1e-3, abs_tol=0.01))
        if totals.anyone(bool(disputed))[0]:
            where = f", first for {disputed[0]}" if disputed else ""
            raise SharedRefusal(f"the owners' records of the agreed prices differ{where}; give --price")
        return prices

    def _tariffs(self) -> list[Tariff]:
        """As they were in each slot, or else as the agent file has them now."""
        buy, sell = self.spec.tariff
        usual: Tariff = (buy, sell) if isinstance(buy, float) and isinstance(sell, float) else (None, None)
        return [(trade.buy, trade.sell) if trade and trade.buy is not None else usual for trade in self._trades]
