"""One run of one agent, from its first message to its verdict. A resumed run replays its journal first."""

import math
import time
from collections.abc import Sequence

from dmac_agent.algorithms.gossip import Node, first_supply
from dmac_agent.algorithms.neighbourhood import Seat
from dmac_agent.economics.best_response import LocalProblem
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


def first_node(
    seat: Seat, owner: Owner, problem: LocalProblem, state: Unfinished, key: KeyPair, nonces: Sequence[bytes]
) -> Node:
    network, plan, secret = seat.network, seat.plan, state.secret
    price = as_vector([plan.start_price] * network.periods)
    supply = first_supply(plan, price, problem.respond)
    parts = zip(as_list(supply), problem.origin, owner.demand, strict=True)
    pairs = [
        pair_secret(key, nonce_of(state), bytes.fromhex(peer.public_key), nonce)
        for peer, nonce in zip(seat.peers, nonces, strict=True)
        if plan.account.mask_scale
    ]
    unmasked = [math.fsum((above, origin, -demand)) for above, origin, demand in parts]
    mismatch = masked_start(unmasked, plan.account, seat.member.id, secret, pairs)
    mask = None
    if network.privacy.mode == "paper":
        mask = RoundMask(*paper_noise(network, seat.member, plan.account.noise_factor), network.periods, secret)
    return Node(plan, state.run, seat.weights, (price, as_vector(mismatch), supply), problem, mask)


class Rounds:
    def __init__(self, seat: Seat, node: Node, origin: list[float], reporter: Reporter) -> None:
        self.trace: list[Sample] = []
        self._seat, self._node, self._origin, self._reporter = seat, node, origin, reporter
        self._next_sample = 0

    def replay(self, journal: Journal) -> None:
        node = self._node
        for own, *heard in journal.replay():
            if own != node.message:
                raise DmacError(
                    "replaying the journal gives other values than were sent, so the software or the machine "
                    "changed; restore it, or give the run up with --fresh",
                    ExitStatus.CANNOT_RESUME,
                )
            node.advance(heard)
            if node.rounds >= self._next_sample:
                self._sample()

    def finish(self, links: Links, journal: Journal) -> Outcome:
        node = self._node
        began = time.perf_counter()
        while node.verdict is None:
            own = node.message
            heard = links.exchange(own)
            journal.append([own, *heard])
            node.advance(heard)
            if node.rounds >= self._next_sample:
                self._sample()
        outcome = Outcome(node.verdict, node.rounds, time.perf_counter() - began, links.bytes_sent)
        self._sample()
        if node.verdict is ExitStatus.CONVERGED:
            outcome.price = node.message.price
        elif node.verdict is ExitStatus.INFEASIBLE:
            outcome.shortfall = [-len(self._seat.network.agents) * value for value in as_list(node.sent[1])]
        return outcome

    def _sample(self) -> None:
        node = self._node
        self._next_sample = int(node.rounds * _SAMPLE_GROWTH) + 1
        supply = [origin + above for origin, above in zip(self._origin, as_list(node.state[2]), strict=True)]
        self.trace.append(Sample(node.rounds, as_list(node.state[0]), supply))
        self._reporter.round = node.rounds
        if node.level is not None:
            self._reporter.progress(math.floor(math.log10(self._seat.plan.tolerance * 2**node.level)))
