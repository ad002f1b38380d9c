"""An agent's own check of a roster, and the run that it would play among those on it."""

import dataclasses
import hashlib
import os
from dataclasses import dataclass

from msgspec.structs import replace

from dmac_agent.algorithms.neighbourhood import Neighbourhood, neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.economics.owner import Owner
from dmac_agent.privacy.claims import refuse_swamping
from dmac_agent.privacy.ledger import Spend, check_budget
from dmac_agent.runs.admission import admit, require_place, spend_of
from dmac_agent.service.inputs import limits_over
from dmac_agent.service.stand_ins import StandIns
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.layout import AGENT_FILE, NETWORK_FILE
from dmac_protocol.messages import WIRE, Baseline, Call, as_bits, encode, latest
from dmac_protocol.network import Network, checked
from dmac_protocol.rosters import among, fit_to_agree, too_few, uncalled_run
from dmac_protocol.slots import Timetable


@dataclass(frozen=True)
class RosterCheck:
    """For one owner in one slot. `whole` is its place among all owners, present or not."""

    owner: Owner
    whole: Neighbourhood
    timetable: Timetable
    slot: int
    stand_ins: StandIns

    @property
    def _baseline(self) -> Baseline | None:
        return self.stand_ins.positions.baseline

    def admit(self) -> OwnProblem:
        """The owner's problem. Raises if its files or its budget rule out any roster."""
        problem = admit(self.owner, self.whole)
        network, budget = self.whole.network, self.owner.spec.budget
        is_strict = budget.epsilon is not None and not budget.allow_exact
        if is_strict and network.solver.stand_ins and network.privacy.mode == "shared":
            raise DmacError(
                f"{self.owner.folder / AGENT_FILE}: in shared mode, an absent owner's stand-in is summed under new "
                "noise in each slot, which no budget counts; set budget.allow_exact to accept, or use --no-stand-ins",
                ExitStatus.BUDGET,
            )
        check_budget(self.owner.folder, budget, self.spend(self.whole, None))
        return problem

    def last_roster(self) -> Call | None:
        """The last roster, as each on it derives it. It must be a majority, lest the rest form a second one."""
        last, ids = self._baseline, self.whole.network.ids
        roster = set(last.roster if last else ()) & set(ids)
        if self.owner.spec.id not in roster or 2 * len(roster) <= len(ids):
            return None
        # With everyone there, it does not matter whether all have heard that the last slot was agreed.
        basis = encode(last) if len(roster) < len(ids) else b""
        run = uncalled_run(self.slot // self.timetable.length, basis)
        return Call(
            WIRE, self.whole.fingerprint, self.timetable.fast, self.slot, run, as_bits(ids, roster), False, last
        )

    def accept(self, present: list[str], baseline: Baseline | None) -> Neighbourhood:
        """The owner's place among those present. Each agent checks for itself all that the coordinator should have."""
        name, everyone = self.owner.spec.id, self.whole.network
        if not present:
            raise DmacError(too_few(everyone), ExitStatus.PEER_LOST)
        if name not in present:
            raise DmacError("the roll was called without this agent; see the coordinator's log", ExitStatus.PEER_LOST)
        if fit_to_agree(everyone, present) != present:
            raise DmacError("those present are too few or too thinly linked to hide it", ExitStatus.BUDGET)
        network = checked(self._for_this_slot(among(everyone, present)), NETWORK_FILE)
        (near,) = neighbourhoods_for(network, parameters_for(network), [name])
        refuse_swamping(network, near.parameters.account.imbalance_rms)
        require_place(self.owner, near)
        if latest(self._baseline, baseline) != baseline:
            raise DmacError("the coordinator does not build on the last agreement", ExitStatus.CANNOT_RESUME)
        # Masks then cancel only if all count the absent alike.
        digest = hashlib.sha256(near.fingerprint + self._counted(baseline, present)).digest()[:16]
        return dataclasses.replace(near, fingerprint=digest)

    def spend(self, near: Neighbourhood, call: Call | None) -> Spend:
        """The ledger's entry for a run among these. It names the roster, so the ledger can refuse a second one."""
        spend = spend_of(self.owner, near, os.urandom(12).hex(), (call and call.run) or "")
        if call is None:
            return replace(spend, slot=self.slot)
        ids = near.network.ids
        roster = hashlib.sha256(repr(sorted(ids)).encode() + self._counted(call.baseline, ids)).hexdigest()[:32]
        return replace(spend, slot=self.slot, roster=roster)

    def _counted(self, baseline: Baseline | None, present: list[str]) -> bytes:
        return encode(baseline) if self.stand_ins.absent(baseline, present) else b""

    def _for_this_slot(self, network: Network) -> Network:
        """Its times go into the fingerprint, and so into every mask."""
        table, periods = self.timetable, network.periods
        limits = limits_over(network, range(self.slot, self.slot + periods * table.length, table.length))
        patience = table.step if table.fast else 2 * table.step  # A silent owner is named before time runs out for all.
        solver = replace(network.solver, patience=patience)
        return replace(network, times=table.labels(self.slot, periods), limits=limits, solver=solver)
