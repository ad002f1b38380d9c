"""Many trials of a whole system in step, on the agents' own gossip rules and stopping.

Noise here comes from numpy's generator and lies on no grid: it serves studies, and protects nothing.
"""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from dmac.studies.simulation.fleet import Fleet
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.gossip.agent import first_supply
from dmac_agent.algorithms.gossip.stopping import UNGRADED, ProgressMeter, StepControl, grade
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.rules import diff_dmac
from dmac_agent.arrays import Array
from dmac_agent.privacy.accountant import CLOSING_ROUNDS, Account, paper_noise
from dmac_protocol.errors import ExitStatus
from dmac_protocol.network import Network
from dmac_topologies.spectrum import incidence


def offsets(network: Network, account: Account, trials: int, rng: np.random.Generator) -> Array:
    """Draw each agent's Laplace offset, as agents × periods × trials."""
    scales = np.array([account.offset_scale_of(name) for name in network.ids])[:, None, None]
    return np.asarray(scales * rng.laplace(size=(len(scales), network.periods, trials)))


def start_noise(
    network: Network, account: Account, trials: int, rng: np.random.Generator, known_to: Collection[int] = ()
) -> Array:
    """What the offsets and pair masks add to each y(0), less the masks that the agents `known_to` share."""
    size = len(network.agents)
    periods = network.periods
    noise = offsets(network, account, trials, rng)
    if account.mask_scale:
        edges = [edge for edge in network.edges() if edge[0] not in known_to and edge[1] not in known_to]
        masks = rng.laplace(0, account.mask_scale, (len(edges), periods * trials))
        noise += (incidence(size, edges)[0].T @ masks).reshape(noise.shape)
    return np.asarray(noise)


class Batch:
    """Trials of a gossip rule, played a round at a time.

    Arrays are agents × periods × trials. After `advance`, `sent`, `pull`, `ended_epoch` and `averaged` are those of the
    round just played.
    """

    def __init__(
        self,
        whole: WholeSystem,
        parameters: Parameters,
        trials: int,
        rng: np.random.Generator,
        extra_demand: Array | float = 0.0,
    ) -> None:
        network = whole.network
        account = parameters.account
        self._parameters = parameters
        self._rule = parameters.new_gossip_rule()
        self._rng = rng
        self.fleet = Fleet(whole, parameters, trials, rng)
        shape = self.fleet.supply.shape
        self._incidence, weights = incidence(shape[0], network.edges())
        self._gather = (self._incidence.T @ sparse.diags_array(-parameters.weight_scale * weights)).tocsr()

        price = np.full(shape, parameters.start_price)
        supply = np.asarray(first_supply(parameters, price, self.fleet.respond))
        demand = np.array([owner.demand for owner in whole.owners])[:, :, None] + extra_demand
        self.unmasked = supply + (self.fleet.origin - demand)
        self.state = price, self.unmasked + start_noise(network, account, trials, rng), supply

        self._noise: Array | None = None
        if network.privacy.mode == "paper":
            noises = [paper_noise(network, member, account.noise_factor) for member in network.agents]
            table = np.array([[(each.first, each.q, each.floor, each.rounds) for each in pair] for pair in noises])
            self._noise = table.transpose(2, 1, 0)[..., None, None]

        self.round = 0
        self.step = np.full(trials, parameters.step)
        self.rounds = np.zeros(trials, int)
        self.verdicts: list[ExitStatus | None] = [None] * trials
        self.price = np.zeros(shape[1:])
        self.sent = self.state[:2]
        self.ended_epoch = False
        self.averaged = np.zeros(trials, bool)

        # What decides on the step size, the epochs and the end.
        self._controls = [StepControl(parameters) for _ in range(trials)]
        self._flags = [UNGRADED] * trials
        self._meter = ProgressMeter(parameters, self.state, lambda values: np.max(values, axis=(0, 1)))
        self._total = np.zeros((3, *shape)) if parameters.adaptive else np.zeros(0)
        self._epoch_start = 0

    def noise_scales(self) -> Array:
        """Paper mode: the scales of η and ζ in the coming round."""
        assert self._noise is not None
        first, q, floor, rounds = self._noise
        return np.where(self.round < rounds, np.maximum(first * q**self.round, floor), 0.0)

    def advance(self, supervised: bool = True) -> None:
        """Play one round. Unless it is `supervised`, the step stays the same and only the round limit ends a trial."""
        parameters = self._parameters
        state = self.state
        last_mismatch = self.sent[1]
        self.sent = state[:2]
        if self._noise is not None and self.round < parameters.account.noisy_rounds:
            eta, zeta = self.noise_scales() * np.asarray(self._rng.laplace(size=(2, *state[0].shape)))
            z_price, z_mismatch = map(np.asarray, diff_dmac.transmit(state, eta.__add__, zeta.__add__))
            self.sent = z_price, z_mismatch
            closing = self.round >= self._noise[3, 0] - CLOSING_ROUNDS
            state = state[0], np.where(closing, diff_dmac.closing(state, self.sent)[1], state[1]), state[2]
        self.pull = (
            self._pull(self.sent[0]),
            self._pull(self.sent[1]) if parameters.rule.sends_mismatch else 0 * state[1],
        )
        price, mismatch, supply = map(
            np.asarray, self._rule.update(state, self.sent, self.pull, self.step, self.fleet.respond)
        )
        self.state = price, mismatch, supply
        if parameters.adaptive:
            for total, values in zip(self._total, self.state, strict=True):
                total += values
        self.round += 1
        self.ended_epoch = False
        self.averaged = np.zeros_like(self.averaged)
        if supervised and self.round > 1 and (self.round - 1) % parameters.window == 0:
            self._supervise(last_mismatch)
        if self.round >= parameters.max_rounds:
            for trial in np.flatnonzero(self.fleet.active).tolist():
                self._end(trial, ExitStatus.NOT_CONVERGED)

    def _pull(self, values: Array) -> Array:
        # Differences first, as in the agents: what one end of a link gains, the other loses exactly.
        return np.asarray(self._gather @ (self._incidence @ values.reshape(len(values), -1))).reshape(values.shape)

    def _supervise(self, last_mismatch: Array) -> None:
        """Grade each running trial's progress, and act on it: change the step, begin an epoch, or end the trial."""
        measures = np.array(self._meter.measure(self.state, self.sent, self.pull, last_mismatch)).T.tolist()
        average = np.zeros(len(self.step), bool)
        new_epoch = False
        for trial in np.flatnonzero(self.fleet.active).tolist():
            control = self._controls[trial]
            decision = control.decide(self.round - 1, self._flags[trial])
            self._flags[trial] = grade(*measures[trial])
            self.step[trial] = control.step
            average[trial] = decision.average
            new_epoch |= decision.new_epoch
            if decision.verdict is not None:
                self._end(trial, decision.verdict)
        if new_epoch:  # Epochs follow a fixed timetable, so they begin in all trials together.
            price, mismatch, supply = np.where(average, self._total / (self.round - self._epoch_start), self.state)
            self._meter.anchor = self.state = price, mismatch, supply
            self._total[:] = 0.0
            self._epoch_start = self.round
            self.ended_epoch = True
            self.averaged = average

    def _end(self, trial: int, verdict: ExitStatus) -> None:
        self.fleet.active[trial] = False
        self.verdicts[trial] = verdict
        self.rounds[trial] = self.round
        self.price[:, trial] = self.sent[0][0, :, trial]
