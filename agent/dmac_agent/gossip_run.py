"""One run of one agent, from its first message to its verdict. A resumed run replays its journal first."""

import math
import time
from collections.abc import Sequence

from dmac_agent.algorithms.gossip import GossipAgent, first_supply
from dmac_agent.algorithms.neighbourhood import Neighbourhood
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.accountant import paper_noise
from dmac_agent.privacy.masks import RoundMask, masked_start, pair_secret
from dmac_agent.privacy.sampler import derive
from dmac_agent.storage.journal import Journal
from dmac_agent.storage.results import Sample, Unfinished
from dmac_agent.transport.links import Links
from dmac_agent.transport.reporter import Reporter
from dmac_agent.vectors import as_list, as_vector
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.keys import KeyPair
from dmac_protocol.messages import Outcome

_SAMPLE_GROWTH = 1.08


def nonce_of(state: Unfinished) -> bytes:
    return derive(state.secret, "nonce")[:16]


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
        pair_secret(key, nonce_of(state), bytes.fromhex(peer.public_key), nonce)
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
    def __init__(
        self, neighbourhood: Neighbourhood, agent: GossipAgent, origin: list[float], reporter: Reporter
    ) -> None:
        self.trace: list[Sample] = []
        self._neighbourhood, self._agent, self._origin, self._reporter = neighbourhood, agent, origin, reporter
        self._next_sample = 0

    def replay(self, journal: Journal) -> None:
        agent = self._agent
        for own, *heard in journal.replay():
            if own != agent.message:
                raise DmacError(
                    "replaying the journal gives other values than were sent, so the software or the machine "
                    "changed; restore it, or give the run up with --fresh",
                    ExitStatus.CANNOT_RESUME,
                )
            agent.advance(heard)
            if agent.rounds >= self._next_sample:
                self._sample()

    def finish(self, links: Links, journal: Journal) -> Outcome:
        agent = self._agent
        began = time.perf_counter()
        while agent.verdict is None:
            own = agent.message
            heard = links.exchange(own)
            journal.append([own, *heard])
            agent.advance(heard)
            if agent.rounds >= self._next_sample:
                self._sample()
        outcome = Outcome(agent.verdict, agent.rounds, time.perf_counter() - began, links.bytes_sent)
        self._sample()
        if agent.verdict is ExitStatus.CONVERGED:
            outcome.price = agent.message.price
        elif agent.verdict is ExitStatus.INFEASIBLE:
            outcome.shortfall = [-len(self._neighbourhood.network.agents) * value for value in as_list(agent.sent[1])]
        return outcome

    def _sample(self) -> None:
        agent = self._agent
        self._next_sample = int(agent.rounds * _SAMPLE_GROWTH) + 1
        supply = [origin + above for origin, above in zip(self._origin, as_list(agent.state[2]), strict=True)]
        self.trace.append(Sample(agent.rounds, as_list(agent.state[0]), supply))
        self._reporter.round = agent.rounds
        if agent.level is not None:
            self._reporter.progress(math.floor(math.log10(self._neighbourhood.parameters.tolerance * 2**agent.level)))
