"""A run under the totals rule: masked sums go up the tree, and each total comes down it."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from operator import add, sub

from msgspec import Raw

from dmac_agent.algorithms.totals.agent import TotalsAgent
from dmac_agent.algorithms.totals.price_search import PriceSearch
from dmac_agent.economics.owner import supply_of
from dmac_agent.privacy.masked_sum import Masks, in_steps
from dmac_agent.privacy.masks import masked_base
from dmac_agent.runs.run import Run
from dmac_agent.storage.answer_digests import AnswerDigests
from dmac_agent.storage.results import LearnedSteps
from dmac_agent.storage.run_state import DIGEST_FILE
from dmac_agent.transport.links import Places
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import MAX_BROKEN_LINES, WIRE, Outcome, Sum


class TotalsRun(Run[Sum]):
    kind = Sum
    _steps: LearnedSteps | None = None

    @property
    def learned(self) -> list[Raw] | None:
        return self._steps.encoded() if self._steps else None

    def values(self) -> list[list[float]]:
        return self._rule.values()

    def fits(self, place: int, message: Sum) -> bool:
        return place in self.agent.neighbourhood.parent + self.agent.neighbourhood.children

    def sent_earlier(self, place: int, number: int) -> Sum | None:
        near = self.agent.neighbourhood
        record = self.journal.round(number) if place in near.parent + near.children else None
        return record[place in near.children] if record else None

    def replay(self, nonces: Sequence[bytes]) -> int:
        agent, secret, near = self.agent, self.state.secret, self.agent.neighbourhood
        mismatch = [
            math.fsum((low, -demand)) for low, demand in zip(self.problem.origin, agent.owner.demand, strict=True)
        ]
        parameters, self._flows = agent.parameters, None
        if parameters.lines:
            from dmac_agent.runs.own_flows import OwnFlows

            self._flows = OwnFlows(self.owner, agent.network, parameters.lines, self.problem)
            mismatch = self._flows.fixed_flows
        base = masked_base(mismatch, parameters.account.offset_scale_of(near.member.id), parameters.sum_grid, secret)
        self._base, base = base, list(map(add, base, in_steps(self.correction, parameters.sum_grid)))
        masks = Masks(near.pair_secrets(agent.key, secret, nonces), near.fingerprint, self.state.run)
        ported = (self._flows.problem, self._flows.ports) if self._flows else None
        spec, node = agent.owner.spec, agent.network.ids.index(near.member.id)
        form = partial(self.owner.standard_form, agent.network.bounds) if spec.is_quadratic else None
        self._rule = TotalsAgent(parameters, self.problem, spec.links_periods, base, masks, secret, ported, form, node)
        self._digests: AnswerDigests | None = None
        if self.resumable:
            self._digests = self.stack.enter_context(closing(AnswerDigests(agent.owner.folder / DIGEST_FILE)))
        self._steps = LearnedSteps()
        for _, total in self.journal.replay():
            self._answer(total.round, durable=False)
            self._take(total)
        return self._rule.search.totals

    def rounds(self) -> Iterator[tuple[int, Places]]:
        rule, search = self._rule, self._rule.search
        while not rule.is_done:
            self._answer(search.totals, durable=not self._is_repeatable())
            self._take((yield from self._total(search.totals)))
        if self.agent.correction is not None and search.verdict is ExitStatus.CONVERGED:
            yield from self._sum_the_flows()

    def _total(self, step: int) -> Generator[tuple[int, Places], None, Sum]:
        rule, links, near = self._rule, self.links, self.agent.neighbourhood
        below = yield from self._gather(step, near.children, rule.size)
        upward = Sum(WIRE, self.state.run, step, rule.upward([message.value for message in below]))
        links.send(upward, near.parent)
        if near.parent:
            (total,) = yield from self._gather(step, near.parent, rule.total_size)
        else:
            total = Sum(WIRE, self.state.run, step, rule.total(upward.value))
        links.send(total, near.children)
        self.journal.append([upward, total])
        return total

    def _sum_the_flows(self) -> Iterator[tuple[int, Places]]:
        """The next slot builds on this exact sum, so the search's tolerance does not pile up from slot to slot."""
        owner, grid = self.agent.owner, self.agent.parameters.sum_grid
        units = owner.outputs(self.values())
        flows = list(map(sub, supply_of(units, owner.periods), self.problem.origin))
        flows = self._flows.above_the_lowest([unit.supply for unit in units]) if self._flows else flows
        own = list(map(add, in_steps(flows, grid), self._base))
        own += [0] * (owner.periods * len(self.rows) - len(own))
        self._rule.answer_flows(list(map(add, own, in_steps(self.corrections_of(self.rows), grid))))
        self.last_total = (yield from self._total(self._rule.search.totals)).value
        joint = self._rule.take_flows(self.last_total)
        assert self._steps
        self._steps.add([], joint, None)
        self.own_flows, self.joint_flows = self.by_row([steps * grid for steps in own]), self.by_row(joint)

    def outcome(self) -> Outcome:
        rule, search = self._rule, self._rule.search
        assert search.verdict is not None
        outcome, self.fault = Outcome(search.verdict, search.totals), rule.fault
        outcome.search = search.method.name if search.method else None
        if search.method and search.verdict is ExitStatus.CONVERGED:
            outcome.price, outcome.open_prices = search.method.price, rule.open_prices
        elif search.method and search.verdict is ExitStatus.INFEASIBLE:
            outcome.shortfall = search.method.shortfall
        lines, method = self.agent.parameters.lines, search.method
        if lines and self._flows and method and not isinstance(method, PriceSearch):
            if search.verdict is ExitStatus.CONVERGED:
                self.bus_prices = self._flows.prices(method.prices)
                self.line_prices = {
                    name: row.tolist() for name, row in zip(lines.names, method.prices, strict=True) if row.any()
                }
            elif search.verdict is ExitStatus.INFEASIBLE:
                outcome.broken_lines = method.broken_lines[:MAX_BROKEN_LINES]
        return outcome

    def _answer(self, step: int, durable: bool) -> None:
        digest = self._rule.answer()
        if self._digests:
            self._digests.record(step, digest, durable=durable)

    def _is_repeatable(self) -> bool:
        """Supply curves answer a price search by +, −, × and ÷ alone, so on any machine with the same bits."""
        spec = self.agent.owner.spec
        return isinstance(self._rule.search.method, PriceSearch) and not (spec.blur or spec.needs_solver)

    def _gather(self, step: int, places: Places, size: int) -> Generator[tuple[int, Places], None, list[Sum]]:
        """A step's size is known only when it begins, so that is when a message of another size is dropped."""
        while True:
            yield step, places
            heard = self.links.heard()
            wrong = [place for place, each in zip(places, heard, strict=True) if len(each.value) != size]
            if not wrong:
                return heard
            self.links.reject(wrong[0])

    def _take(self, total: Sum) -> None:
        search, asked = self._rule.search, self._rule.search.method
        (query, numbers, matrix), self.last_total = self._rule.take(total.value), total.value
        assert self._steps
        self.agent.inbox.expect_growth(2 * self._steps.add(query, numbers, matrix))
        if asked and numbers and (search.totals >= self.next_sample or search.verdict is not None):
            residual = max(asked.residual, self.agent.parameters.tolerance)
            self.sample(search.totals, asked.price, self._rule.supply, residual)
