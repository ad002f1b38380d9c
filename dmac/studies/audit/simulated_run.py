"""One simulated run, from which each group of attackers is handed its view."""

import json
from collections.abc import Sequence

import numpy as np

from dmac.studies.audit.view import GossipView, TotalsView, Turn
from dmac.studies.simulation.batch import Batch
from dmac.studies.simulation.totals_batch import TotalsBatch
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.newton import Newton
from dmac_agent.arrays import Array
from dmac_agent.storage.results import LearnedSteps
from dmac_protocol.errors import ExitStatus
from dmac_topologies.connectivity import adjacency

_MOST_ROUNDS = 1000
"""After any noise has ended. The estimators use fewer; the rest only settle the price and the outputs."""


class SimulatedGossipRun:
    """Plays one trial of a gossip rule when it is made, and keeps every message."""

    def __init__(self, whole: WholeSystem, parameters: Parameters, rng: np.random.Generator) -> None:
        self.whole = whole
        self.parameters = parameters
        batch = Batch(whole, parameters, 1, rng)
        messages = []
        self._schedule: list[Turn] = []
        while batch.fleet.active.any() and batch.round < parameters.account.noisy_rounds + _MOST_ROUNDS:
            step = float(batch.step[0])
            batch.advance()
            messages.append(batch.sent if parameters.rule.sends_mismatch else batch.sent[:1])
            self._schedule.append(Turn(step, batch.ended_epoch, bool(batch.averaged[0])))
        self._messages = np.array(messages)[..., 0]
        self.price: Array = self._messages[-1, 0, 0]
        self.supply: Array = batch.fleet.supply[..., 0]

    def view(self, attackers: Sequence[int]) -> GossipView:
        network = self.whole.network
        own = [self.whole.owners[node] for node in attackers]
        near = adjacency(len(network.agents), network.edges())
        senders = sorted({*attackers, *(other for node in attackers for other in near[node])})
        return GossipView(network, self.parameters, own, senders, self._messages[:, :, senders], self._schedule)


class SimulatedTotalsRun:
    """Plays one trial of the totals rule when it is made, and keeps every total."""

    def __init__(self, whole: WholeSystem, parameters: Parameters, rng: np.random.Generator) -> None:
        self.whole = whole
        self.parameters = parameters
        batch = TotalsBatch(whole, parameters, 1, rng)
        self._normals: list[Array] = batch.normals.setdefault(0, [])
        self._secrets = batch.secrets
        search = batch.searches[0]
        learned = LearnedSteps()
        while batch.fleet.active.any() and batch.round < _MOST_ROUNDS:
            query = search.method.query if search.method else []
            matrix = search.method.matrix_span if isinstance(search.method, Newton) else slice(0, 0)
            batch.advance()
            total = np.asarray(batch.totals[0], "<f8")
            learned.add(query, np.delete(total, matrix).tolist(), total[matrix].tobytes())
        self._learned = [json.loads(bytes(step)) for step in learned.encoded()]
        self.price: Array = np.array(search.method.price) if search.method else batch.price[:, 0]
        self.fleet = batch.fleet
        self.has_converged = batch.verdicts[0] is ExitStatus.CONVERGED
        self.multipliers: Array = getattr(search.method, "prices", self.price[None])
        self.supply: Array = batch.fleet.supply[..., 0]

    def view(self, attackers: Sequence[int]) -> TotalsView:
        own = [self.whole.owners[node] for node in attackers]
        has_jitter = self._normals and len(self.supply) == len(self.whole.owners)
        jitter = np.array(self._normals)[:, list(attackers)] if has_jitter else None
        secrets = [self._secrets[node] for node in attackers if node in self._secrets]
        return TotalsView(self.whole.network, self.parameters, own, self._learned, jitter, secrets)


SimulatedRun = SimulatedGossipRun | SimulatedTotalsRun


def play(whole: WholeSystem, parameters: Parameters, rng: np.random.Generator) -> SimulatedRun:
    if parameters.rule.family == "totals":
        return SimulatedTotalsRun(whole, parameters, rng)
    return SimulatedGossipRun(whole, parameters, rng)
