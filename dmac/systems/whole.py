"""The trusted view of a system: the network together with every owner's private inputs."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dmac.studies.reference import Solution, solve
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import Network, load_network, with_options
from dmac_protocol.progress import ProgressLine

T = TypeVar("T")


@dataclass(frozen=True)
class WholeSystem:
    network: Network
    owners: list[Owner]

    @classmethod
    def load(cls, system: Path) -> "WholeSystem":
        network = load_network(system)
        if absent := [name for name in network.ids if not agent_folder(system, name).is_dir()]:
            raise DmacError(
                f"{system}: this needs every owner's folder, and lacks those of {name_some(absent)}; "
                "an owner or operator has `dmac report --view owner` or `--view operator`"
            )
        return cls(network, [Owner.load(system, network, name) for name in counted(network.ids, "reading agent")])

    def with_options(self, options: dict[str, Any]) -> "WholeSystem":
        return replace(self, network=with_options(self.network, options))

    @property
    def demand(self) -> Array:
        """The total of each period."""
        return np.asarray(np.sum([owner.demand for owner in self.owners], axis=0))

    def reference(self, extra_demand: Array | float = 0.0) -> Solution:
        specs, folders = [owner.spec for owner in self.owners], [owner.folder for owner in self.owners]
        return solve(specs, folders, self.demand + extra_demand, self.network.period_hours)


def counted(items: Sequence[T], doing: str) -> Iterator[T]:
    """The items, with progress shown if they take long."""
    with closing(ProgressLine(after=1.0)) as progress:
        for number, item in enumerate(items, 1):
            progress.show(f"{doing} {number:,} of {len(items):,}")
            yield item
