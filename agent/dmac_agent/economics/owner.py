"""One owner's private inputs, read and checked against the network."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from dmac_agent.economics.agent_file import AgentSpec, Budget, series
from dmac_agent.economics.best_response import OwnProblem, check_bounds, needs_solver
from dmac_agent.economics.checks import load_spec
from dmac_agent.economics.offers import Offer, offers_of
from dmac_agent.economics.outputs import UnitOutput, describe
from dmac_agent.economics.supply_curve import CurveProblem
from dmac_protocol.errors import DmacError
from dmac_protocol.files import read_bytes
from dmac_protocol.layout import AGENT_FILE, agent_folder
from dmac_protocol.network import Bounds, Network, same_time
from dmac_protocol.schema import essence

if TYPE_CHECKING:
    from dmac_agent.economics.standard_form import StandardForm

_NEWTON_LOSS_FACTOR = 100
"""An interior point resolves a token price only if that is well above its last barrier."""


@dataclass(frozen=True, slots=True)
class Owner:
    spec: AgentSpec
    folder: Path
    periods: int
    hours: float

    @classmethod
    def load(cls, system: Path, network: Network, agent_id: str, any_time: bool = False) -> "Owner":
        folder, periods, hours = agent_folder(system, agent_id), network.periods, network.period_hours
        spec = load_spec(folder, agent_id, periods, hours)
        if not any_time and spec.first_time and network.times and not same_time(spec.first_time, network.times[0]):
            raise DmacError(
                f"{folder / AGENT_FILE}: first_time is {spec.first_time} here and {network.times[0]} in network.toml; "
                "give profiles for the network's times, or delete first_time"
            )
        return cls(spec, folder, periods, hours)

    @property
    def demand(self) -> list[float]:
        return series(self.spec.demand, self.periods)

    def problem(self, offers: list[Offer] | None = None, bounds: Bounds | None = None) -> OwnProblem:
        offers = offers_of(self.spec, self.periods) if offers is None else offers
        if not needs_solver(self.spec):
            return CurveProblem(offers, self.periods)
        from dmac_agent.economics.quadratic import QuadraticProblem
        from dmac_agent.economics.unit_matrices import unit_matrices

        parts = unit_matrices(self.spec, offers, self.periods, self.hours, self.folder, _loss_price(bounds))
        return QuadraticProblem(parts, *self._supply_limits(), str(self.folder / AGENT_FILE))

    def standard_form(self, offers: list[Offer], bounds: Bounds) -> "StandardForm":
        """For Newton steps, which need every cost to be linear or quadratic."""
        from dmac_agent.economics.standard_form import StandardForm
        from dmac_agent.economics.unit_matrices import unit_matrices

        loss_price = _NEWTON_LOSS_FACTOR * _loss_price(bounds)
        parts = unit_matrices(self.spec, offers, self.periods, self.hours, self.folder, loss_price)
        return StandardForm(parts, *self._supply_limits())

    def _supply_limits(self) -> tuple[list[float], list[float]]:
        """What the units together must and may supply, so that the owner's own connection can carry the rest."""
        spec = self.spec
        imports, exports = (
            series(math.inf if room is None else room, self.periods) for room in (spec.import_max, spec.export_max)
        )
        lowest = [demand - room for demand, room in zip(self.demand, imports, strict=True)]
        return lowest, [demand + room for demand, room in zip(self.demand, exports, strict=True)]

    def checked_problem(self, bounds: Bounds, needs_strong_convexity: bool) -> OwnProblem:
        problem = self.problem(bounds=bounds)
        check_bounds(problem.extent(), bounds, needs_strong_convexity, self.folder)
        return problem

    def outputs(self, values: list[list[float]]) -> list[UnitOutput]:
        return describe(self.spec, values, self.periods, self.hours, self.folder)

    def digest(self) -> str:
        """Changes when anything that bears on the dispatch does."""
        inputs = essence(msgspec.structs.replace(self.spec, listen=None, crowd=None, budget=Budget()))
        digest = hashlib.sha256(msgspec.json.encode([inputs, self.periods, self.hours]))
        for block in self.spec.blocks:
            if block.python:
                from dmac_agent.economics.python_cost import source_path

                digest.update(read_bytes(source_path(self.folder, block.python)))
        return digest.hexdigest()


def _loss_price(bounds: Bounds | None) -> float:
    """A token price on a battery's losses, so that it burns no energy where curtailing costs the same."""
    return 1e-6 * (bounds.price_max - bounds.price_min or abs(bounds.price_max) or 1.0) if bounds else 0.0
