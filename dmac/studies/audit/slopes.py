"""The slope a²/(2·c2) of an agent's supply, read from all that it sends and hears under a gossip rule.

Its trade, supply less mismatch, moves only by its neighbours' pull. So each round without noise gives a point of its
curve, but for one constant. The points between the two limits lie on a line.
"""

from contextlib import closing

import numpy as np

from dmac.progress import ProgressLine
from dmac.studies.simulation.batch import Batch
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.rules.relaxed_admm import RELAXATION
from dmac_agent.arrays import Array

_MOST_ROUNDS = 400
_ROUNDS_AFTER_NOISE = 20
_LONGEST_NOISE = 1000


def slopes(batch: Batch, parameters: Parameters, targets: list[int]) -> Array:
    """Play the batch, and read each target's slope in the first period.

    The result is targets × trials, with NaN where the supply was not seen to move.
    """
    noisy = parameters.account.noisy_rounds
    last = noisy + _ROUNDS_AFTER_NOISE if 0 < noisy <= _LONGEST_NOISE else _MOST_ROUNDS
    rows = []
    turns = []
    weights = []
    with closing(ProgressLine(after=1.0)) as progress:
        while batch.fleet.active.any() and batch.round < last:
            step = batch.step.copy()
            is_running = batch.fleet.active.copy()
            if batch.round < min(noisy, _MOST_ROUNDS):  # The noise's scale is public.
                weights.append(batch.noise_scales()[1][targets, 0].clip(1e-9) ** -2)
            batch.advance()
            rows.append([np.where(is_running, each[targets, 0], np.nan) for each in (*batch.sent, *batch.pull)])
            turns.append((step, batch.ended_epoch, batch.averaged))
            progress.show(f"recovering c2: round {batch.round}")
    messages: Array = np.array(rows)
    found = np.full((len(targets), len(batch.step)), np.nan)
    with np.errstate(all="ignore"):
        if len(rows) > noisy + 2:
            found = _steepest_chord(*_points(messages[noisy:], turns[noisy:], parameters), parameters)
        if len(weights) > 2:
            through_noise = _through_noise(messages[: len(weights)], np.array(weights), parameters.step)
            found = np.where(np.isnan(found), through_noise, found)
    return found


def _points(messages: Array, turns: list[tuple[Array, bool, Array]], parameters: Parameters) -> tuple[Array, Array]:
    """Each round's marginal price, and the supply at it. NaN where an average replaced the round's own result."""
    trade = epoch_sum = np.zeros(messages.shape[2:])
    prices = []
    supplies = []
    epoch_rounds = 0
    for now, following, (step, ends_epoch, averages) in zip(messages, messages[1:], turns, strict=False):
        price, _, price_pull, mismatch_pull = now
        if parameters.rule.sends_mismatch:
            trade = trade - mismatch_pull
            faced = following[0]
            supply = trade + following[1]
        else:  # z_y is withheld, but it follows from the prices of the agent and all its neighbours.
            faced = price + (following[0] - price) / RELAXATION
            supply = trade + (price + 2 * price_pull - faced) / step
            trade = trade + RELAXATION * price_pull / step
        prices.append(np.where(averages, np.nan, faced))
        supplies.append(np.where(averages, np.nan, supply))
        epoch_sum = epoch_sum + trade
        epoch_rounds = epoch_rounds + 1
        if ends_epoch:
            epoch_mean = epoch_sum / epoch_rounds
            epoch_sum = 0 * trade
            epoch_rounds = 0
            trade = np.where(averages, epoch_mean, trade)
    return np.array(prices), np.array(supplies)


def _steepest_chord(prices: Array, supplies: Array, parameters: Parameters) -> Array:
    """The steepest chord between neighbouring points, which is the slope.

    A chord that reaches past a limit is too flat. Any other has the slope itself.
    """
    order = prices.argsort(0)
    price_moves, moves = (np.diff(np.take_along_axis(each, order, 0), axis=0) for each in (prices, supplies))
    return np.asarray(np.fmax.reduce(np.where(moves > 1000 * parameters.tolerance, moves / price_moves, np.nan)))


def _through_noise(messages: Array, weights: Array, step: float) -> Array:
    """Paper mode: regress the moves of supply on those of the price. Rounds spent at a limit bias it."""
    price, mismatch, price_pull, mismatch_pull = messages.swapaxes(0, 1)
    supply_moves = (np.diff(mismatch, axis=0) - mismatch_pull[:-1])[1:]
    price_moves = np.diff((price + price_pull - step * mismatch)[:-1], axis=0)
    return np.asarray((weights[1:-1] * supply_moves * price_moves).sum(0) / (weights[1:-1] * price_moves**2).sum(0))
