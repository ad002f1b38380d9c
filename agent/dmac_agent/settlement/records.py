"""What an owner's own folder says of a span: its meter, its tariff, its trades, and who the members were."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from dmac_agent.bills import Tariff
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.economics.checks import unit_slips, usual_power
from dmac_agent.economics.forecasts import Forecast, forecast_of, labelled, lists_begin, wanted_profiles
from dmac_agent.storage.plans import plans_in, who_agreed
from dmac_agent.storage.trades import Trade, read_trades
from dmac_agent.units.base.slot import Wanted
from dmac_agent.units.base.unit import Profile
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.layout import AGENT_FILE, METERED_FILE, NETWORK_FILE, PROFILES_FILE
from dmac_protocol.memberships import Memberships
from dmac_protocol.network import Network
from dmac_protocol.settlement_terms import Terms
from dmac_protocol.slots import label_of

_LARGEST_READING = 100
"""Times the largest power that the network's bounds speak of."""


class Metered(NamedTuple):
    """A meter's MWh in each slot."""

    imports: list[float]
    exports: list[float]
    warnings: list[str]


class Readers(NamedTuple):
    """The readers of users' tables, which live above the agent."""

    meter: Callable[[Path, Terms], Metered]
    forecasts: Callable[[Sequence[Path], Mapping[str, Wanted], float], tuple[dict[str, Forecast], list[str]]]


@dataclass
class Records:
    """One owner's records for the span of `terms`."""

    folder: Path
    spec: AgentSpec
    network: Network
    terms: Terms
    read: Readers

    @cached_property
    def trades(self) -> list[Trade | None]:
        """The owner's trade in each slot, or None for a slot that it did not plan."""
        found = read_trades(self.folder, self.terms.start, self.terms.end)
        plans = plans_in(self.folder)
        for slot in set(plans.slots(self.terms.start, self.terms.end)) - found.keys():
            if plan := plans.get(slot):
                found[slot] = Trade.of(plan)
        return [found.get(slot) for slot in self.terms.starts]

    def metered(self) -> Metered:
        """The meter file's energies. Raises where one is missing, or cannot be true."""
        path = self.folder / METERED_FILE
        bounds = self.network.bounds
        hours = self.network.period_hours
        metered = self.read.meter(path, self.terms)
        most = _LARGEST_READING * (bounds.range_max + bounds.demand_scale) * hours
        for slot, *energies in zip(self.terms.starts, metered.imports, metered.exports, strict=True):
            if max(energies) > most:
                raise DmacError(
                    f"{path}: the reading for {label_of(slot)} is far beyond the bounds in "
                    "network.toml; correct it or its unit, or title a counter as in `import (kWh counter)`"
                )
        if max(metered.imports + metered.exports) > usual_power(self.network) * hours:
            metered.warnings.append(f"{METERED_FILE} has a reading far above what network.toml expects; check its unit")
        return metered._replace(warnings=metered.warnings + unit_slips(self.spec, self.network))

    def tariffs(self) -> list[Tariff]:
        """The owner's own tariff in each slot. Raises where it is not known."""
        contract = self.spec.contract
        if contract is None:
            raise DmacError(f"{self.folder / AGENT_FILE}: it has no tariff; give buy and sell")
        label = next((label for label, unit in labelled(self.spec) if unit is contract), None)
        ending = f" of {label}" if label else ""
        buy = self._prices(f"buy{ending}", contract.buy, [trade.buy if trade else None for trade in self.trades])
        sell = self._prices(f"sell{ending}", contract.sell, [trade.sell if trade else None for trade in self.trades])
        return list(map(Tariff, buy, sell))

    def _prices(self, title: str, in_file: Profile, planned: Sequence[float | None]) -> list[float]:
        """One price of the tariff, in each slot.

        A dated profile counts first, then the price that the slot was planned with, and then the agent file.
        """
        length = self.terms.length
        profile = self._profiles.get(title)
        if profile is None and isinstance(in_file, list) and len(in_file) > 1:
            profile = forecast_of(in_file, lists_begin(self.spec, self.network), self.network.period_hours)
        has_gaps = profile is not None and profile.around(self.terms.start) is not profile
        prices = []
        for slot, planned_price in zip(self.terms.starts, planned, strict=True):
            near = profile.around(slot) if profile and has_gaps else profile
            is_covered = near is not None and near.covers(slot, length)
            profile_counts = near and is_covered and (planned_price is None or not near.repeats)
            if near and profile_counts:
                prices.append(near.over(slot, length, 1)[0])
            elif planned_price is not None:
                prices.append(planned_price)
            elif profile is None:
                prices.append(in_file[0] if isinstance(in_file, list) else in_file)
            else:
                raise DmacError(
                    f"{self.folder / PROFILES_FILE}: there is no {title} for {label_of(slot)}; give prices that cover "
                    "the span, or settle other slots"
                )
        return prices

    @cached_property
    def _profiles(self) -> dict[str, Forecast]:
        path = self.folder / PROFILES_FILE
        if not path.exists():
            return {}
        return self.read.forecasts([path], wanted_profiles(self.spec), self.network.period_hours)[0]

    def require_these_members(self) -> None:
        """Refuse the span if this owner saw one of its slots agreed among other members."""
        memberships = Memberships(self.folder)
        ids = set(self.network.ids)
        for trade in self.trades:
            if trade is None or trade.status != "agreed" or trade.is_of_run:
                continue
            if known := memberships.at(trade.slot):
                left_out = set(known.network.ids) - ids
                added = ids - set(known.network.ids)
            else:
                left_out = who_agreed(self.folder, trade.slot) - ids
                added = set()
            if left_out or added:
                raise DmacError(self._contradiction(trade.slot, sorted(left_out), sorted(added)))

    def _contradiction(self, slot: int, left_out: list[str], added: list[str]) -> str:
        if left_out:
            fact = f"{name_some(left_out)} was a member in {label_of(slot)}, and this settlement leaves it out"
        else:
            fact = f"{name_some(added)} was no member in {label_of(slot)}, and this settlement includes it"
        return (
            f"{self.folder}: by this owner's records, {fact}. Settle the slots of that time by themselves, among the "
            f"members of that time; if they were served by release 3 or earlier, use the {NETWORK_FILE} of that time"
        )
