"""One agent's answers to the queries of Douglas-Rachford, in grid steps."""

from typing import NamedTuple

import numpy as np

from dmac_agent.algorithms.totals.splitting import Iterate, Splitting
from dmac_agent.arrays import Array
from dmac_agent.economics.best_response import Responder
from dmac_agent.privacy.masked_sum import in_steps
from dmac_agent.privacy.sampler import derive, gaussian


class Ports(NamedTuple):
    """An agent's columns of the lines' factors and of their basis."""

    factors: Array
    basis: Array

    def flows_of(self, supply: list[float]) -> list[float]:
        """The flow for each constraint and period, from the supply at each port in each period."""
        return list((self.factors @ np.reshape(supply, (self.factors.shape[1], -1))).ravel().tolist())


class SplittingAgent:
    def __init__(
        self, splitting: Splitting, problem: Responder, ports: Ports | None, grid: float, secret: bytes
    ) -> None:
        self._splitting = splitting
        self._problem = problem
        self._ports = ports
        self._grid = grid
        self._secret = secret
        self._basis = ports.basis if ports else None
        self.supply = np.zeros((ports.factors.shape[1] if ports else 1, len(splitting.price)))
        self._iterate = Iterate(self.supply.shape, splitting.step.at(self._basis))

    def answer(self, number: int, base: list[int]) -> list[int]:
        """This agent's part in the total of that `number`: its flows, its h_i, and the products of h_i."""
        step = self._splitting.step.at(self._basis)
        grid = self._grid
        shape = self.supply.shape
        normal = gaussian(derive(self._secret, f"jitter {number}"), self.supply.size).reshape(shape)
        price = self._iterate.aim(step, normal).ravel()
        if self.supply.size:
            self.supply = np.reshape(
                self._problem.respond(price if price.size > 1 else float(price[0]), step.penalty), shape
            )
        centred, squares = self._iterate.report(step, self.supply)
        flows = self.supply
        if self._ports:
            flows = self._ports.factors @ flows
            centred = self._ports.basis @ centred
        steps = [more + fixed for more, fixed in zip(in_steps(flows.ravel().tolist(), grid), base, strict=True)]
        return steps + in_steps(centred.ravel().tolist(), grid) + in_steps(squares, grid * grid)
