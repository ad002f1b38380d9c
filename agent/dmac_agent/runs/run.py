"""One run's rounds, under any rule, alone or in the service. It never waits: its caller does, between its steps."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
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
from dmac_agent.transport.exchange import Exchange, M
from dmac_agent.transport.tree_walk import Needs
from dmac_agent.units.base.unit import UnitOutput
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import WIRE, Outcome, Status

_SAMPLE_GROWTH = 1.08
_BYTES_A_FLOAT = 40


class Rounds(ABC, Generic[M]):
    """Its steps, in order: `charge`, greet through `exchange`, `begin_rounds`, `play_on` again and again, and
    `say_finished`. Before each step, all that the exchange expects must have come.

    A rule's subclass is also the `Traffic` of its exchange. A run that is not `resumable` leaves no file, and its
    secret must be in memory alone, so no step is played twice.
    """

    kind: type[M]

    def __init__(self, agent: Participant, state: RunState, spend: Spend, resumable: bool) -> None:
        check_budget(agent.owner.folder, agent.owner.spec.budget, spend)
        self.agent = agent
        self.state = state
        self.resumable = resumable
        self.on_progress: Callable[[int, int | None], None] = lambda rounds, residual_order: None
        self.correction = Correction(agent.correction, agent.parameters)
        self.next_sample = 0
        self.last_total = b""
        self.open_files = ExitStack()
        self._spend = spend

        # What the rounds find.
        self.trace: list[Sample] = []
        self.fault: str | None = None
        self.line_prices: dict[str, list[float]] = {}
        self.bus_prices: dict[str, list[float]] = {}
        self.alone: list[UnitOutput] = []
        self.stakes: list[Stake] = []
        self.own_flows: Rows = {}
        self.joint_flows: Rows = {}
        """With stand-ins, once the run has converged: this owner's flows with its noise, and everyone's sum."""

        self.owner = agent.owner
        self.problem = agent.problem
        self.problem.forget()  # It may have served a run that was given up.
        self._blur()
        self.journal: Journal[M] | RecentRounds[M] = self._open_journal()
        near = agent.neighbourhood
        status = Status(WIRE, state.run, near.fingerprint, nonce_of(state.secret), None, 0, False, False)
        peers = [peer.id for peer in near.peers]
        self.exchange: Exchange[M] = Exchange(agent.around, agent.network, near.member.id, peers, status, self)

    def _blur(self) -> None:
        """If the owner asks for that, the run uses its costs only with noise on them."""
        agent, bounds = self.agent, self.agent.network.bounds
        if blur := agent.owner.spec.blur:
            draw = KeptBlur(agent.owner).draw() if blur.keep else NoiseSource(derive(self.state.secret, "blur")).steps
            self.owner = blurred(agent.owner, bounds, agent.parameters.rule.needs_strong_convexity, draw)
            self.problem = self.owner.problem(bounds)

    def _open_journal(self) -> Journal[M] | RecentRounds[M]:
        if not self.resumable:
            return RecentRounds()
        agent, parameters = self.agent, self.agent.parameters
        shape = len(agent.neighbourhood.peers), parameters.message_width, self.kind, parameters.matrix_rows
        return self.open_files.enter_context(closing(Journal(agent.owner.folder / JOURNAL_FILE, *shape)))

    def close(self) -> None:
        self.exchange.close()
        self.open_files.close()

    @property
    def learned(self) -> list[Raw] | None:
        """The totals that this agent has seen, under a rule that has any."""
        return None

    def values(self) -> list[list[float]]:
        """Each unit's variables, once the run has converged."""
        return self.problem.values()

    def charge(self) -> None:
        """Enter the run in the owner's ledger. That must be done before any value is sent."""
        charge(self.agent.owner.folder, self._spend)

    def begin_rounds(self, resumed: bool = False) -> None:
        """Derive the masks from the neighbours' nonces, and replay whatever the journal holds."""
        agent, nonces = self.agent, self.exchange.nonces
        if self.journal.nonces() is None:
            self.journal.append(nonces)
            if isinstance(self.journal, Journal) and agent.parameters.account.mask_scale:
                self.journal.sync()  # A value must never go out under two different masks.
        replayed = self.replay(nonces)
        agent.around.station.expect_memory()  # A large solver's memory is no flood.
        if resumed:
            self.exchange.rejoin(replayed)
        self._began = agent.around.clock.steady()
        self._needs = self.rounds()

    def play_on(self) -> Outcome | None:
        """Play until some neighbours must be heard again. Returns the outcome once the last round is over."""
        if needs := next(self._needs, None):
            self.exchange.expect_round(*needs)
            return None
        outcome = self.outcome()
        outcome.round_seconds = self.agent.around.clock.steady() - self._began
        outcome.bytes_sent = self.exchange.bytes_sent
        return outcome

    def say_finished(self, outcome: Outcome) -> None:
        """Say how this agent has ended, and expect all to say the same. No later mask vouches for the last total."""
        last = self.last_total if outcome.code is ExitStatus.CONVERGED else b""
        self.exchange.expect_finish(hashlib.blake2b(bytes([outcome.code]) + last, digest_size=16).digest())

    def sample(self, rounds: int, price: list[float], above: list[float], residual: float | None) -> None:
        """Add a point to the owner's trace. `above` is its supply, measured from the lower limits.

        The coordinator gets the residual's order alone.
        """
        self.next_sample = int(rounds * _SAMPLE_GROWTH) + 1
        supply = [low + more for low, more in zip(self.problem.origin, above, strict=True)]
        self.trace.append(Sample(rounds, price, supply))
        self.agent.around.station.expect_memory(_BYTES_A_FLOAT * 2 * len(price))
        self.on_progress(rounds, None if residual is None else math.floor(math.log10(min(residual, 1e300))))

    @abstractmethod
    def fits(self, place: int, message: M) -> bool: ...

    @abstractmethod
    def sent_earlier(self, place: int, number: int) -> M | None: ...

    @abstractmethod
    def replay(self, nonces: Sequence[bytes]) -> int:
        """Start, and play the rounds that the journal holds. Returns how many those are."""

    @abstractmethod
    def rounds(self) -> Iterator[Needs]:
        """Play on. It yields each round and the neighbours that it needs to hear, and then has `exchange.heard()`."""

    @abstractmethod
    def outcome(self) -> Outcome: ...
