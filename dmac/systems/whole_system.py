"""The trusted view of a system: the network together with every owner's private inputs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dmac.progress import counted
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import Network, load_network, with_options


@dataclass(frozen=True)
class WholeSystem:
    network: Network
    owners: list[Owner]

    @classmethod
    def load(cls, system: Path, any_time: bool = False) -> "WholeSystem":
        """Read network.toml and every owner's files.

        `any_time` lets a service's owners have profiles that begin at different times.
        """
        network = load_network(system)
        require_folders(system, network)
        ids = counted(network.ids, "reading agent")
        return cls(network, [Owner.load(system, network, name, any_time and network.service) for name in ids])

    def with_options(self, options: dict[str, Any]) -> "WholeSystem":
        return replace(self, network=with_options(self.network, options))

    @property
    def demand(self) -> Array:
        """The total of each period."""
        return np.asarray(np.sum([owner.demand for owner in self.owners], axis=0))

    @property
    def mean_demand(self) -> float:
        return float(np.abs(self.demand).mean())


def require_folders(system: Path, network: Network) -> None:
    if absent := [name for name in network.ids if not agent_folder(system, name).is_dir()]:
        raise DmacError(
            f"{system}: this needs every owner's folder, and lacks those of {name_some(absent)}; "
            "an owner or operator has `dmac report --view owner` or `--view operator`"
        )
