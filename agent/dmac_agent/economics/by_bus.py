"""An owner whose units stand at several buses: one problem a bus, with their periods one after another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmac_agent.economics.owner import Owner
from dmac_agent.vectors import Vector, as_list, as_vector
from dmac_protocol.network import Bounds


class ProblemByBus:
    """A `Responder`."""

    def __init__(self, owner: Owner, buses: Sequence[int], bounds: Bounds) -> None:
        self._places = [list(buses).index(owner.spec.bus_of(unit) or 0) for unit in owner.spec.units()]
        self._problems = [replace(owner, spec=owner.spec.at_bus(bus)).problem(bounds) for bus in buses]
        self.origin = [value for problem in self._problems for value in problem.origin]

    def respond(self, price: Vector, penalty: Vector) -> Vector:
        prices = np.reshape(price, (len(self._problems), -1)).tolist()
        answers = (
            problem.respond(as_vector(row), penalty) for problem, row in zip(self._problems, prices, strict=True)
        )
        return np.array([value for answer in answers for value in as_list(answer)])

    def values(self) -> list[list[float]]:
        found = [iter(problem.values()) for problem in self._problems]
        return [next(found[place]) for place in self._places]
