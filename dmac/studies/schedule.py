"""One owner's part of a run, by unit and period, and its bill. It needs only that owner's folder."""

import dataclasses
import logging
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from dmac.studies.csv_files import write_csv
from dmac.studies.reference import has_model, solve
from dmac.systems.whole_system import WholeSystem
from dmac_agent.bills import planned_earnings
from dmac_agent.economics.owner import Owner, earnings_of, net_of
from dmac_agent.storage.results import Result, read_result
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.network import Network

_log = logging.getLogger(__name__)

Record = dict[str, Any]
BY_PLANS = "This rests on plans; a statement goes by meters."


@dataclass(frozen=True)
class Schedule:
    network: Network
    owner: Owner
    result: Result

    @classmethod
    def load(cls, system: Path, network: Network, agent_id: str) -> "Schedule":
        owner = Owner.load(system, network, agent_id)
        result = present_result(owner)
        if result.status != "converged":
            code = result.outcome.code if result.outcome else ExitStatus.INTERRUPTED
            raise DmacError(f"the latest run left no schedule: {result.message}", code)
        return cls(network, owner, result)

    @property
    def price(self) -> list[float]:
        """The price in each period, at the owner's own bus."""
        return self.price_at(self.owner.spec.bus)

    def price_at(self, bus: int | None) -> list[float]:
        assert self.result.outcome and self.result.outcome.price
        prices = self.result.bus_prices
        return prices.get(str(bus)) or prices.get(self.result.id) or self.result.outcome.price

    @property
    def times(self) -> list[str]:
        return self.result.times or [str(period) for period in range(1, self.owner.periods + 1)]

    @cached_property
    def net_export(self) -> list[float]:
        return net_of(self.result.units, self.owner.demand)

    @cached_property
    def earnings(self) -> list[float]:
        at_price = earnings_of(self.owner.spec, self.result.units, self.price_at, self.owner.periods, self.owner.hours)
        return planned_earnings(at_price, self.result.stakes) if self.result.stakes else at_price

    def _when(self) -> list[Record]:
        times = enumerate(self.times, 1)
        return [{"owner": self.result.id, "period": period, "time": time} for period, time in times]

    def by_period(self) -> list[Record]:
        columns = zip(self._when(), self.price, self.owner.demand, self.net_export, self.earnings, strict=True)
        return [
            when | {"price": price, "demand": demand, "net_export": net, "earnings": earned}
            for when, price, demand, net, earned in columns
        ]

    def by_unit(self) -> list[Record]:
        """One record for each unit and period.

        `supply` is what the unit adds to the balance. It differs from `output` for a block, or with `a`.
        """
        records = []
        for table, unit in zip(self.owner.spec.units(), self.result.units, strict=True):
            for period, when in enumerate(self._when()):
                values = {
                    "unit": unit.name,
                    "kind": unit.kind,
                    "output": unit.output[period] if table.has_periods else None,
                    "supply": unit.supply[period],
                    "level": unit.level[period] if unit.level else None,
                    "temperature": unit.temperature[period] if unit.temperature else None,
                    "price": self.price_at(self.owner.spec.bus_of(table))[period],
                }
                records.append(when | values)
        return records

    def account(self) -> Record:
        alone = cost_alone(self.network, self.owner)
        export = self.owner.hours * math.fsum(self.net_export)
        return account_record(self.result.id, export, math.fsum(self.earnings), self.result.cost or 0.0, alone)

    def write_csv(self, path: Path) -> None:
        header, rows = self.table(Display())
        numbered = ([self.result.id, period, *row] for period, row in enumerate(rows, 1))
        write_csv(path, ["owner", "period", *header], numbered, same_titles=4)

    def text_table(self) -> tuple[list[str], list[list[str]]]:
        header, rows = self.table(self.network.shown)
        return header, [[time, *(f"{value:z,.3f}" for value in values)] for time, *values in rows]

    def table(self, shown: Display) -> tuple[list[str], list[list[Any]]]:
        """A header, and one row a period."""
        series = {("demand", "power"): self.owner.demand}
        for number, unit in enumerate(self.result.units, 1):
            is_taken = (unit.name, "power") in series or unit.name == "net export"
            name = f"{unit.name} #{number}" if is_taken else unit.name
            series[name, "power"] = unit.supply
            if unit.level:
                series[f"{name} level", "energy"] = unit.level
            if unit.temperature:
                series[f"{name} temperature", "temperature"] = unit.temperature
        series["net export", "power"] = self.net_export
        series["price", "price"] = self.price
        series["earnings", "money"] = self.earnings
        columns: dict[str, list[Any]] = {"time": self.times}
        for (title, quantity), values in series.items():
            columns[f"{title} ({shown.unit(quantity)})"] = [shown.factor(quantity) * value for value in values]
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def present_result(owner: Owner) -> Result:
    """The result of the owner's latest attempt. Raises DmacError if there is none, or the inputs have changed since."""
    result = read_result(owner.folder)
    if result is None or (result.run and result.inputs != owner.digest()):
        raise DmacError(f"{owner.folder}: there is no result for the present inputs; take part in a run first")
    return result


