"""What some participants really have after a run. The estimators are given this, and nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.arrays import Array
from dmac_agent.economics.owner import Owner
from dmac_protocol.network import Network


class Turn(NamedTuple):
    """What every agent does in a round, as follows from the flags."""

    step: float
    ends_epoch: bool
    averages: bool


@dataclass(frozen=True)
class View:
    network: Network
    parameters: Parameters
    own: Sequence[Owner]
    """The attackers' own files; none for an outsider."""

    @property
    def others(self) -> list[int]:
        attackers = {owner.spec.id for owner in self.own}
        return [node for node, name in enumerate(self.network.ids) if name not in attackers]


@dataclass(frozen=True)
class GossipView(View):
    senders: list[int]
    """The attackers and their neighbours."""
    messages: Array
    """Rounds × what is sent (z_μ, and z_y if the rule sends it) × senders × periods."""
    schedule: list[Turn]

    @property
    def price(self) -> Array:
        return np.asarray(self.messages[-1, 0, 0])


@dataclass(frozen=True)
class TotalsView(View):
    learned: Sequence[Mapping[str, Any]]
    """Each `query` and its `total`, as in an owner's result.json."""
    own_jitter: Array | None = None
    """Linked periods: the attackers' own standard draws, steps × attackers × periods. None if they added none."""
    own_secrets: Sequence[bytes] = ()
    """Newton steps: the secret behind each attacker's start."""

    @property
    def is_linked(self) -> bool:
        return self.parameters.lines is not None or (self.network.periods > 1 and bool(self.learned[0]["total"][0]))

    @property
    def is_newton(self) -> bool:
        return any("slopes" in step for step in self.learned)

    @property
    def steps(self) -> Sequence[Mapping[str, Any]]:
        """The search's steps, without the opening totals, which only choose the search."""
        return [step for step in self.learned if step["query"]]
