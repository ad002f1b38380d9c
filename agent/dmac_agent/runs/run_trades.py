"""A run's periods as trades, so that a settlement of those times can tell what the plan saved."""

import dataclasses
import math
from collections.abc import Sequence

from dmac_agent.bills import Comparison, Course, Stake
from dmac_agent.economics.alone import best_alone
from dmac_agent.economics.owner import Owner, net_of, supply_of
from dmac_agent.storage.trades import Trade
from dmac_agent.units import KINDS
from dmac_agent.units.base.unit import UnitOutput
from dmac_protocol.network import Network
from dmac_protocol.slots import parse_instant


def trades_of_run(
    owner: Owner, network: Network, outputs: list[UnitOutput], price: list[float], stakes: Sequence[Stake]
) -> list[Trade]:
    """One trade for each period. There are none unless the periods have dates, and the owner has a tariff."""
    starts = [parse_instant(label) for label in network.times if ":" in label]
    contract = owner.spec.contract
    if contract is None or not starts or None in starts:
        return []
    on_its_own = dataclasses.replace(owner, spec=owner.spec.on_its_own())
    together = _courses(owner, outputs)
    alone = _courses(on_its_own, best_alone(on_its_own, network.bounds))
    nets = net_of(outputs, owner.demand)
    tariffs = contract.tariffs(owner.periods)
    return [
        Trade(
            start or 0,
            "agreed",
            True,
            price[period] if network.settlement else None,  # Such a network is settled only at the service's prices.
            nets[period],
            *tariffs[period],
            stakes[period] if stakes else None,
            Comparison(together[period], alone[period], 0.0),
            network.fee,
            is_of_run=True,
        )
        for period, start in enumerate(starts)
    ]


def _courses(owner: Owner, outputs: list[UnitOutput]) -> list[Course]:
    """The owner's course in each period. A run knows its costs only in all, so they are spread evenly."""
    behind_meter = [each for each in outputs if not KINDS[each.kind].is_connection]
    cost = math.fsum(each.cost for each in outputs) / owner.periods
    wear = math.fsum(each.cost for each in behind_meter) / owner.periods
    highest = (owner.spec.contract.highest or 0.0) if owner.spec.contract else 0.0
    supply = supply_of(behind_meter, owner.periods)
    return [Course(made - used, cost, wear, highest) for made, used in zip(supply, owner.demand, strict=True)]
