"""One agent's answers to the Newton search, and their bytes: exact integers go up the tree, and doubles come down."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.interior_point import InteriorPoint, Start
from dmac_agent.algorithms.totals.newton import SHORTFALL_PRICE, Newton
from dmac_agent.algorithms.totals.search import TotalsSearch
from dmac_agent.arrays import Array
from dmac_agent.economics.standard_form import Program, StandardForm
from dmac_agent.privacy.sampler import derive, uniform
from dmac_agent.privacy.wide_sum import WideLayout, Words
from dmac_agent.units.base.matrices import Matrix

_START_SPREAD = 0.3
"""Each variable starts at a secret point, up to this share of its range from the middle."""
_WEIGHT_SPREAD = 1.0
"""Each bound's barrier has a secret weight, whose logarithm is up to this far from 0."""
STIFFNESS = (0.8, 1.35)
"""Each unit's curvature counts in the slopes times a secret factor in this range, or they would show its c2."""
_FIRST_BARRIER = 0.1
_NEGLIGIBLE_WASTE = 3.0
"""In tolerances. So little is left out of the dispatch, which a very small battery could not otherwise resolve."""
_FINER = 2**16
"""Than the grid of demand and offsets. Slopes span some 20 orders of magnitude, and the ring has 38."""
_LARGEST = 1e60


class NewtonAgent:
    """One owner's secret iterates in the Newton search.

    `node` is its place in the network. The root of the tree also answers for the network's own variables.
    """

    def __init__(self, newton: Newton, parameters: Parameters, form: StandardForm, node: int, secret: bytes) -> None:
        self._newton = newton
        self._parameters = parameters
        self._form = form
        self._node = node
        self._secret = secret
        self._negligible = _NEGLIGIBLE_WASTE * parameters.newton_tolerance
        self._points: dict[int, InteriorPoint] = {}

    def _start(self) -> None:
        self._barrier = _FIRST_BARRIER * self._newton.large_price * self._parameters.range_max
        for place, program in enumerate(self._form.programs):
            if len(program.width):
                start = _secret_start(program, derive(self._secret, f"start {place}"))
                self._points[place] = self._point(self._on_lines(program), start)
        tree = self._parameters.tree
        self._public = self._network_points() if tree and tree.parents[self._node] is None else []

    def _point(self, program: Program, start: Start) -> InteriorPoint:
        return InteriorPoint(program, start, self._barrier, self._newton.large_price, self._parameters.range_max)

    def _on_lines(self, program: Program) -> Program:
        lines = self._parameters.lines
        if lines is None:
            return program
        periods = self._parameters.periods
        factors = lines.factors[:, lines.ports_of(self._node)]
        by_port = [
            sparse.kron(factors[:, [port]], program.coupling[port * periods : (port + 1) * periods], format="csr")
            for port in range(factors.shape[1])
        ]
        return program._replace(coupling=Matrix(sum(by_port[1:], by_port[0])))

    def _network_points(self) -> list[InteriorPoint]:
        """A last resort that can meet or absorb any flow, so that an optimum always exists; and each limit's room."""
        newton = self._newton
        parameters = self._parameters
        each = sparse.eye_array(parameters.width, format="csc")
        price = SHORTFALL_PRICE * newton.large_price
        sides = np.ones(2 * parameters.width)
        resort = _boxes(price * sides, parameters.far * sides, sparse.hstack([each, -each]))
        points = [self._point(resort, Start(self._barrier / price * sides, np.array([sides, sides])))]
        rows = np.flatnonzero(newton.rooms)
        if len(rows):
            width = np.abs(newton.rooms[rows])
            rooms = _boxes(0 * width, width, each[:, rows] @ sparse.diags_array(-np.sign(newton.rooms[rows])))
            x = np.minimum(width / 2, np.abs(newton.targets[rows]) + parameters.range_max)
            points.append(self._point(rooms, Start(x, np.ones((2, len(rows))))))
        return points

    def answers(self) -> Iterator[Array]:
        """Each program's numbers for the coming total, without the owner's demand."""
        newton = self._newton
        if newton.step is None and newton.trial_change is None:
            self._start()
        for point in (*self._points.values(), *self._public):
            if newton.trial_change is not None:
                yield np.concatenate(point.trial(newton.trial_change))
                continue
            if newton.step:
                point.advance(newton.step)
            slopes = point.slopes(newton.multipliers)
            is_last_resort = point in self._public[:1]
            yield np.concatenate(slopes._replace(unmet=slopes.flows) if is_last_resort else slopes)

    def vetoes(self) -> list[bool]:
        """Whether it casts each of `Newton.vetoes`. Ask this after its `answers`."""
        if not self._newton.vetoes:
            return []
        wastes = self._form.waste(self._xs()) > self._negligible
        return [not self.is_within_limits, wastes, self._form.dearest > self._newton.large_price]

    @property
    def is_within_limits(self) -> bool:
        return all(point.meets_its_rows for point in self._points.values())

    def _xs(self) -> list[Array]:
        places = range(len(self._form.programs))
        return [self._points[place].x if place in self._points else np.zeros(0) for place in places]

    @property
    def supply(self) -> Array:
        """What it supplies at all its ports together, measured from the lower limits."""
        periods = self._parameters.periods
        by_port = (program.coupling @ x for program, x in zip(self._form.programs, self._xs(), strict=True))
        return sum((each.reshape(-1, periods).sum(0) for each in by_port), np.zeros(periods))

    def values(self) -> list[list[float]]:
        """Each unit's variables."""
        return self._form.values(self._xs(), self._negligible)