def least_cost(network: Network, owners: list[Owner]) -> float | None:
    """The cheapest dispatch's cost. None where these owners cannot meet their demand, or the reference cannot tell."""
    if not all(has_model(unit) for owner in owners for unit in owner.spec.units()):
        return None
    try:
        return solve(WholeSystem(network, owners)).cost
    except DmacError as error:
        if error.status not in (ExitStatus.INFEASIBLE, ExitStatus.INTERNAL):
            raise
        if error.status is ExitStatus.INTERNAL:
            _log.info("the reference solver failed, so the least cost is left unknown")
        return None


def cost_alone(network: Network, owner: Owner) -> float | None:
    """The cost of the owner's best plan with no community: on its own tariff, or with none, from its own units."""
    needs_lines = network.watched_grid and len(owner.spec.buses()) > 1
    lacks_tariff = network.settlement and owner.spec.contract is None  # Such a member would not be an island.
    if needs_lines or lacks_tariff:
        return None
    own = replace(network, limits=[], grid=None, settlement=None, periods=owner.periods, period_hours=owner.hours)
    return least_cost(own, [dataclasses.replace(owner, spec=owner.spec.on_its_own())])


def account_record(name: str, export: float, earnings: float, cost: float, alone: float | None) -> Record:
    record = {"owner": name, "net_export_mwh": export, "earnings": earnings, "cost": cost, "bill": cost - earnings}
    return record | {"cost_alone": alone, "saving": None if alone is None else alone - (cost - earnings)}


def account_lines(account: Record, network: Network) -> list[str]:
    """An owner's bill and its saving, in words."""
    money = network.shown.money
    earned = account["earnings"]
    if network.has_suppliers:
        parts = f"On your own tariff this plan costs {money(account['cost'])}, and sharing takes {money(earned)} off"
    else:
        trade = "in the community" if network.settlement else "at the price"
        parts = f"You {'earn' if earned >= 0 else 'pay'} {money(abs(earned))} {trade}"
        parts += f", and your units cost {money(account['cost'])}"
    return [f"{parts}: your bill is {money(account['bill'])}.", _saving_line(account, network)]


def _saving_line(account: Record, network: Network) -> str:
    money = network.shown.money
    saving = account["saving"]
    if saving is None:
        cause = "Your own tariff is not known" if network.settlement else "Your own units cannot meet your demand alone"
        cure = "Put the prices that you would have alone in agent.toml, as buy and sell."
        return f"{cause}, so there is no saving to compare. {cure}"
    outcome = f"you save {money(saving)}" if round(saving, 2) >= 0 else f"you lose {money(-saving)}"
    return f"Going alone would cost {money(account['cost_alone'])}, so {outcome}. {BY_PLANS}"
