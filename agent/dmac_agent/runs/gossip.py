"""A run under a gossip rule, from its first message to its verdict. A resumed run replays its journal first."""

import math
import time
from collections.abc import Sequence

from dmac_agent.algorithms.gossip import GossipAgent, first_supply
from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.accountant import paper_noise
from dmac_agent.privacy.masks import RoundMask, masked_start, nonce_of, pair_secret
from dmac_agent.runs.context import Agent
from dmac_agent.storage.journal import Journal
from dmac_agent.storage.results import Sample
from dmac_agent.storage.unfinished import Unfinished
from dmac_agent.transport.links import Links
from dmac_agent.vectors import as_list, as_vector
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.keys import KeyPair
from dmac_protocol.messages import Outcome, Round

_SAMPLE_GROWTH = 1.08


def start_agent(
    neighbourhood: Neighbourhood,
    owner: Owner,
    problem: OwnProblem,
    state: Unfinished,
    key: KeyPair,
    nonces: Sequence[bytes],
) -> GossipAgent:
    network, parameters, secret = neighbourhood.network, neighbourhood.parameters, state.secret
    price = as_vector([parameters.start_price] * network.periods)
    supply = first_supply(parameters, price, problem.respond)
    parts = zip(as_list(supply), problem.origin, owner.demand, strict=True)
    pairs = [
        pair_secret(key, nonce_of(secret), bytes.fromhex(peer.public_key), nonce)
        for peer, nonce in zip(neighbourhood.peers, nonces, strict=True)
        if parameters.account.mask_scale
    ]
    unmasked = [math.fsum((above, origin, -demand)) for above, origin, demand in parts]
    mismatch = masked_start(unmasked, parameters.account, neighbourhood.member.id, secret, pairs)
    mask = None
    if network.privacy.mode == "paper":
        mask = RoundMask(
            *paper_noise(network, neighbourhood.member, parameters.account.noise_factor), network.periods, secret
        )
    return GossipAgent(
        parameters, state.run, neighbourhood.weights, (price, as_vector(mismatch), supply), problem, mask
    )


class GossipRun:
    def __init__(self, agent: Agent, state: Unfinished, problem: OwnProblem, journal: Journal) -> None:
        self.trace: list[Sample] = []
        self._agent, self._state, self._problem, self._journal = agent, state, problem, journal
        self._lengths = agent.network.periods, agent.network.periods * agent.parameters.sends_mismatch
        self._next_sample = 0

    def fits(self, place: int, message: Round) -> bool:
        return (len(message.price), len(message.mismatch)) == self._lengths

    def sent_earlier(self, place: int, number: int) -> Round | None:
        record = self._journal.round(number)
        return record[0] if record else None

    def replay(self, nonces: Sequence[bytes]) -> int:
        """Start, and play the rounds that the journal holds. Returns how many those are."""
        agent = self._agent
        self._rule = start_agent(agent.neighbourhood, agent.owner, self._problem, self._state, agent.key, nonces)
        for own, *heard in self._journal.replay():
            if own != self._rule.message:
                raise DmacError(
                    "replaying the journal gives other values than were sent, so the software or the machine "
                    "changed; restore it, or give the run up with --fresh",
                    ExitStatus.CANNOT_RESUME,
                )
            self._advance(heard)
        return self._rule.rounds

    def finish(self, links: Links) -> Outcome:
        rule = self._rule
        began = time.perf_counter()
        while rule.verdict is None:
            links.send(rule.message, links.everyone)
            heard = links.gather(rule.rounds, links.everyone)
            self._journal.append([rule.message, *heard])
            self._advance(heard)
        outcome = Outcome(rule.verdict, rule.rounds, time.perf_counter() - began, links.bytes_sent)
        self._sample()
        if rule.verdict is ExitStatus.CONVERGED:
            outcome.price = rule.message.price
        elif rule.verdict is ExitStatus.INFEASIBLE:
            outcome.shortfall = [-len(self._agent.network.agents) * value for value in as_list(rule.sent[1])]
        return outcome

    def _advance(self, heard: Sequence[Round]) -> None:
        self._rule.advance(heard)
        if self._rule.rounds >= self._next_sample:
            self._sample()

    def _sample(self) -> None:
        rule, reporter = self._rule, self._agent.reporter
        self._next_sample = int(rule.rounds * _SAMPLE_GROWTH) + 1
        supply = [origin + above for origin, above in zip(self._problem.origin, as_list(rule.state[2]), strict=True)]
        self.trace.append(Sample(rule.rounds, as_list(rule.state[0]), supply))
        reporter.round = rule.rounds
        if rule.level is not None:
            reporter.progress(math.floor(math.log10(self._agent.parameters.tolerance * 2**rule.level)))