def _secret_start(program: Program, secret: bytes) -> Start:
    draws = uniform(secret, 1 + 3 * len(program.width))
    places, *weights = 2 * draws[1:].reshape(3, -1) - 1
    x = program.width * (0.5 + _START_SPREAD * places)
    stiffness = float(np.interp(draws[0], (0, 1), STIFFNESS))
    return Start(x, np.exp(_WEIGHT_SPREAD * np.array(weights)), stiffness)


def _boxes(cost: Array, width: Array, coupling: Any) -> Program:
    return Program(0 * cost, cost, width, Matrix(coupling), Matrix((0, len(cost))), np.zeros(0))


class NewtonMessages:
    """Packs and unpacks the messages of one total.

    Numbers that a false total has driven out of range are caught where they are packed, so they raise no warning.
    """

    def __init__(self, newton: Newton, parameters: Parameters) -> None:
        self._newton = newton
        self._grids = parameters.sum_grid / _FINER * newton.units
        self.layout = WideLayout(parameters.size, len(self._grids), newton.vetoes)
        self.total_size = 8 * (len(self._grids) + newton.vetoes + parameters.width)

    @np.errstate(all="ignore")
    def answer(self, agent: NewtonAgent, base: list[int], secret: bytes) -> Words:
        fixed = [steps * _FINER for steps in base] if self._newton.trial_change is None else []
        words = self.layout.pack(fixed, (answer / self._grids for answer in agent.answers()))
        return self.layout.with_vetoes(words, agent.vetoes(), secret)

    @np.errstate(all="ignore")
    def total(self, upward: bytes) -> bytes:
        """What the root sends down. A sum whose masks have not cancelled becomes a total that nobody takes."""
        sums = self.layout.unpack(upward)
        if sums is None:
            return b"\xff" * self.total_size
        sums[: len(self._grids)] *= self._grids
        return self._newton.completed(sums).astype("<f8", copy=False).tobytes()

    @np.errstate(all="ignore")
    def take(self, search: TotalsSearch, total: bytes) -> tuple[list[float], bytes | None] | None:
        """Move the search on by this total. Returns its numbers, with any matrix apart; or None if it holds none."""
        numbers = np.frombuffer(total, "<f8")
        matrix = self._newton.matrix_span
        if not np.abs(numbers).max() < _LARGEST:
            return None
        search.take(numbers)
        return np.delete(numbers, matrix).tolist(), numbers[matrix].tobytes() or None
