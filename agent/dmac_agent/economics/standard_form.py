"""An owner's linear and quadratic units in the one form that Newton steps take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dmac_agent.arrays import Array
from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, Wiring
from dmac_agent.units.base.unit import INDIRECT_PRICE

_ROUNDING = 1e-12


class Program(NamedTuple):
    """The least Σ curvature·x²/2 + cost·x, with rows·x = targets and 0 ≤ x ≤ width. It supplies coupling·x."""

    curvature: Array
    cost: Array
    width: Array
    coupling: Matrix
    rows: Matrix
    targets: Array


class StandardForm:
    """One program a unit, so that a sum over programs is the same whoever owns them.

    `lowest` and `highest` limit the owner's supply in each period. Where they do, or `wiring` joins its units, all its
    units are one program.
    """

    def __init__(
        self, parts: list[UnitMatrices], lowest: list[float], highest: list[float], wiring: Wiring | None = None
    ) -> None:
        is_limited = bool(parts) and bool(np.isfinite([lowest, highest]).any())
        supply = (lowest, highest) if is_limited else None
        self._groups = [parts] if is_limited or wiring else [[part] for part in parts]
        self.programs = [_program(group, supply, wiring or Wiring()) for group in self._groups]
        self.dearest = max(map(_dearest, parts), default=0.0)
        """The largest marginal cost among those that the public bounds leave out, such as wear."""

    def values(self, points: list[Array], negligible: float) -> list[list[float]]:
        """Each unit's variables, from each program's x. A battery's waste of up to `negligible` MW is left out."""
        found = []
        for part, u in self._by_unit(points):
            cycled = _cycled(part, u)
            cycled[cycled * (1 - part.round_trip) > negligible] = 0.0
            u[: 2 * len(cycled)] -= np.append(part.round_trip * cycled, cycled)
            found.append((part.base + part.pick @ u).tolist())
        return found

    def waste(self, points: list[Array]) -> float:
        """The most that a battery loses in any period by charging and discharging at once, MW."""
        losses = (_cycled(part, u).max(initial=0.0) * (1 - part.round_trip) for part, u in self._by_unit(points))
        return float(max(losses, default=0.0))

    def _by_unit(self, points: list[Array]) -> Iterator[tuple[UnitMatrices, Array]]:
        for group, x in zip(self._groups, points, strict=True):
            for part in group:
                u = np.zeros(len(part.width))
                free = np.flatnonzero(part.width > 0)
                u[free] = np.minimum(x[: len(free)], part.width[free])
                x = x[len(free) :]
                yield part, u


def _dearest(part: UnitMatrices) -> float:
    """The unit's largest marginal cost among those that the public bounds leave out.

    A peak or a shortfall supplies nothing itself, and only needs to be cheaper than the network's last resort.
    """
    weights = np.where(abs(part.coupling).sum(axis=0) > 0, not part.sets_a_price, 1 / INDIRECT_PRICE)
    return float((weights * (np.abs(part.linear) + part.hessian.diagonal() * part.width)).max(initial=0.0))


def _cycled(part: UnitMatrices, u: Array) -> Array:
    """The part of each period's charge that is discharged again in that period."""
    is_lossy = part.round_trip < 1
    flows = u[: len(part.base)] if is_lossy else u[:0]
    discharge, charge = flows.reshape(2, -1)
    return np.asarray(np.minimum(charge, discharge / part.round_trip))


