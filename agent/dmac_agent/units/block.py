"""The paper's general form: any x in Rᵖ, with its own coupling to the balance."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

from msgspec import Meta
from msgspec.structs import replace

from dmac_agent.units.base.slot import Earlier, PlannedUnit
from dmac_agent.units.base.unit import Context, Sides, Unit, dot
from dmac_protocol.schema import NonNegative, Number, doc

if TYPE_CHECKING:
    from dmac_agent.units.base.matrices import UnitMatrices

Rows = list[list[Number]]


class Block(Unit, frozen=True, kw_only=True):
    coupling: Annotated[Rows, doc("A_i: m rows of p numbers; the block adds A·x to the balance")]
    lower: Annotated[list[Number], Meta(min_length=1, description="p finite lower limits")]
    upper: Annotated[list[Number], doc("p finite upper limits")]
    c2: Annotated[Rows, doc("Cost is xᵀ·c2·x + c1ᵀx + c0; symmetric, positive semidefinite, p by p")] = []
    c1: Annotated[list[Number], doc("p numbers")] = []
    c0: Annotated[Number, doc("A constant")] = 0.0
    at_most: Annotated[Rows, doc("Constraints g·x ≤ h, each a row of p coefficients and then h")] = []
    equal: Annotated[Rows, doc("Constraints g·x = h, written the same way")] = []
    python: Annotated[
        str | None, doc("`file.py:function` in the agent's folder; it maps x to (added cost, gradient)")
    ] = None
    curvature: Annotated[NonNegative, doc("φ: no eigenvalue of the Python cost's Hessian is lower")] = 0.0

    kind = "block"
    has_periods = False

    def fault(self, periods: int, hours: float) -> str | None:
        size = len(self.lower)
        for key, rows, height, width in (
            ("coupling", self.coupling, periods, size),
            ("upper", [self.upper], 1, size),
            ("c1", [self.c1 or self.lower], 1, size),
            ("c2", self.c2, size if self.c2 else 0, size),
            ("at_most", self.at_most, len(self.at_most), size + 1),
            ("equal", self.equal, len(self.equal), size + 1),
        ):
            if len(rows) != height or any(len(row) != width for row in rows):
                return f"{key} has the wrong shape; with {size} lower limits it needs {height} × {width} numbers"
        if any(low > high for low, high in zip(self.lower, self.upper, strict=True)):
            return "lower is above upper; correct the limits"
        if self.c2:
            import numpy as np

            matrix = np.array(self.c2)
            slack = 1e-10 * np.abs(matrix).max()
            if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
                return "c2 is not symmetric and positive semidefinite, so the cost is not convex; correct it"
        return None

    def limits(self, periods: int) -> Sides:
        return self.lower, self.upper

    def firm_supply(self, periods: int, hours: float) -> None:
        return None

    def files(self, folder: Path) -> list[Path]:
        return [folder / self.python.rpartition(":")[0]] if self.python else []

    @property
    def is_quadratic(self) -> bool:
        return not self.python

    def variables(self, periods: int) -> int:
        return len(self.lower)

    def matrices(self, context: Context) -> "UnitMatrices":
        import numpy as np

        from dmac_agent.units.base.matrices import Limits, Matrix, UnitMatrices, diagonal
        from dmac_agent.units.base.python_cost import load_cost, smooth_term

        folder = context.folder
        lows = np.array(self.lower)
        coupling = Matrix(np.array(self.coupling))
        size = len(lows)
        width = np.array(self.upper) - lows
        hessian = Matrix(2 * np.array(self.c2)) if self.c2 else Matrix((size, size))
        linear = np.array(self.c1 or [0.0] * size) + hessian @ lows
        part = UnitMatrices(width, hessian, linear, coupling, coupling @ lows, lows, diagonal(np.ones(size)))
        for rows, is_equality in ((self.at_most, False), (self.equal, True)):
            matrix = np.array(rows).reshape(-1, size + 1)
            room = matrix[:, -1] - matrix[:, :-1] @ lows
            least = room if is_equality else np.full(len(room), -np.inf)
            part.limits.append(Limits(Matrix(matrix[:, :-1]), least, room))
        if self.python:
            part.smooth = smooth_term(load_cost(folder, self.python), lows, width, self.curvature, folder)
        return part

    def supply(self, output: list[float]) -> list[float]:
        return [dot(row, output) for row in self.coupling]

    def cost(self, x: list[float], context: Context) -> float:
        rate = self.c0 + dot(self.c1, x) + dot([dot(row, x) for row in self.c2], x)
        if self.python:
            import numpy as np

            from dmac_agent.units.base.python_cost import load_cost

            rate += load_cost(context.folder, self.python)(np.array(x))[0]
        return context.hours * rate

    def first_values(self, planned: PlannedUnit) -> list[float]:
        return planned.output

    def in_hindsight(self, plans: Sequence[Earlier]) -> Self:
        return replace(self, python=None)  # Its file may have changed since.
