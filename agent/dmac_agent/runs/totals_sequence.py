"""All the totals of one run, in their order, with no socket, clock or file.

with own suppliers       the plans alone
always                   the search
with stand-ins           the flows at which the owners are counted while they are away
with own suppliers       the meters; then the gains and losses of sharing
behind one connection    the imports, and what the prices leave of the connection's bill
"""

import math
from collections.abc import Iterator
from functools import partial
from operator import add, sub
from typing import TYPE_CHECKING

from dmac_agent.algorithms.parameters import ALONE_ROWS, GAIN_ROWS, REMAINDER_ROWS, Parameters
from dmac_agent.algorithms.totals.agent import TotalsAgent
from dmac_agent.algorithms.totals.plain_total import PlainTotal
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.bills import Energy, Gains, Remainder, Stake, gain_and_loss, shared_part
from dmac_agent.economics.alone import best_alone
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner, net_of, supply_of
from dmac_agent.privacy.masked_sum import Masks, in_steps
from dmac_agent.privacy.masks import masked_base
from dmac_agent.runs.correction import Correction
from dmac_agent.storage.positions import Rows
from dmac_agent.units.base.unit import UnitOutput
from dmac_agent.units.grid import Grid
from dmac_protocol.errors import ExitStatus
from dmac_protocol.network import Network

if TYPE_CHECKING:
    from dmac_agent.runs.own_flows import OwnFlows

Step = TotalsAgent | PlainTotal


