"""A run under a gossip rule, from its first message to its verdict. A resumed run replays its journal first."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from operator import sub

from dmac_agent.algorithms.gossip.agent import GossipAgent, first_supply
from dmac_agent.algorithms.lowest_price import FloorGossip
from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.accountant import paper_noise
from dmac_agent.privacy.masks import RoundMask, masked_start
from dmac_agent.runs.run import Rounds
from dmac_agent.storage.journal import Journal
from dmac_agent.storage.run_state import RunState, is_this_boot
from dmac_agent.transport.tree_walk import Needs
from dmac_agent.vectors import as_list, as_vector
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.grid_schema import BALANCE
from dmac_protocol.keys import KeyPair
from dmac_protocol.messages import Outcome, Round


def start_agent(
    neighbourhood: Neighbourhood,
    owner: Owner,
    problem: OwnProblem,
    state: RunState,
    key: KeyPair,
    nonces: Sequence[bytes],
    correction: list[float] | None = None,
) -> GossipAgent:
    """The rule's agent before its first round, with its noise and masks on its first mismatch."""
    network = neighbourhood.network
    parameters = neighbourhood.parameters
    secret = state.secret
    price = as_vector([parameters.start_price] * network.periods)
    supply = first_supply(parameters, price, problem.respond)
    parts = zip(as_list(supply), problem.origin, owner.demand, correction or [0.0] * network.periods, strict=True)
    pairs = neighbourhood.pair_secrets(key, secret, nonces) if parameters.account.mask_scale else []
    unmasked = [math.fsum((above, origin, -demand, more)) for above, origin, demand, more in parts]
    mismatch = masked_start(unmasked, parameters.account, neighbourhood.member.id, secret, pairs)
    mask = None
    if network.privacy.mode == "paper":
        mask = RoundMask(
            *paper_noise(network, neighbourhood.member, parameters.account.noise_factor), network.periods, secret
        )
    agent = GossipAgent(
        parameters, state.run, neighbourhood.weights, (price, as_vector(mismatch), supply), problem, mask
    )
    without_masks = masked_start(unmasked, parameters.account, neighbourhood.member.id, secret, [])
    agent.fixed_part = as_vector(without_masks) - supply
    return agent


class GossipRun(Rounds[Round]):
    kind = Round

    def require_every_round(self) -> None:
        """Refuse to resume paper mode from a journal that may lack a round."""
        assert isinstance(self.journal, Journal)
        if not is_this_boot(self.state.boot) or self.journal.has_a_hole():
            raise DmacError(
                f"{self.agent.owner.folder}: after a reboot or damage the journal may lack rounds, and paper mode must "
                "never use a round's noise twice; give the run up with --fresh",
                ExitStatus.CANNOT_RESUME,
            )

    @cached_property
    def _lengths(self) -> tuple[int, int]:
        """Of a message's price and of its mismatch."""
        periods = self.agent.network.periods
        return periods, periods if self.agent.parameters.rule.sends_mismatch else 0

    def fits(self, place: int, message: Round) -> bool:
        return (len(message.price), len(message.mismatch)) == self._lengths

    def sent_earlier(self, place: int, number: int) -> Round | None:
        record = self.journal.round(number)
        return record[0] if record else None

    @property
    def _correction(self) -> list[float]:
        return self.correction.of([BALANCE])

    def replay(self, nonces: Sequence[bytes]) -> int:
        agent = self.agent
        self._rule = start_agent(
            agent.neighbourhood, agent.owner, self.problem, self.state, agent.key, nonces, self._correction
        )
        self._floors: FloorGossip | None = None
        for own, *heard in self.journal.replay():
            if own != (self._floors or self._rule).message:
                raise DmacError(
                    "replaying the journal gives other values than were sent, so the software or the machine "
                    "changed; restore it, or give the run up with --fresh",
                    ExitStatus.CANNOT_RESUME,
                )
            self._advance(heard)
        return (self._floors or self._rule).rounds

    def rounds(self) -> Iterator[Needs]:
        rule, exchange = self._rule, self.exchange
        while rule.verdict is None or (self._floors and not self._floors.is_done):
            own = (self._floors or rule).message
            exchange.send(own, exchange.everyone)
            yield own.round, exchange.everyone
            heard = exchange.heard()
            self.journal.append([own, *heard])
            self._advance(heard)

    def outcome(self) -> Outcome:
        rule = self._rule
        assert rule.verdict is not None
        outcome = Outcome(rule.verdict, rule.rounds)
        # The mismatches add up to the owners' flows, so each flow less its own mismatch adds up to exactly 0.
        own = as_list(rule.fixed_part + rule.state[2] - rule.state[1])
        self.own_flows = self.correction.by_row([BALANCE], list(map(sub, own, self._correction)))
        if rule.verdict is ExitStatus.CONVERGED:
            outcome.price, outcome.open_prices = self._floors.prices() if self._floors else (rule.message.price, [])
        elif rule.verdict is ExitStatus.INFEASIBLE:
            outcome.shortfall = [-self.agent.parameters.size * value for value in as_list(rule.sent[1])]
        return outcome

    def _advance(self, heard: Sequence[Round]) -> None:
        rule, parameters = self._rule, self.agent.parameters
        (self._floors or rule).advance(heard)
        if self._floors:
            return
        # Noise all but never leaves supply exactly at a limit.
        if rule.verdict is ExitStatus.CONVERGED and not parameters.account.imbalance_rms:
            self._floors = FloorGossip(parameters, rule.message, rule.rounds, self.problem)
        if rule.rounds >= self.next_sample or rule.verdict is not None:
            residual = None if rule.level is None else self.agent.parameters.tolerance * 2**rule.level
            self.sample(rule.rounds, as_list(rule.state[0]), as_list(rule.state[2]), residual)
