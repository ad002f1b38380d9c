"""A lower bound on ε, from how well an observer tells two adjacent inputs apart.

If a test says "changed" with probability p on the changed input and p₀ on the original, then
ε ≥ ln(p/p₀). The test is chosen on one set of samples, and p and p₀ are bounded on another.
"""

import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from scipy.special import betaincinv

from dmac.progress import ProgressLine
from dmac.studies.simulation import batches
from dmac.studies.simulation.batch import Batch, offsets, start_noise
from dmac.studies.simulation.fleet import Fleet
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.rules.base import State
from dmac_agent.arrays import Array
from dmac_agent.privacy.accountant import CLOSING_ROUNDS, paper_noise
from dmac_protocol.network import Network
from dmac_topologies.connectivity import adjacency

CONFIDENCE = 0.99

_PAPER_ROUNDS = 25
_CHUNK_VALUES = 2_000_000


def epsilon_lower_bound(
    whole: WholeSystem, parameters: Parameters, target: int, trials: int, rng: np.random.Generator
) -> float:
    """The least ε that fits how well the target's two inputs are told apart, with `CONFIDENCE`."""
    scores = _paper_scores if whole.network.privacy.mode == "paper" else _start_scores
    samples = []
    with closing(ProgressLine(after=1.0)) as progress:
        for changed in (False, True):
            chunks = []
            for chunk in scores(whole, parameters, target, changed, 2 * trials, rng):
                chunks.append(chunk)
                progress.show(f"testing ε: input {changed + 1} of 2, {sum(c.shape[1] for c in chunks):,} samples")
            # Rounding lets the many samples that share the extreme score count as equal.
            samples.append(np.concatenate(chunks, axis=1).round(7))
    tests = []
    for same, other in zip(*samples, strict=True):
        tests += [(same, other), (-other, -same)]

    def best_threshold(pair: tuple[Array, Array]) -> tuple[float, float]:
        thresholds = np.unique(np.quantile(pair[1][:trials], np.linspace(0, 1, 100), method="nearest"))
        # Extra caution here keeps a lucky extreme among the many thresholds from being chosen.
        bounds = _bounds(pair[0][:trials], pair[1][:trials], thresholds, doubt=1e-5)
        return float(bounds.max()), float(thresholds[bounds.argmax()])

    original, other = max(tests, key=best_threshold)
    _, threshold = best_threshold((original, other))
    return max(float(_bounds(original[trials:], other[trials:], np.array([threshold]))[0]), 0.0)


def highest_bound(trials: int) -> float:
    """The largest lower bound that so many trials can give: that of a test that never errs."""
    return float(_bounds(np.zeros(trials), np.ones(trials), np.ones(1))[0])


def _bounds(original: Array, changed: Array, thresholds: Array, doubt: float = 1 - CONFIDENCE) -> Array:
    """ln of the Clopper-Pearson lower bound on p over the upper bound on p₀, for each threshold."""
    size = len(original)
    tail = doubt / 2
    false_alarms = size - np.searchsorted(np.sort(original), thresholds)
    hits = size - np.searchsorted(np.sort(changed), thresholds)
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), size - hits + 1, tail), 1e-300)
    high = np.where(
        false_alarms < size, betaincinv(false_alarms + 1, np.maximum(size - false_alarms, 1), 1 - tail), 1.0
    )
    return np.asarray(np.log(low / high))


def _change(whole: WholeSystem, target: int) -> Array:
    """More demand at the target, spread evenly over the periods: of all changes of size Δ, the plainest to see."""
    network = whole.network
    change = np.zeros((len(network.agents), network.periods, 1))
    change[target] = network.privacy.delta / math.sqrt(network.periods)
    return change


def _start_scores(
    whole: WholeSystem, parameters: Parameters, target: int, changed: bool, trials: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Under gossip the inputs differ only through z_y(0): score the target's own value, and the honest agents' total.

    Under totals only the second is seen. Demand and offsets move every balance total alike, so one stands for all.
    """
    network = whole.network
    change = _change(whole, target)
    size = len(network.agents)
    coalition = set[int]()
    if network.privacy.mode in ("shared", "exact"):
        coalition = set(suspects(network, parameters, target)[: network.privacy.colluders])
    honest = [node for node in range(size) if node not in coalition]
    if network.privacy.mode == "exact":
        change[next(node for node in honest if node != target)] = -change[target]
    means = [0 * change, -change]
    is_totals = parameters.rule.family == "totals"
    chunk = max(_CHUNK_VALUES // (size * network.periods), 1)
    for first in range(0, trials, chunk):
        count = min(chunk, trials - first)
        if is_totals:
            noise = offsets(network, parameters.account, count, rng)
        else:
            noise = start_noise(network, parameters.account, count, rng, coalition)
        seen = (means[1] if changed else means[0]) + noise
        scores = []
        for group in [honest] if is_totals else [[target], honest]:
            distances = [np.abs((seen - mean)[group].sum(0)).sum(0) for mean in means]
            scores.append((distances[0] - distances[1]) / network.privacy.delta)
        yield np.array(scores)


def suspects(network: Network, parameters: Parameters, target: int) -> list[int]:
    """The other agents, the best placed first: noise holders, and then the target's neighbours."""
    ids = network.ids
    near = adjacency(len(network.agents), network.edges())[target]
    others = [node for node in range(len(ids)) if node != target]
    others.sort(key=lambda node: (not parameters.account.offset_scale_of(ids[node]), node not in near))
    return others


def _paper_scores(
    whole: WholeSystem, parameters: Parameters, target: int, changed: bool, trials: int, rng: np.random.Generator
) -> Iterator[Array]:
    change = _change(whole, target)
    for batch in batches(whole, parameters, trials, rng, change if changed else 0.0):
        yield privacy_loss(batch, whole, parameters, target, changed)[:1]


def privacy_loss(batch: Batch, whole: WholeSystem, parameters: Parameters, target: int, changed: bool = False) -> Array:
    """Paper mode: each transcript's log-likelihood ratio, and the most that its noise could have made it.

    Given the messages, the target's state under either input follows, and so does the noise it must have drawn.
    """
    own = slice(target, target + 1)
    trials = len(batch.step)
    fleet = Fleet(WholeSystem(whole.network, whole.owners[own]), parameters, trials, np.random.default_rng(0))
    price, mismatch, supply = (values[own] for values in batch.state)
    change = _change(whole, target)[own]
    states: list[State] = [(price, mismatch + (changed - side) * change, supply) for side in (0, 1)]
    loss = np.zeros((2, trials))
    noise = paper_noise(whole.network, whole.network.agents[target], 1)[0]
    rules = [parameters.new_gossip_rule() for _ in states]
    for _ in range(min(_PAPER_ROUNDS, noise.rounds - CLOSING_ROUNDS)):
        scales = batch.noise_scales()[:, own]
        batch.advance(supervised=False)
        sent = batch.sent[0][own], batch.sent[1][own]
        pull = batch.pull[0][own], batch.pull[1][own]
        for value, scale, original, other in zip(sent, scales, *states, strict=False):
            loss[0] += ((np.abs(value - original) - np.abs(value - other)) / scale).sum((0, 1))
            loss[1] += (np.abs(original - other) / scale).sum((0, 1))
        states = [
            rule.update(state, sent, pull, parameters.step, fleet.respond)
            for rule, state in zip(rules, states, strict=True)
        ]
    return loss
