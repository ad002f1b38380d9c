"""One run, under any rule, alone or in the service: charge the ledger, play the rounds, and hear that all finish."""

import hashlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Generic

from msgspec import Raw

from dmac_agent.bills import Stake
from dmac_agent.privacy.blur import KeptBlur, blurred
from dmac_agent.privacy.ledger import Spend, charge, check_budget
from dmac_agent.privacy.masks import nonce_of
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_agent.runs.context import Participant
from dmac_agent.runs.correction import Correction
from dmac_agent.storage.journal import Journal, RecentRounds
from dmac_agent.storage.positions import Rows
from dmac_agent.storage.results import Sample
from dmac_agent.storage.run_state import JOURNAL_FILE, RunState
from dmac_agent.transport.links import Event, Links, M, Places
from dmac_agent.units.base.unit import UnitOutput
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.messages import WIRE, Outcome, Status

_SAMPLE_GROWTH = 1.08
_BYTES_A_FLOAT = 40


class Run(ABC, Generic[M]):
    """A rule's subclass is also the `Traffic` of its links. `stack` closes the files and sockets.

    A run that is not `resumable` leaves no file, and its secret must be in memory alone, so no step is played twice.
    """

    kind: type[M]

    def __init__(self, agent: Participant, state: RunState, spend: Spend, stack: ExitStack, resumable: bool) -> None:
        check_budget(agent.owner.folder, agent.owner.spec.budget, spend)
        self.trace: list[Sample] = []
        self.fault: str | None = None
        self.line_prices: dict[str, list[float]] = {}
        self.bus_prices: dict[str, list[float]] = {}
        self.alone: list[UnitOutput] = []
        self.stakes: list[Stake] = []
        self.correction = Correction(agent.correction, agent.parameters)
        self.own_flows: Rows = {}
        self.joint_flows: Rows = {}
        """With stand-ins, once the run has converged: this owner's flows with its noise, and everyone's sum."""
        self.agent, self.state, self.stack, self.resumable, self._spend = agent, state, stack, resumable, spend
        self.owner, self.problem, bounds = agent.owner, agent.problem, agent.network.bounds
        self.problem.forget()  # It may have served a run that was given up.
        if blur := agent.owner.spec.blur:
            draw = KeptBlur(agent.owner).draw() if blur.keep else NoiseSource(derive(state.secret, "blur")).steps
            self.owner = blurred(agent.owner, bounds, agent.parameters.rule.needs_strong_convexity, draw)
            self.problem = self.owner.problem(bounds)
        self.next_sample, self.last_total = 0, b""
        network, members = agent.network, agent.neighbourhood.peers
        self.journal: Journal[M] | RecentRounds[M] = RecentRounds()
        if resumable:
            shape = len(members), agent.parameters.message_width, self.kind, agent.parameters.matrix_rows
            self.journal = stack.enter_context(closing(Journal(agent.owner.folder / JOURNAL_FILE, *shape)))
        status = Status(WIRE, state.run, agent.neighbourhood.fingerprint, nonce_of(state.secret), None, 0, False, False)
        self.links: Links[M] = Links(agent.inbox, network, self.owner.spec.id, members, status, self)
        stack.callback(self.links.close)

    @property
    def learned(self) -> list[Raw] | None:
        return None

    def values(self) -> list[list[float]]:
        """Each unit's variables, once the run has converged."""
        return self.problem.values()

    def wait(self) -> DmacError | None:
        """Until what the links expect has come, or else why it never will."""
        while (event := self.links.next_event()) is Event.TICK:
            if reason := self.agent.reporter.reason_to_leave(self.state.run):
                return reason
        return event if isinstance(event, PeerError) else None

    def play(self, resumed: bool = False) -> Outcome | DmacError:
        """The verdict, or why there is none. The neighbours are told of that, unless the agent may yet come back."""
        charge(self.agent.owner.folder, self._spend)
        try:
            ending = self._play_rounds(resumed)
        except DmacError as error:
            ending = error
        if isinstance(ending, PeerError):
            self.links.call_off(ending)
        elif isinstance(ending, DmacError) and not self.resumable and ending.status is not ExitStatus.NOT_CONVERGED:
            self.links.call_off(PeerError("", self.owner.spec.id))  # Time running out is the same for all.
        return ending

    def _play_rounds(self, resumed: bool) -> Outcome | DmacError:
        agent, links = self.agent, self.links
        agent.inbox.watch_memory()  # Here and below: a large solver's memory is no flood.
        links.expect_nonces(self.journal.nonces() or ())
        if reason := self.wait():
            return reason
        if self.journal.nonces() is None:
            self.journal.append(links.nonces)
            if isinstance(self.journal, Journal) and agent.parameters.account.mask_scale:
                self.journal.sync()  # A value must never go out under two different masks.
        rounds = self.replay(links.nonces)
        agent.inbox.watch_memory()
        if resumed:
            links.rejoin(rounds)
        began = time.perf_counter()
        for number, places in self.rounds():
            links.expect_round(number, places)
            if reason := self.wait():
                return reason
        outcome = self.outcome()
        outcome.round_seconds, outcome.bytes_sent = time.perf_counter() - began, links.bytes_sent
        if self.resumable:
            return outcome
        # In a slot, it is too late to finish once the others have given up, or cannot hear of it.
        return links.catch_up() or agent.reporter.reason_to_leave(self.state.run) or outcome

    def confirm(self, outcome: Outcome) -> bool:
        """Whether all are heard to end as this one did. No later mask vouches for the last total, so this does."""
        links, last = self.links, self.last_total if outcome.code is ExitStatus.CONVERGED else b""
        links.expect_finish(hashlib.blake2b(bytes([outcome.code]) + last, digest_size=16).digest())
        self.wait()
        links.catch_up()  # After a pause, the word may be waiting.
        if not (links.have_all_finished or self.resumable):
            links.call_off(PeerError("", self.owner.spec.id))
        return links.have_all_finished

    def say_goodbye(self) -> None:
        self.links.expect_goodbye()
        self.wait()
        self.links.close(flush=True)

    def sample(self, rounds: int, price: list[float], above: list[float], residual: float | None) -> None:
        """`above` is the supply, measured from the lower limits. The coordinator gets the residual's order alone."""
        self.next_sample = int(rounds * _SAMPLE_GROWTH) + 1
        self.trace.append(
            Sample(rounds, price, [low + more for low, more in zip(self.problem.origin, above, strict=True)])
        )
        self.agent.inbox.expect_growth(_BYTES_A_FLOAT * 2 * len(price))
        self.agent.reporter.round = rounds
        if residual is not None:
            self.agent.reporter.progress(math.floor(math.log10(min(residual, 1e300))))

    @abstractmethod
    def fits(self, place: int, message: M) -> bool: ...

    @abstractmethod
    def sent_earlier(self, place: int, number: int) -> M | None: ...

    @abstractmethod
    def replay(self, nonces: Sequence[bytes]) -> int:
        """Start, and play the rounds that the journal holds. Returns how many those are."""

    @abstractmethod
    def rounds(self) -> Iterator[tuple[int, Places]]:
        """Play on. It yields each round and the neighbours that it needs to hear, and then has `links.heard()`."""

    @abstractmethod
    def outcome(self) -> Outcome: ...
