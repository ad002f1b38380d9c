"""One owner's steps in a settlement. No reading enters a total until every owner is ready, and has consented."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from dmac_agent.bills import Energy, Tariff, shared_part
from dmac_agent.economics.checks import check_contract
from dmac_agent.privacy.claims import require_settling_crowd
from dmac_agent.settlement import consent, rules
from dmac_agent.settlement.cents import in_cents
from dmac_agent.settlement.connection import ConnectionBill, connection_bill, meter_warnings, seems_swapped
from dmac_agent.settlement.prices import agreed_prices, require_undisputed
from dmac_agent.settlement.records import Records
from dmac_agent.settlement.rules import Line, Metering
from dmac_agent.settlement.saving import costs_of, doubt_of
from dmac_agent.settlement.statement import Sheet, peaks_on_other_statements
from dmac_agent.settlement.totals import FALSE_TOTAL, MaskedTotals, SharedRefusal
from dmac_agent.units.grid import Grid
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.layout import AGENT_FILE, METERED_FILE
from dmac_protocol.messages import Sums
from dmac_protocol.schema import FORMAT
from dmac_protocol.size_limits import MAX_SETTLED_PRICE
from dmac_protocol.slots import label_of

_PER_MWH = 10**9
_PER_PRICE = 10**6
_NEVER_DRAWN = -1.0
"""The lot of an owner whose payment must not be rounded the other way."""
_NO_CONSENT = (
    "these slots were settled before, and since then some member's meter data or tariff, the price, the fee, the "
    "members or the slots' length have changed. New totals would show that change to every owner, slot by slot, and to "
    "an operator who gets sums; to consent, every owner adds --again"
)

_OTHER_TOTALS = (
    "these slots were settled before, at other prices or with other totals of the readings. A new total of the gains "
    "would show more of the members' tariffs and meters. Find out what changed; to consent, every owner adds --again"
)


class Share(NamedTuple):
    """What a settlement gives one owner.

    An owner who has no part in the payments has no sheet. The operator gets `sums` only if all allow it.
    """

    sheet: Sheet | None
    sums: Sums | None


class SettlingOwner:
    """One owner in one settlement.

    All that is slow is done when it is made, before the others wait. A fault is kept until they can hear of it.
    """

    def __init__(self, records: Records, consents: bool, has_own_price: bool) -> None:
        """With `has_own_price`, the owner is behind a feeder's limit, so its price may differ from the community's."""
        self._records = records
        self._terms = records.terms
        self._settlement = records.network.settlement
        self._consents = consents
        self._trades = [None] * records.terms.slots if has_own_price else records.trades
        self._connection = next(iter(records.spec.units_of(Grid)), None)
        self._warnings: list[str] = []
        self._tariffs: list[Tariff] | None = None
        self._meter: list[Energy] | None = None
        self._fault: DmacError | None = None
        self._meter_fault: DmacError | None = None
        try:
            check_contract(records.spec, records.network, str(records.folder / AGENT_FILE))
            records.require_these_members()
            self._read_tariffs()
        except DmacError as error:
            self._fault = error
        try:
            self._read_meter()
        except DmacError as error:
            self._meter_fault = error

    @property
    def _holds_shared_connection(self) -> bool:
        return self._settlement == "connection" and self._connection is not None

    def _read_tariffs(self) -> None:
        """Read the owner's tariffs. Where the payments do not rest on them, unknown ones only hide the saving."""
        if self._records.spec.contract is None:
            return
        try:
            self._tariffs = self._records.tariffs()
        except DmacError as error:
            if self._settlement == "suppliers" or self._holds_shared_connection:
                raise
            self._warnings.append(f"the saving is not known: {error}")

    def _read_meter(self) -> None:
        """Read the meter file. The holder of a shared connection needs none, since the members' sum can stand in."""
        if self._holds_shared_connection and not (self._records.folder / METERED_FILE).exists():
            return
        imports, exports, warnings = self._records.metered()
        self._warnings = warnings + self._warnings
        self._meter = [Energy(_rounded(into), _rounded(out)) for into, out in zip(imports, exports, strict=True)]

    def settle(self, totals: MaskedTotals) -> Share:
        """Take every total of the settlement with the other owners, and work out this owner's share."""
        records = self._records
        terms = self._terms
        if self._fault:
            raise self._fault
        connections, has_the_only_one = totals.count(self._connection is not None)
        self._require_one_connection(connections, has_the_only_one)
        members = len(records.network.agents) - (connections == 1)
        require_settling_crowd(records.spec, records.network, members, records.folder)
        known_prices = self._known_prices(totals)
        if self._meter_fault and (self._holds_shared_connection or not has_the_only_one):
            raise self._meter_fault
        own = self._meter if self._meter and not has_the_only_one else [Energy(0.0, 0.0)] * terms.slots
        contribution = self._contribution(own, known_prices, connections == 1, not has_the_only_one)
        has_changed = consent.has_changed(records.folder / consent.READINGS, contribution)
        is_correction, lacks_consent, is_withheld = totals.anyone(
            has_changed, not self._consents, not records.spec.operator_sees_sums
        )
        if is_correction and lacks_consent:
            raise SharedRefusal(_NO_CONSENT, ExitStatus.BUDGET)

        consent.record(records.folder / consent.READINGS, contribution)
        sums = [each / _PER_MWH for each in totals.of(contribution.imports + contribution.exports)]
        if min(sums) < 0:
            raise SharedRefusal(FALSE_TOTAL, ExitStatus.SPOILED)
        joint = list(map(Energy, sums[: terms.slots], sums[terms.slots :]))
        prices = self._all_prices(totals, known_prices, own, joint)
        slots = list(map(Metering, own, joint, prices))
        if self._settlement == "suppliers":
            self._consent_to_gains(contribution, slots)

        sheet = self._sheet(totals, slots, members)
        earnings = sheet.bill.cents / 100 if sheet.bill else math.fsum(line.earnings for line in sheet.lines)
        lot = _NEVER_DRAWN if sheet.bill else totals.lot((terms, prices, sums))
        sheet.payment = in_cents(earnings, lot, totals.of) / 100
        sheet.is_correction = is_correction
        has_statement = self._holds_shared_connection or not has_the_only_one
        return Share(sheet if has_statement else None, None if is_withheld else _sums_of(joint, terms.fee))

    def _consent_to_gains(self, readings: consent.Contribution, slots: Sequence[Metering]) -> None:
        """Record what the total of the gains rests on, and refuse a changed one without the owner's consent.

        One liar can move a slot's price or joint readings. The gains at many such would show tariffs and meters.
        """
        record = self._records.folder / consent.GAINS
        gains = replace(readings, rates=consent.digests_of((slot.joint, slot.price) for slot in slots))
        if consent.has_changed(record, gains) and not self._consents:
            raise DmacError(_OTHER_TOTALS, ExitStatus.BUDGET)
        consent.record(record, gains)

    def _require_one_connection(self, connections: int, has_the_only_one: bool) -> None:
        if self._settlement != "connection":
            return
        if connections != 1:
            raise SharedRefusal(f"the members share one grid connection, and {connections} owners hold one; keep one")
        if self._connection and not has_the_only_one:
            raise DmacError(FALSE_TOTAL, ExitStatus.SPOILED)

    def _known_prices(self, totals: MaskedTotals) -> list[float | None]:
        """The given price, or the agreed ones. Only a network that names its settlement can do without some."""
        terms = self._terms
        if terms.price is not None:
            return [terms.price] * terms.slots
        prices = agreed_prices(totals, terms, self._trades)
        if None in prices and not self._settlement:
            slot = label_of(terms.starts[prices.index(None)])
            raise SharedRefusal(f"no owner has a price for {slot}; give --price, or settle other slots")
        require_undisputed(totals, terms, self._trades, prices)
        return prices

    def _all_prices(
        self, totals: MaskedTotals, known: Sequence[float | None], own: Sequence[Energy], joint: Sequence[Energy]
    ) -> list[float]:
        """A price for every slot. One that was never agreed gets its price from the tariffs, by one more total."""
        lacking = [place for place, price in enumerate(known) if price is None]
        parts = [round(_PER_PRICE * self._part_of_price(place, own[place], joint[place])) for place in lacking]
        found = dict(zip(lacking, totals.of(parts) if lacking else [], strict=True))
        if any(abs(price) > _PER_PRICE * MAX_SETTLED_PRICE for price in found.values()):
            raise SharedRefusal(FALSE_TOTAL, ExitStatus.SPOILED)
        if lacking:
            self._warnings.append(
                f"{len(lacking):,} slot(s) had no agreed price, so their price comes from the tariffs"
            )
        return [found[place] / _PER_PRICE if price is None else price for place, price in enumerate(known)]

    def _part_of_price(self, place: int, own: Energy, joint: Energy) -> float:
        """This owner's part in the price of a slot that was never agreed.

        The parts add up to the connection's tariff, or to the middle between the members' mean tariffs.
        """
        if self._tariffs is None or not (self._settlement == "suppliers" or self._holds_shared_connection):
            return 0.0
        buy, sell = self._tariffs[place]
        if self._holds_shared_connection:
            return sell if joint.net > 0 else buy
        shared = shared_part(own, joint)
        return ((buy - self._terms.fee) * shared.imported + sell * shared.exported) / (2 * min(joint) or 1.0)

    def _contribution(
        self, own: Sequence[Energy], prices: Sequence[float | None], has_holder: bool, is_member: bool
    ) -> consent.Contribution:
        """What this owner is about to put into the totals."""
        terms = self._terms
        tariffs = self._tariffs or []
        facts: list[object] = []
        if self._settlement == "suppliers":
            facts = [(tariff, price, terms.fee) for tariff, price in zip(tariffs, prices, strict=True)]
        elif self._connection and self._holds_shared_connection:
            facts = [(*each, self._connection.peak) for each in zip(tariffs, self._meter or own, strict=True)]
        return consent.Contribution(
            FORMAT,
            (sorted(self._records.network.ids), has_holder, is_member),
            terms.start,
            terms.length,
            imports=[round(_PER_MWH * each.imported) for each in own],
            exports=[round(_PER_MWH * each.exported) for each in own],
            rates=consent.digests_of(facts),
        )

    def _sheet(self, totals: MaskedTotals, slots: list[Metering], members: int) -> Sheet:
        """The owner's lines, by the network's way of settling."""
        records = self._records
        terms = self._terms
        sheet = Sheet(records.spec.id, terms, self._settlement, [], self._tariffs, self._warnings)
        if self._settlement == "suppliers":
            sheet.lines = rules.with_floor(slots, self._tariffs or [], terms.fee, totals.of)
            self._warn_of_sharing(sheet.lines)
        elif self._settlement == "connection":
            sheet.bill = self._connection_bill([slot.joint for slot in slots])
            (cents,) = totals.of([sheet.bill.cents if sheet.bill else 0])
            sheet.joint_bill = cents / 100
            if sheet.bill:
                sheet.lines = rules.for_the_holder(slots, sheet.bill.flows, sheet.bill.by_slot)
                return sheet
            sheet.lines = rules.behind_connection(slots, sheet.joint_bill, members)
        else:
            sheet.lines = [rules.at_one_price(slot, terms.fee) for slot in slots]
        if self._tariffs:
            self._add_saving(sheet, self._tariffs)
        return sheet

    def _add_saving(self, sheet: Sheet, tariffs: Sequence[Tariff]) -> None:
        doubt = doubt_of(self._records, sheet.lines)
        if doubt:
            self._warnings.append(doubt.warning)
        if not (doubt and doubt.voids_saving):
            sheet.costs = costs_of(self._records, sheet.lines, tariffs)

    def _connection_bill(self, members: list[Energy]) -> ConnectionBill | None:
        """The shared connection's bill, or None for all but its holder."""
        if self._connection is None or self._tariffs is None:
            return None
        flows = self._meter or [Energy.of_net(each.net) for each in members]
        if seems_swapped(flows, members):
            raise DmacError(
                f"{self._records.folder / METERED_FILE}: it mirrors the sum of the members' meters. Its import must be "
                "what comes from the grid; swap the two titles, and have every owner add --again"
            )
        self._warnings += meter_warnings(flows, members)
        earlier = peaks_on_other_statements(self._records.folder, self._terms)
        return connection_bill(self._connection, self._terms, flows, self._tariffs, earlier)

    def _warn_of_sharing(self, lines: Sequence[Line]) -> None:
        if any(line.covered < 1 for line in lines):
            self._warnings.append(
                "over this span the fee and the members' own tariffs make sharing lose money, so the floor holds only "
                "in part"
            )
        if any(trade and trade.stake and trade.fee != self._terms.fee for trade in self._records.trades):
            self._warnings.append("some slots were planned with another fee than the one that they are settled with")


def _rounded(energy: float) -> float:
    """The energy, rounded as it is when it enters a total."""
    return round(_PER_MWH * energy) / _PER_MWH


def _sums_of(joint: Sequence[Energy], fee: float) -> Sums:
    imported, exported = map(math.fsum, zip(*joint, strict=True))
    shared = math.fsum(map(min, joint))
    return Sums(imported, exported, shared, fee * shared)