class TotalsSequence:
    """One owner's way through a run's totals.

    Whoever iterates over `steps` must have each one take its total before asking for the next.
    """

    def __init__(
        self, owner: Owner, problem: OwnProblem, network: Network, correction: Correction, masks: Masks, secret: bytes
    ) -> None:
        self.search = TotalsSearch(correction.parameters)
        self.searcher: TotalsAgent | None = None
        self.flows: OwnFlows | None = None
        """The owner's flows. Set only with lines, and not for an owner with its own supplier."""
        self.alone: list[UnitOutput] = []
        """With its own supplier: its plan alone."""
        self.stakes: list[Stake] = []
        self.own_rows: Rows = {}
        self.joint_rows: Rows = {}
        """This owner's part, and the sum of all, in each total that a stand-in enters."""

        self._owner = owner
        self._problem = problem
        self._network = network
        self._correction = correction
        self._parameters: Parameters = correction.parameters
        self._masks = masks
        self._secret = secret
        self._node = network.ids.index(owner.spec.id)
        self._base: list[int] = []
        self._last_plain: PlainTotal | None = None

    @property
    def fault(self) -> str | None:
        """Why this agent spoiled the run, for its owner alone."""
        return next((step.fault for step in (self.searcher, self._last_plain) if step and step.fault), None)

    def values(self) -> list[list[float]]:
        """Each unit's variables, once the run has converged."""
        assert self.searcher
        return self.searcher.values()[: len(self._owner.spec.units())]  # Any pool comes last.

    def steps(self) -> Iterator[Step]:
        """Yield the step that takes each total. The steps end early if a total is spoiled, or no plan is found."""
        if self._network.has_suppliers:
            yield from self._open_with_plans_alone()
        else:
            self._open_search()
        while self.searcher and not self.searcher.is_done:
            yield self.searcher
        if self._has_converged and self._correction.given is not None:
            yield from self._sum_positions()
        if self._has_converged and self._network.has_suppliers:
            yield from self._sum_gains()
        elif self._has_converged and self._parameters.money_rows:
            yield from self._sum_remainder()

    @property
    def _has_converged(self) -> bool:
        return self.search.verdict is ExitStatus.CONVERGED

    @property
    def _price(self) -> list[float]:
        assert self.search.method
        return self.search.method.price

    def _in_steps(self, values: list[float]) -> list[int]:
        return in_steps(values, self._parameters.sum_grid)

    def _corrected(self, own: list[int], rows: list[str]) -> list[int]:
        return list(map(add, own, self._in_steps(self._correction.of(rows))))

    def _plain_total(self, own: list[int], rows: list[str]) -> PlainTotal:
        numbers = self._corrected(own, rows)
        self._last_plain = PlainTotal(self._parameters, self.search, self._masks, self._secret, numbers)
        return self._last_plain

    def _sum_rows(self, own: list[int], rows: list[str]) -> Iterator[Step]:
        """One total. Both this owner's part and the sum are kept, for the slots in which someone is away."""
        total = self._plain_total(own, rows)
        yield total
        self.own_rows |= self._correction.by_row(rows, [steps * self._parameters.sum_grid for steps in own])
        self.joint_rows |= self._correction.by_row(rows, total.sums)

    def _open_search(self) -> None:
        """Set up the search, from the owner's mismatch with its units at their lower limits."""
        owner = self._owner
        parameters = self._parameters
        problem = self._problem
        mismatch = [math.fsum((low, -demand)) for low, demand in zip(problem.origin, owner.demand, strict=True)]
        if parameters.lines:
            from dmac_agent.runs.own_flows import OwnFlows

            self.flows = OwnFlows(owner, self._network, parameters.lines, problem)
            mismatch = self.flows.fixed_flows
        noise_scale = parameters.account.offset_scale_of(owner.spec.id)
        self._base = masked_base(mismatch, noise_scale, parameters.sum_grid, self._secret)
        self.searcher = TotalsAgent(
            parameters,
            problem,
            owner.spec.links_periods,
            self._corrected(self._base, parameters.rows),
            self._masks,
            self._secret,
            ported=(self.flows.problem, self.flows.ports) if self.flows else None,
            form=partial(owner.standard_form, self._network.bounds) if owner.spec.is_quadratic else None,
            node=self._node,
            search=self.search,
        )

    def _open_with_plans_alone(self) -> Iterator[Step]:
        """Sum the members' plans alone, and set up the search from those sums."""
        from dmac_agent.algorithms.totals.splitting_agent import Ports
        from dmac_agent.economics.sharing import PlansAlone, SharedPlan, plans_alone

        owner = self._owner
        network = self._network
        parameters = self._parameters
        assert owner.spec.own_supplier
        self.alone = best_alone(owner, network.bounds)
        net_alone = net_of(self.alone, owner.demand)
        own = plans_alone(owner.spec.own_supplier, net_alone, network)
        yield from self._sum_rows(self._in_steps([value for row in own for value in row]), ALONE_ROWS)
        if self.search.verdict is not None:
            return
        plan = SharedPlan(owner, network, net_alone, PlansAlone(*(self.joint_rows[row] for row in ALONE_ROWS)))
        mismatch = plan.origin
        ports = None
        if lines := parameters.lines:
            span = lines.ports_of(self._node)
            ports = Ports(lines.factors[:, span], lines.basis[:, span])
            mismatch = ports.flows_of(plan.origin)
        self.searcher = TotalsAgent(
            parameters,
            self._problem,
            True,
            self._corrected(self._in_steps(mismatch), parameters.rows),
            self._masks,
            self._secret,
            ported=(plan, ports),
            form=plan.standard_form if owner.spec.is_quadratic else None,
            node=self._node,
            search=self.search,
        )

    def _net(self) -> list[float]:
        return net_of(self._owner.outputs(self.values()), self._owner.demand)

    def _sum_positions(self) -> Iterator[Step]:
        """Sum the flows at which the owners are counted while they are away.

        The next slot builds on this exact sum, so the search's tolerance does not pile up from slot to slot.
        """
        rows = self._correction.flow_rows
        own = self._flows_while_away() if self._network.has_suppliers else self._agreed_flows()
        own += [0] * (self._owner.periods * len(rows) - len(own))
        yield from self._sum_rows(own, rows)

    def _agreed_flows(self) -> list[int]:
        owner = self._owner
        units = owner.outputs(self.values())
        if self.flows:
            above_lowest = self.flows.above_the_lowest([unit.supply for unit in units])
        else:
            above_lowest = list(map(sub, supply_of(units, owner.periods), self._problem.origin))
        return list(map(add, self._in_steps(above_lowest), self._base))

    def _flows_while_away(self) -> list[int]:
        """The flows at which a member with its own supplier is counted while it is away.

        Such a member plans alone. Only behind a feeder's limit does it keep to its last agreed plan.
        """
        name = self._owner.spec.id
        net = self._net() if self._network.is_behind_limit(name) else net_of(self.alone, self._owner.demand)
        factors = [1.0, *(float(name in limit.owners) for limit in self._network.limits)]
        return self._in_steps([factor * value for factor in factors for value in net])

    def _sum_gains(self) -> Iterator[Step]:
        """Sum the planned meters, and then what the members gain and lose by sharing."""
        supplier = self._owner.spec.own_supplier
        periods = self._owner.periods
        hours = self._owner.hours
        assert supplier
        meters = [Energy.of_net(net) for net in self._net()]
        own = [meter.imported for meter in meters] + [meter.exported for meter in meters]
        total = self._plain_total(self._in_steps(own), ALONE_ROWS[:2])
        yield total
        if not self._has_converged:
            return
        sums = [max(each, 0.0) for each in total.sums]
        shared = map(shared_part, meters, map(Energy, sums[:periods], sums[periods:]))
        by_period = zip(shared, supplier.tariffs(periods), self._price, strict=True)
        gains, losses = zip(*(gain_and_loss(*each, self._network.fee) for each in by_period), strict=True)
        yield from self._sum_rows(self._in_steps([*gains, *losses]), GAIN_ROWS)
        self.stakes = [Gains(*(hours * max(each, 0.0) for each in rates)) for rates in self._by_period(GAIN_ROWS)]

    def _sum_remainder(self) -> Iterator[Step]:
        """Sum the members' imports, and what the prices leave of the shared connection's bill."""
        periods = self._owner.periods
        hours = self._owner.hours
        net = self._net()
        imports = [max(-each, 0.0) for each in net]
        remainders = [0.0] * periods
        for connection in self._owner.spec.units_of(Grid):
            costs = connection.cost_by_period(net, hours)
            imports = [0.0] * periods
            remainders = [
                cost / hours - price * flow for cost, price, flow in zip(costs, self._price, net, strict=True)
            ]
        yield from self._sum_rows(self._in_steps(imports + remainders), REMAINDER_ROWS)
        self.stakes = [Remainder(*(hours * each for each in rates)) for rates in self._by_period(REMAINDER_ROWS)]

    def _by_period(self, rows: list[str]) -> Iterator[tuple[float, ...]]:
        """This owner's values of these rows, and then their sums. There are none if that total was spoiled."""
        if self._has_converged:
            yield from zip(*(side[row] for side in (self.own_rows, self.joint_rows) for row in rows), strict=True)
