"""The shared constraints of a network with lines: low ≤ Σ factor·(net supply) ≤ high, in each period.

The rows are each island's balance, then the watched branches, then the community's limits. A port is a place where an
agent can vary its supply: each of its buses on a grid, and else the agent itself. A member with its own supplier has a
second port for its part of the pool, which is behind no feeder.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmac_agent.arrays import Array, limit_series
from dmac_protocol.errors import DmacError
from dmac_protocol.grid_schema import BALANCE, GridModel
from dmac_protocol.network import Network

_DEPENDENT = 1e-9
_NOISE = 1e-12


class Lines:
    """The constraints' `names`, their `low` and `high` limits in each period, and each port's `factors` in them."""

    def __init__(self, network: Network) -> None:
        self._network = network
        grid = network.watched_grid
        periods = network.periods
        self._behind = [set(limit.owners) for limit in network.limits]
        self._place: dict[int | None, int] = {bus: at for at, bus in enumerate(grid.buses)} if grid else {}
        self.names = [BALANCE]
        self.islands = 1
        self._by_bus = np.ones((1, 1))
        ends = [(0.0, 0.0)]
        if grid:
            islands = grid.islands()
            branches = grid.watched_branches()
            factors, driven = transfer_factors(grid)
            self.islands = len(islands)
            self._by_bus = np.vstack([np.zeros((len(islands), len(grid.buses))), factors])
            for row, island in enumerate(islands):
                self._by_bus[row, island] = 1.0
            self.names = [f"the balance of bus {grid.buses[island[0]]}'s island" for island in islands]
            self.names += [f"line {each.number} (bus {each.start} to {each.end})" for each in branches]
            ends = ends * len(islands) + [
                (-each.rating - flow, each.rating - flow) for each, flow in zip(branches, driven, strict=True)
            ]
        self.names += [limit.name for limit in network.limits]
        lows = [np.broadcast_to(low, periods) for low, _ in ends]
        highs = [np.broadcast_to(high, periods) for _, high in ends]
        self.low = np.array(lows + [-limit_series(limit.import_max, periods) for limit in network.limits])
        self.high = np.array(highs + [limit_series(limit.export_max, periods) for limit in network.limits])
        self.ports: list[list[int | None]] = [[*member.buses] if grid else [None] for member in network.agents]
        by_agent = [self.factors_at(name, buses) for name, buses in zip(network.ids, self.ports, strict=True)]
        if network.has_suppliers:
            by_agent = [np.hstack([own, self.factors_at(None, [None])]) for own in by_agent]
        self._first_ports = np.cumsum([0, *(own.shape[1] for own in by_agent)])
        self.factors = np.hstack(by_agent)
        """Rows × ports."""

    def factors_at(self, agent_id: str | None, buses: Sequence[int | None]) -> Array:
        """Rows × these buses of this agent. Without a grid, any bus stands for the agent."""
        on_grid = self._by_bus[:, [self._place[bus] if self._place else 0 for bus in buses]]
        behind = np.array([float(agent_id in owners) for owners in self._behind])
        return np.vstack([on_grid, np.outer(behind, np.ones(len(buses)))])

    def ports_of(self, node: int) -> slice:
        return slice(self._first_ports[node], self._first_ports[node + 1])

    @cached_property
    def basis(self) -> Array:
        """Orthonormal rows that span the factors'. Gram and Schmidt's order makes them the same on every machine."""
        basis = np.zeros((0, self.factors.shape[1]))
        for row in self.factors:
            rest = _outside(basis, _outside(basis, row))
            if (size := np.linalg.norm(rest)) > _DEPENDENT:
                basis = np.vstack([basis, rest / size])
        return basis

    @cached_property
    def in_basis(self) -> Array:
        """The factors in the basis's coordinates."""
        return np.asarray(self.factors @ self.basis.T)

    @cached_property
    def crowds(self) -> list[int]:
        """A number for each agent, the same for those whose ports have the same factors.

        Where demand stands is private, so an agent with no port is like no other.
        """
        numbers: dict[object, int] = {}
        keys = (_as_key(self.factors[:, self.ports_of(node)]) or node for node in range(len(self.ports)))
        return [numbers.setdefault(key, len(numbers)) for key in keys]

    def crowd_of(self, agent_id: str, demand_buses: Sequence[int | None] = ()) -> int:
        """At most so many owners look like this one, itself included. Demand away from its ports sets it apart."""
        node = self._network.ids.index(agent_id)
        at_demand = self.factors_at(agent_id, demand_buses)
        at_ports = self.factors[:, self.ports_of(node)]
        if not set(_as_key(at_demand)) <= set(_as_key(at_ports)):
            return 1
        return self.crowds.count(self.crowds[node])

    def given_away(self) -> list[str]:
        """The agents whose own net supply is some sum of the flows, so that every participant sees it."""
        names = []
        for name, first, ports in zip(self._network.ids, self._first_ports, self.ports, strict=False):
            own_columns = self.basis[:, first : first + len(ports)]
            if ports and np.square(own_columns.sum(1)).sum() > len(ports) - 1e-9:
                names.append(name)
        return names


def _outside(basis: Array, row: Array) -> Array:
    """The part of `row` that the orthonormal `basis` does not span."""
    return np.asarray(row - (basis @ row) @ basis)


def _as_key(factors: Array) -> tuple[bytes, ...]:
    """The columns, in no particular order and without their rounding errors."""
    return tuple(sorted(column.tobytes() for column in (factors.round(9) + 0.0).T))


def transfer_factors(grid: GridModel) -> tuple[Array, Array]:
    """Watched branches × buses: the flow for each MW fed in at a bus and taken at its island's reference.

    And each one's flow when nothing is fed in, which phase shifters drive.
    """
    place = {bus: at for at, bus in enumerate(grid.buses)}
    wanted = set(grid.watched or ())
    watched = [row for row, branch in enumerate(grid.branches) if branch.number in wanted]
    factors = np.zeros((len(watched), len(place)))
    if not watched:
        return factors, np.zeros(0)
    ends = [place[bus] for branch in grid.branches for bus in (branch.start, branch.end)]
    count = len(grid.branches)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), ends)), (count, len(place)))
    susceptance = 1 / np.array([branch.reactance for branch in grid.branches])
    to_flows = sparse.csr_array(sparse.diags_array(susceptance) @ incidence)
    free = np.array([at for island in grid.islands() for at in island[1:]], int)
    try:
        solver = splu(sparse.csc_array(sparse.csr_array(incidence.T @ to_flows)[free][:, free]))
    except RuntimeError:
        raise DmacError(
            "network.toml: grid.branches: the reactances cancel, so no flow follows; correct them"
        ) from None
    factors[:, free] = solver.solve(to_flows[watched][:, free].toarray().T).T
    factors[np.abs(factors) < _NOISE] = 0.0
    driven = -grid.base_mva * susceptance * np.radians([branch.shift for branch in grid.branches])
    return factors, driven[watched] - factors @ (incidence.T @ driven)
