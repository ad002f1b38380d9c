"""The totals, less the attackers' own parts, as a function of the others' curves."""

from collections.abc import Sequence

import numpy as np

from dmac.studies.audit.curves import CurveBox, Curves
from dmac.studies.audit.search import Stage, limits_with, with_two_redrawn, work_of
from dmac.studies.audit.view import TotalsView
from dmac.studies.simulation.fleet import Fleet
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.totals.splitting import Iterate, Splitting, Step
from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Respond

_MOST_POINTS = 400
_MOST_STEPS = 20
_FEWEST_STEPS = 6
_MOST_JITTERS = 160
_JITTER_WEIGHT = 1e-3
"""What a jitter of one standard deviation counts for, beside the errors."""


def _own_response(view: TotalsView) -> Respond:
    """The attackers' own best response, on arrays of attackers × periods × 1."""
    if not view.own:
        return lambda price, penalty: price
    return Fleet(WholeSystem(view.network, list(view.own)), view.parameters, 1, np.random.default_rng(0)).respond


class FromPrices:
    """The model of a price search.

    Each total is a point on the sum of the others' curves, which are taken to be the same in all periods.
    """

    stages: Sequence[Stage] = (Stage(1.0, 0.005, 1e-3), Stage(1.0, 0.001, 1e-4), Stage(1.0, 0.0002, 1e-5))
    limits = limits_with(0)
    firmness = np.full((3, 1), 3.0)
    noise = 0.0

    def __init__(self, view: TotalsView) -> None:
        self._count = len(view.others)
        self._box = CurveBox(view.network.bounds)
        periods = view.network.periods
        self._unit = view.network.bounds.range_max
        respond = _own_response(view)
        prices, totals = (np.reshape([step[key] for step in view.steps], (-1, periods)) for key in ("query", "total"))
        own = [np.sum(respond(np.tile(row[:, None], (len(view.own), 1, 1)), 0.0), axis=(0, 2)) for row in prices]
        supplies = totals - own
        supplies -= supplies[0]  # The first price is below every cost, so its total holds only demand and offsets.
        points = np.unique(np.array([prices.ravel(), supplies.ravel()]), axis=1)
        self._prices, self._supplies = points[:, :: 1 + points.shape[1] // _MOST_POINTS]
        self.work = work_of(len(self._prices) * self._count / 10, len(self._prices), 3 * self._count)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._box.draw(self._count, rng)

    def shake(self, unknowns: Array, rng: np.random.Generator) -> Array:
        """Redraw two curves to start at prices that were asked, since a corner there is what a stuck fit lacks."""
        fresh = self.draw(rng)
        fresh[0] = self._box.place_of_price(self._prices[rng.integers(len(self._prices), size=self._count)])
        return with_two_redrawn(unknowns, fresh, rng)

    def errors(self, unknowns: Array, stage: Stage, with_gradient: bool) -> Array:
        response = self._box.respond(self.curves(unknowns), self._prices[:, None], 0.0, stage.rounding)
        values = response.supply.sum(1) - self._supplies
        gradients = response.by_place.swapaxes(1, 2).reshape(len(values), -1)
        return np.column_stack([values, gradients] if with_gradient else [values]) / self._unit

    def curves(self, unknowns: Array) -> Curves:
        return self._box.curves(unknowns)


class FromSplitting:
    """The model of a splitting search (Douglas-Rachford).

    Given the public steps, each owner's iterates follow from its curve and its jitter alone. Where there are few
    enough, the jitters are unknowns too, and their known size weighs on them. Otherwise they are left in the errors.
    Arrays are owners × periods × columns: a value, and its derivative by that owner's unknowns.
    """

    stages: Sequence[Stage] = (Stage(0.25, 0.01, 1e-3), Stage(0.5, 0.002, 1e-4), Stage(1.0, 0.0, 1e-5))
    noise = 0.0

    def __init__(self, view: TotalsView) -> None:
        self._box = CurveBox(view.network.bounds)
        self._shape = len(view.others), view.network.periods
        self._steps, self._seen, residuals = _public_steps(view)
        lines = view.parameters.lines
        self._basis = lines.basis[:, view.others] if lines else np.ones((1, len(view.others)))
        self._steps = [step.at(self._basis if lines else None) for step in self._steps]
        self._basis_size = 1.0 if lines else np.sqrt(len(view.others))
        # Anderson's weights blow up a poor guess's late errors, so the small late steps must not count for too much.
        self._sizes = np.array(residuals) + 0.3 * residuals[0]
        affordable = _MOST_JITTERS // (self._shape[0] * self._shape[1]) + 1
        self._jitters = 0
        if any(step.jitter for step in self._steps) and affordable >= _FEWEST_STEPS:
            self._steps = self._steps[:affordable]
            self._jitters = (len(self._steps) - 1) * view.network.periods
        self.limits = limits_with(self._jitters)
        self.firmness = np.array([[3.0]] * 3 + [[1.0]] * self._jitters)
        count = sum(map(len, self._seen[: len(self._steps)]))
        unknowns = (3 + self._jitters) * self._shape[0]
        self.work = work_of(len(self._steps) * (200 + unknowns * self._shape[1] / 3), count, unknowns)

    def draw(self, rng: np.random.Generator) -> Array:
        places = self._box.draw(self._shape[0], rng)
        places[0] /= 2  # Cheap and wide, since a unit that starts at a limit has no gradient.
        places[2] = (places[2] + 1) / 2
        return np.vstack([places, np.zeros((self._jitters, self._shape[0]))])

    def shake(self, unknowns: Array, rng: np.random.Generator) -> Array:
        return with_two_redrawn(unknowns, self.draw(rng), rng)

    def errors(self, unknowns: Array, stage: Stage, with_gradient: bool) -> Array:
        curves = self._box.curves(unknowns[:3, :, None])
        periods = self._shape[1]
        columns = 1 + len(unknowns) if with_gradient else 1
        iterate = np.zeros((*self._shape, columns))
        iterate[..., 0] = self._steps[0].centre
        plain, residuals = np.zeros((2, len(self._steps), *iterate.shape))
        tables = []
        for k, step in enumerate(self._steps[: max(round(stage.share * len(self._steps)), 3)]):
            if k and self._jitters:
                rows = 3 + (k - 1) * periods + np.arange(periods)
                iterate[..., 0] += step.jitter * unknowns[rows].T
                if with_gradient:
                    iterate[:, np.arange(periods), 1 + rows] += step.jitter
            response = self._box.respond(curves, step.penalty * iterate[..., 0], step.penalty, stage.rounding)
            supply = step.penalty * response.by_price[..., None] * iterate
            supply[..., 0] = response.supply
            if with_gradient:
                supply[..., 1:4] += response.by_place
            centred = supply - iterate
            centred[..., 0] += step.centre
            tables.append(self._step_errors(k, centred, residuals[k - step.remembered : k]))
            if k + 1 < len(self._steps):
                following = self._steps[k + 1]
                residuals[k] = centred
                residuals[k, ..., 0] += following.shift
                plain[k] = iterate + residuals[k]
                weights = [*following.weights, 1 - sum(following.weights)]
                blend = np.tensordot(weights, plain[k + 1 - len(weights) : k + 1], 1)
                iterate = blend if following.rescale == 1 else supply + following.rescale * (iterate - supply)
        jitters = unknowns[3:].reshape(-1, 1)
        if with_gradient:
            jitters = np.hstack([jitters, np.eye(len(jitters), unknowns.size, unknowns[:3].size)])
        return np.vstack([*tables, _JITTER_WEIGHT * jitters])

    def _step_errors(self, k: int, centred: Array, residuals: Array) -> Array:
        """The errors in step k's sums.

        The sums are Σ h by period and by the lines' coordinates, ‖h‖², and h's products with the kept residuals.
        """
        others = np.concatenate([centred[None], residuals])
        products = np.einsum("jopc,op->joc", others, centred[..., 0])
        products[..., 1:] += np.einsum("jop,opc->joc", others[..., 0], centred[..., 1:])
        sums = np.einsum("ro,opc->rpoc", self._basis, centred).reshape(-1, *products.shape[1:])
        parts = np.concatenate([sums, products])
        values = parts[..., 0].sum(1) - self._seen[k]
        table = np.column_stack([values, parts[..., 1:].swapaxes(1, 2).reshape(len(parts), -1)])
        sizes = [*[self._basis_size] * len(sums), self._sizes[k], *self._sizes[k - len(residuals) : k]]
        return np.asarray(table / (self._sizes[k] * np.array(sizes))[:, None])

    def curves(self, unknowns: Array) -> Curves:
        return self._box.curves(unknowns)


def _public_steps(view: TotalsView) -> tuple[list[Step], list[Array], list[float]]:
    """Each step, the others' part of its sums of h and of products, and its residual."""
    splitting = Splitting(view.parameters)
    respond = _own_response(view)
    shape = len(view.own), view.network.periods
    lines = view.parameters.lines
    nodes = [view.network.ids.index(owner.spec.id) for owner in view.own]
    basis = lines.basis[:, nodes] if lines else None
    own = Iterate(shape, splitting.step.at(basis))
    steps = []
    seen = []
    residuals = []
    for k, learned in enumerate(view.steps[:_MOST_STEPS]):
        step = splitting.step
        own_step = splitting.step.at(basis)
        price = own.aim(own_step, np.zeros(shape) if view.own_jitter is None else view.own_jitter[k])
        centred, products = own.report(own_step, np.asarray(respond(price[..., None], step.penalty))[..., 0].copy())
        sums = centred.sum(0) if basis is None else (basis @ centred).ravel()
        theirs = np.array(learned["total"][splitting.prices.size :]) - [*sums, *products]
        splitting.take(learned["total"])
        steps.append(step)
        seen.append(theirs[: len(sums) + 1 + step.remembered])
        residuals.append(splitting.residual)
    return steps, seen, residuals
