"""A gossip run, replayed with guesses for the others' curves, to predict what the neighbours send next.

The rules are linear but for the best response. So the agents' own code carries the derivatives too: arrays are
agents × columns, with the value in column 0 and its derivative by each unknown in the rest.
"""

from collections.abc import Sequence

import numpy as np

from dmac.studies.audit.search import work_of
from dmac.studies.audit.view import GossipView, Turn
from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Respond
from dmac_topologies.spectrum import incidence


class Replay:
    """Predicts each round's messages from guessed curves.

    What was really sent replaces each prediction, so an error does not pile up from round to round.
    """

    def __init__(self, view: GossipView, messages: Array, schedule: Sequence[Turn], units: Array) -> None:
        network = view.network
        links, weights = incidence(len(network.agents), network.edges())
        self._pull = -view.parameters.weight_scale * (links.T * weights) @ links.toarray()
        self._parameters = view.parameters
        self._messages = messages
        self._schedule = schedule
        self._units = units
        self._senders = np.array(view.senders)
        self._heard = np.isin(view.senders, view.others)

    def work(self, unknowns: int) -> float:
        rounds = len(self._messages)
        agents = len(self._pull)
        return work_of(rounds * (120 + agents * unknowns / 40), self._messages.size, unknowns)

    def errors(self, state: Array, respond: Respond, share: float) -> Array:
        """The predicted messages less the real ones. `state` is the first price, mismatch and supply."""
        rounds = max(round(share * len(self._messages)), 2)
        kinds = self._messages.shape[1]
        update = self._parameters.new_gossip_rule().update
        predicted = []
        epoch_sum = 0 * state
        epoch_rounds = 0
        for sent, turn in zip(self._messages[:rounds], self._schedule, strict=False):
            predicted.append(state[:kinds, self._senders])
            state[:kinds, self._senders] = 0.0
            state[:kinds, self._senders, 0] = sent
            if epoch_rounds:
                epoch_sum += state
            price, mismatch, supply = state
            pull = self._pull @ price, self._pull @ mismatch if kinds == 2 else 0.0
            state = np.array(update((price, mismatch, supply), (price, mismatch), pull, turn.step, respond))
            epoch_rounds += 1
            if turn.averages:
                state = (epoch_sum + state) / epoch_rounds
            if turn.ends_epoch:
                epoch_sum = 0 * state
                epoch_rounds = 0
        table = np.array(predicted)
        table[..., 0] -= self._messages[:rounds]
        return np.asarray(table[:, :, self._heard] / self._units[:kinds, None, None]).reshape(-1, state.shape[-1])


def with_columns(view: GossipView, unknowns: Array, with_gradient: bool) -> Array:
    """Unknowns as rows × all agents × columns. The attackers' stay 0: what they sent is known."""
    columns = 1 + unknowns.size if with_gradient else 1
    table = np.zeros((len(unknowns), len(view.network.agents), columns))
    table[:, view.others, 0] = unknowns
    if with_gradient:
        table[:, view.others, 1:] = np.eye(unknowns.size).reshape(*unknowns.shape, -1)
    return table
