"""One owner's private inputs, read and checked against the network."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import msgspec

from dmac_agent.economics.agent_file import AgentSpec, Budget, load_spec, series
from dmac_agent.economics.best_response import OwnProblem, check_bounds, needs_solver
from dmac_agent.economics.offers import Offer, offers_of
from dmac_agent.economics.outputs import UnitOutput, describe
from dmac_agent.economics.supply_curve import CurveProblem
from dmac_protocol.files import read_bytes
from dmac_protocol.layout import AGENT_FILE, agent_folder
from dmac_protocol.network import Bounds, Network
from dmac_protocol.schema import essence


@dataclass(frozen=True, slots=True)
class Owner:
    spec: AgentSpec
    folder: Path
    periods: int
    hours: float

    @classmethod
    def load(cls, system: Path, network: Network, agent_id: str) -> "Owner":
        folder, periods, hours = agent_folder(system, agent_id), network.periods, network.period_hours
        return cls(load_spec(folder, agent_id, periods, hours), folder, periods, hours)

    @property
    def demand(self) -> list[float]:
        return series(self.spec.demand, self.periods)

    def problem(self, offers: list[Offer] | None = None) -> OwnProblem:
        offers = offers_of(self.spec, self.periods) if offers is None else offers
        if not needs_solver(self.spec):
            return CurveProblem(offers, self.periods)
        from dmac_agent.economics.quadratic import QuadraticProblem
        from dmac_agent.economics.unit_matrices import unit_matrices

        parts = unit_matrices(self.spec, offers, self.periods, self.hours, self.folder)
        return QuadraticProblem(parts, str(self.folder / AGENT_FILE))

    def checked_problem(self, bounds: Bounds, needs_strong_convexity: bool) -> OwnProblem:
        problem = self.problem()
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