def _program(parts: list[UnitMatrices], supply: tuple[list[float], list[float]] | None, wiring: Wiring) -> Program:
    """These units as one program.

    The variables are those of the units that can move, and then the value of each row that is no equality.
    """
    width = np.concatenate([part.width for part in parts])
    free = np.flatnonzero(width > 0)
    size = len(width)
    coupling = Matrix(sparse.hstack([part.coupling for part in parts], format="csr"))
    curvatures = []
    start = 0
    limits: list[tuple[Limits, Array | float]] = []
    for part in parts:
        curvature, axes = _separable(part)
        curvatures.append(curvature)
        limits += [(_shifted(each, start, size), 0.0) for each in part.limits]
        limits += [(_shifted(each, start, size), bends) for each, bends in axes]
        start += len(part.width)
    if supply:
        origin = np.sum([part.origin for part in parts], axis=0)
        limits.append((Limits(coupling, supply[0] - origin, supply[1] - origin), 0.0))
    limits += [(each, 0.0) for each in wiring.limits]
    traded = coupling if wiring.traded is None else wiring.traded
    linear = np.concatenate([part.linear for part in parts])
    own = np.concatenate(curvatures)[free], linear[free], width[free], traded[:, free]
    program = Program(*own, Matrix((0, len(free))), np.zeros(0))
    if not limits:
        return program
    rows = Matrix(sparse.vstack([each.rows for each, _ in limits], format="csr"))[:, free]
    low = np.concatenate([each.low for each, _ in limits])
    high = np.concatenate([each.high for each, _ in limits])
    bends = np.concatenate([np.broadcast_to(bend, len(each.low)) for each, bend in limits])
    return _with_rows(program, Limits(rows, low, high), bends)


def _separable(part: UnitMatrices) -> tuple[Array, list[tuple[Limits, Array]]]:
    """Each variable's curvature. A block whose cost joins its variables has it along the Hessian's axes instead."""
    curvature = part.hessian.diagonal()
    if np.count_nonzero(part.hessian.data) == np.count_nonzero(curvature):
        return curvature, []
    sizes, axes = np.linalg.eigh(part.hessian.toarray())
    bent = sizes > _ROUNDING * sizes.max()
    anywhere = np.full(bent.sum(), np.inf)
    return 0 * curvature, [(Limits(Matrix(axes.T[bent]), -anywhere, anywhere), sizes[bent])]


def _shifted(limits: Limits, start: int, size: int) -> Limits:
    """A unit's limits as they bear on `size` variables, of which the unit's begin at `start`."""
    rows = limits.rows
    return limits._replace(rows=Matrix((rows.data, rows.indices + start, rows.indptr), (rows.shape[0], size)))


def _with_rows(program: Program, limits: Limits, bends: Array) -> Program:
    """The program with these limits as equalities.

    A row r between two limits becomes r·x − s = low, with a new variable s. It costs bend·(r·x)²/2.
    """
    rows, low, high = limits
    signed = rows @ program.width
    reach = abs(rows) @ program.width
    least = (signed - reach) / 2
    most = (signed + reach) / 2
    used = np.flatnonzero((reach > 0) & ((low > least) | (high < most) | (bends > 0)))
    # A limit that can never bind is brought near, but not so near that it binds together with the variables' own.
    low = np.maximum(low, least - reach / 8)[used]
    high = np.minimum(high, most + reach / 8)[used]
    rows = rows[used]
    bends = bends[used]
    ranged = np.flatnonzero(high > low)
    rooms = Matrix((-np.ones(len(ranged)), (ranged, np.arange(len(ranged)))), (len(used), len(ranged)))
    rows = Matrix(sparse.hstack([rows, rooms], format="csr"))
    coupling = program.coupling
    order = _banded_order(rows)
    return program._replace(
        curvature=np.append(program.curvature, bends[ranged]),
        cost=np.append(program.cost, (bends * low)[ranged]),
        width=np.append(program.width, (high - low)[ranged]),
        coupling=Matrix((coupling.data, coupling.indices, coupling.indptr), (coupling.shape[0], rows.shape[1])),
        rows=rows[order],
        targets=low[order],
    )


def _banded_order(rows: Matrix) -> NDArray[np.int32]:
    """An order of the rows in which those that share a variable come close together."""
    pattern = Matrix(abs(rows) @ abs(rows).T)
    return reverse_cuthill_mckee(pattern, symmetric_mode=True) if rows.shape[0] else np.zeros(0, np.int32)
