"""A fleet in which each port of an agent responds by itself, for a grid whose lines are watched."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmac.studies.simulation.fleet import Fleet
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.arrays import Array


class PortFleet(Fleet):
    """Arrays are ports × periods × trials, and `outputs` are still by owner."""

    def __init__(self, whole: WholeSystem, parameters: Parameters, trials: int, rng: np.random.Generator) -> None:
        self._whole = whole
        pairs = zip(whole.owners, whole.network.agents, strict=True)
        ports = [replace(owner, spec=owner.spec.at_bus(bus)) for owner, member in pairs for bus in member.buses]
        super().__init__(replace(whole, owners=ports), parameters, trials, rng)

    def outputs(self) -> Iterator[tuple[Array, Array]]:
        by_port, trials = super().outputs(), len(self.active)
        for owner, member in zip(self._whole.owners, self._whole.network.agents, strict=True):
            found = {bus: next(by_port) for bus in member.buses}
            columns = {bus: iter(x.T) for bus, (x, _) in found.items()}
            x = [
                next(columns[owner.spec.bus_of(unit) or 0])
                for unit in owner.spec.units()
                for _ in unit.limits(owner.periods)[0]
            ]
            cost = sum((each for _, each in found.values()), np.zeros(trials))
            yield np.array(x).T if x else np.zeros((trials, owner.periods)), cost
