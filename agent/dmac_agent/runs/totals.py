"""A run under the totals rule: masked sums go up the tree, and each total comes down it."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property

from msgspec import Raw

from dmac_agent.algorithms.totals.price_search import PriceSearch
from dmac_agent.privacy.masked_sum import Masks
from dmac_agent.runs.run import Rounds
from dmac_agent.runs.totals_sequence import Step, TotalsSequence
from dmac_agent.storage.answer_digests import AnswerDigests
from dmac_agent.storage.results import LearnedSteps
from dmac_agent.storage.run_state import DIGEST_FILE
from dmac_agent.transport.tree_walk import Needs, TreeWalk
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import MAX_BROKEN_LINES, Outcome, Sum


class TotalsRun(Rounds[Sum]):
    kind = Sum
    _learned: LearnedSteps | None = None

    @property
    def learned(self) -> list[Raw] | None:
        return self._learned.encoded() if self._learned else None

    def values(self) -> list[list[float]]:
        return self._sequence.values()

    @cached_property
    def _walk(self) -> TreeWalk:
        return TreeWalk(self.state.run, self.agent.neighbourhood.parent, self.agent.neighbourhood.children)

    def fits(self, place: int, message: Sum) -> bool:
        return self._walk.is_on_tree(place)

    def sent_earlier(self, place: int, number: int) -> Sum | None:
        return self._walk.sent_to(place, self.journal.round(number) or None)

    def replay(self, nonces: Sequence[bytes]) -> int:
        agent = self.agent
        secret = self.state.secret
        near = agent.neighbourhood
        masks = Masks(near.pair_secrets(agent.key, secret, nonces), near.fingerprint, self.state.run)
        self._sequence = TotalsSequence(self.owner, self.problem, agent.network, self.correction, masks, secret)
        self._steps = self._sequence.steps()
        self._digests: AnswerDigests | None = None
        if self.resumable:
            self._digests = self.open_files.enter_context(closing(AnswerDigests(agent.owner.folder / DIGEST_FILE)))
        self._learned = LearnedSteps()
        for (_, total), step in zip(self.journal.replay(), self._steps, strict=False):
            self._answer(step, durable=False)
            self._take(step, total)
        return self._sequence.search.totals

    def rounds(self) -> Iterator[Needs]:
        for step in self._steps:
            self._answer(step, durable=not self._is_repeatable())
            upward, total = yield from self._walk.total(self.exchange, self._sequence.search.totals, step)
            self.journal.append([upward, total])
            self._take(step, total)

    def outcome(self) -> Outcome:
        sequence, search = self._sequence, self._sequence.search
        assert search.verdict is not None
        self.fault = sequence.fault
        self.own_flows = sequence.own_rows
        self.joint_flows = sequence.joint_rows
        self.alone = sequence.alone
        self.stakes = sequence.stakes
        outcome = Outcome(search.verdict, search.totals)
        outcome.search = search.method.name if search.method else None
        if search.method and sequence.searcher and search.verdict is ExitStatus.CONVERGED:
            outcome.price = search.method.price
            outcome.open_prices = sequence.searcher.open_prices
        elif search.method and search.verdict is ExitStatus.INFEASIBLE:
            outcome.shortfall = search.method.shortfall
        self._note_lines(outcome)
        return outcome

    def _note_lines(self, outcome: Outcome) -> None:
        """The prices that the lines bring about, or the lines that no plan can keep within."""
        lines = self.agent.parameters.lines
        method = self._sequence.search.method
        flows = self._sequence.flows
        if lines is None or method is None or isinstance(method, PriceSearch):
            return
        if outcome.code is ExitStatus.INFEASIBLE:
            outcome.broken_lines = method.broken_lines[:MAX_BROKEN_LINES]
        elif outcome.code is ExitStatus.CONVERGED:
            rows = zip(lines.names, method.prices, strict=True)
            self.line_prices = {name: row.tolist() for name, row in rows if row.any()}
            if flows and not self.agent.network.settlement:  # Either kind of settlement has one price for all.
                self.bus_prices = flows.prices(method.prices)

    def _answer(self, step: Step, durable: bool) -> None:
        digest = step.answer()
        if self._digests:
            self._digests.record(self._sequence.search.totals, digest, durable=durable)

    def _is_repeatable(self) -> bool:
        """Supply curves answer a price search by +, −, × and ÷ alone, so on any machine with the same bits."""
        spec = self.agent.owner.spec
        return isinstance(self._sequence.search.method, PriceSearch) and not (spec.blur or spec.needs_solver)

    def _take(self, step: Step, total: Sum) -> None:
        search, searcher = self._sequence.search, self._sequence.searcher
        asked = search.method if step is searcher else None
        query, numbers, matrix = step.take(total.value)
        self.last_total = total.value
        assert self._learned
        self.agent.around.station.expect_memory(2 * self._learned.add(query, numbers, matrix))
        is_due = search.totals >= self.next_sample or search.verdict is not None
        if not (is_due and numbers):
            return
        if asked and searcher:
            residual = max(asked.residual, self.agent.parameters.tolerance)
            self.sample(search.totals, asked.price, searcher.supply, residual)
