"""What is unknown to a participant in a gossip run, and how it shows in the neighbours' messages."""

from collections.abc import Sequence

import numpy as np

from dmac.studies.audit.curves import CurveBox, Curves
from dmac.studies.audit.replay import Replay, with_columns
from dmac.studies.audit.search import Stage, limits_with, with_two_redrawn
from dmac.studies.audit.view import GossipView
from dmac_agent.algorithms.gossip.agent import first_supply
from dmac_agent.arrays import Array
from dmac_agent.vectors import Vector

_FEWEST_ROUNDS = 30
_MOST_ROUNDS = 120
_SETTLED = 1e-4
_STILL = 1e-6


class FromStart:
    """The model of a gossip run that adds no noise after its start.

    An owner's unknowns are its curve, and its first mismatch with any masks in it.
    """

    stages: Sequence[Stage] = (
        Stage(0.4, 0.08, 1e-2),
        Stage(1.0, 0.05, 1e-3),
        Stage(1.0, 0.03, 1e-4),
        Stage(1.0, 0.015, 1e-5),
        Stage(1.0, 0.004, 1e-5),
    )
    limits = limits_with(1)
    noise = 0.0

    def __init__(self, view: GossipView, period: int) -> None:
        bounds = view.network.bounds
        account = view.parameters.account
        self._view = view
        self._box = CurveBox(bounds)
        messages = view.messages[..., period]
        apart = np.ptp(messages[:, 0], axis=1) > _SETTLED * self._box.span
        messages = messages[: np.clip(apart.sum(), _FEWEST_ROUNDS, _MOST_ROUNDS)]
        self._replay = Replay(view, messages, view.schedule, np.array([self._box.span, bounds.range_max]))
        reach = bounds.demand_scale + 3 * (account.mask_scale + account.offset_scale)
        self.firmness = np.array([[3.0], [3.0], [3.0], [bounds.range_max / reach]])
        self.work = self._replay.work(4 * len(view.others))
        self._price = float(view.price[period])
        self._price_place = self._box.place_of_price(view.price)[period]

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a first guess in which the units are much alike, and all between their limits at the last price.

        A unit that starts at a limit has no gradient.
        """
        bounds = self._view.network.bounds
        count = len(self._view.others)
        places = rng.uniform(0.4, 0.6, (3, count))
        places[0] = self._price_place * (places[0] + rng.uniform(0.0, 0.4))
        places[1] = self._box.likely_rise(places[1])
        trade = 0.0 if self._view.parameters.rule.sends_mismatch else -bounds.demand_scale / bounds.range_max
        return np.vstack([places, np.full(count, trade)])

    def shake(self, unknowns: Array, rng: np.random.Generator) -> Array:
        """Move the units that rest at a limit to its verge, or else redraw two.

        A fit most often sticks with a unit at the wrong limit, or too far past it.
        """
        fresh = self.draw(rng)
        curves = self.curves(unknowns)
        supply = curves.supply(self._price)
        resting = (supply == 0) | (supply == curves.width)
        if not resting.any() or rng.random() < 0.3:
            return with_two_redrawn(unknowns, fresh, rng)
        shaken = unknowns.copy()
        fresh[0] = self._price_place + rng.uniform(-0.03, 0.04, len(supply))
        shaken[:3, resting] = fresh[:3, resting]
        return shaken

    def errors(self, unknowns: Array, stage: Stage, with_gradient: bool) -> Array:
        view = self._view
        table = with_columns(self._view, unknowns, with_gradient)
        curves = self._box.curves(table[:3, :, 0])
        own_columns = np.nonzero(table[:3, :, 1:])

        def respond(price: Vector, penalty: Vector) -> Array:
            price = np.asarray(price)
            response = self._box.respond(curves, price[:, 0], float(penalty), stage.rounding)
            supply = response.by_price[:, None] * price
            supply[:, 0] = response.supply
            if with_gradient:
                coordinates, agents, columns = own_columns
                supply[agents, 1 + columns] += response.by_place[agents, coordinates]
            return supply

        price = np.zeros(table.shape[1:])
        price[:, 0] = view.parameters.start_price
        supply = np.asarray(first_supply(view.parameters, price, respond))
        mismatch = view.network.bounds.range_max * table[3]
        if not view.parameters.rule.sends_mismatch:  # Only supply less mismatch matters then, so that is the unknown.
            mismatch = mismatch + supply
        return self._replay.errors(np.array([price, mismatch, supply]), respond, stage.share)

    def curves(self, unknowns: Array) -> Curves:
        return self._box.curves(unknowns)


class AfterNoise:
    """Paper mode, from the round in which its noise ends.

    Prices hardly move by then, so supply is linear in price. An owner's unknowns are that slope, and its price and
    mismatch in that round. Nothing else of a curve shows, and nothing of a unit that rests at a limit.
    """

    stages: Sequence[Stage] = (Stage(0.2, 0.0, 0.01), Stage(1.0, 0.0, 0.001))
    limits = np.array([[0.0], [-np.inf], [-np.inf]]), np.array([[1.0], [np.inf], [np.inf]])
    firmness = np.array([[3.0], [1.0], [1.0]])

    def __init__(self, view: GossipView, period: int) -> None:
        self._view = view
        self._box = CurveBox(view.network.bounds)
        first = view.parameters.account.noisy_rounds
        price = view.price[period]
        messages = view.messages[first : first + 2 * _FEWEST_ROUNDS, ..., period] - np.array([[price], [0.0]])
        size = max(np.abs(messages[:, 0]).max(), view.parameters.price_tolerance)
        self._units = size * np.array([1, 1 / self._box.least_rise])
        self._replay = Replay(view, messages, view.schedule[first:], self._units)
        self.noise = float(np.spacing(abs(price) + self._box.span) / size)
        self.work = self._replay.work(3 * len(view.others))

    def draw(self, rng: np.random.Generator) -> Array:
        count = len(self._view.others)
        return np.vstack([rng.uniform(0.2, 0.7, count), np.zeros((2, count))])

    def shake(self, unknowns: Array, rng: np.random.Generator) -> Array:
        return with_two_redrawn(unknowns, self.draw(rng), rng)

    def errors(self, unknowns: Array, stage: Stage, with_gradient: bool) -> Array:
        table = with_columns(self._view, unknowns, with_gradient)
        slope = table[0] / self._box.least_rise

        def respond(price: Vector, penalty: Vector) -> Array:
            price = np.asarray(price)
            supply = slope[:, :1] * price
            supply[:, 1:] += slope[:, 1:] * price[:, :1]
            return np.asarray(supply)

        price, mismatch = self._units[:, None, None] * table[1:]
        return self._replay.errors(np.array([price, mismatch, respond(price, 0.0)]), respond, stage.share)

    def curves(self, unknowns: Array) -> Curves:
        """The curves with the fitted slopes. The middle of the bounds stands for what does not show."""
        middle = self._box.curves(np.full(unknowns.shape, 0.5))
        moves = unknowns[0] > _STILL
        return middle._replace(rise=np.where(moves, self._box.least_rise / unknowns[0].clip(_STILL), middle.rise))
