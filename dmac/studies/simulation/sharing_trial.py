"""One trial of members with their own suppliers: the agents' own totals, added up with no mask and no socket."""

import numpy as np

from dmac.studies.simulation.fleet import simulated_draw
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.totals.agent import Taught
from dmac_agent.arrays import Array
from dmac_agent.bills import planned_earnings
from dmac_agent.economics.owner import dispatch_of, supply_of
from dmac_agent.privacy.blur import blurred
from dmac_agent.privacy.masked_sum import Masks
from dmac_agent.runs.correction import Correction
from dmac_agent.runs.totals_sequence import TotalsSequence
from dmac_protocol.errors import ExitStatus


class SharingTrial:
    """One trial, which is played when it is made. `learned` is what every member sees of it."""

    def __init__(self, whole: WholeSystem, parameters: Parameters, rng: np.random.Generator) -> None:
        network = whole.network
        no_stand_ins = Correction(None, parameters)
        self.learned: list[Taught] = []
        self.members = []
        for owner in whole.owners:
            planning = blurred(owner, network.bounds, False, simulated_draw(rng))
            no_masks = Masks([], b"", "")
            self.members.append(
                TotalsSequence(planning, planning.problem(), network, no_stand_ins, no_masks, rng.bytes(32))
            )
        self._owners = whole.owners
        self._play()
        self.search = self.members[0].search

    def _play(self) -> None:
        for steps in zip(*(member.steps() for member in self.members), strict=True):
            for step in steps:
                step.answer()
            first, *others = steps
            total = first.total(first.upward([step.upward([]) for step in others]))
            self.learned.append(first.take(total))
            for step in others:
                step.take(total)

    @property
    def has_converged(self) -> bool:
        return self.search.verdict is ExitStatus.CONVERGED

    def results(self) -> tuple[list[Array], Array, float]:
        """Each member's dispatch, what all their units and meters supply, and all their bills together."""
        periods = self._owners[0].periods
        dispatches = []
        supply = np.zeros(periods)
        cost = 0.0
        for owner, member in zip(self._owners, self.members, strict=True):
            units = owner.outputs(member.values())
            dispatches.append(np.array(dispatch_of(units, periods)))
            supply += supply_of(units, periods)
            cost += sum(unit.cost for unit in units) - sum(planned_earnings([0.0] * periods, member.stakes))
        return dispatches, supply, cost
