"""Counting an absent owner at its last agreed plan, which nobody needs to know.

Every owner holds a position: its flows in the last plan that it agreed to. Their sum over all owners is public. So if
those present each report their new flows less their position, and one of them adds that sum, the total is the flow of
everyone, with the absent at their positions. Past its end a position repeats, so the sum holds in every period.
"""

from dataclasses import dataclass
from operator import sub

from dmac_agent.storage.positions import Position, Positions, Rows
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.messages import Baseline
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import length_of


@dataclass(frozen=True)
class StandIns:
    """The stand-ins as one owner sees them in one slot. `network` has all owners, present or not."""

    positions: Positions
    network: Network
    rows: list[str]
    name: str
    slot: int

    @property
    def _shape(self) -> tuple[int, int] | None:
        """The horizon's periods and their length, or None where the network has no stand-ins."""
        return (self.network.periods, length_of(self.network.period_hours)) if self.network.solver.stand_ins else None

    def _runs(self, baseline: Baseline | None) -> dict[str, str]:
        """The run in which each owner last agreed. None of them counts once the horizon has changed."""
        return baseline.runs if baseline and self._shape and baseline.shape == self._shape else {}

    def own(self, baseline: Baseline | None) -> Position | None:
        """This owner's position, turned so that it begins at this slot. None if it holds none."""
        run = self._runs(baseline).get(self.name)
        held = self.positions.get(run) if run else None
        if held is None:
            return None
        done = (self.slot - held.slot) // length_of(self.network.period_hours) % self.network.periods

        def moved(values: list[float]) -> list[float]:
            return values[done:] + values[:done]

        own = {row: moved(values) for row, values in held.own.items()}
        joint = {row: moved(values) for row, values in held.joint.items()}
        return Position(FORMAT, self.slot, moved(held.net), moved(held.price), own, joint)

    def absent(self, baseline: Baseline | None, present: list[str]) -> list[str]:
        """The absent owners who are counted. One who was removed can be dropped only when everyone else is here."""
        runs = self._runs(baseline)
        is_known = baseline and not set(baseline.roster).isdisjoint(present)
        absent = sorted(runs.keys() - set(present))
        return absent if is_known and not set(absent).isdisjoint(self.network.ids) else []

    def correction(self, baseline: Baseline | None, present: list[str]) -> Rows | None:
        """What this owner adds to its flows in a run among these. None where the network has no stand-ins."""
        nothing = [0.0] * self.network.periods
        if not (baseline and self.absent(baseline, present) and self.name in baseline.runs):
            return dict.fromkeys(self.rows, nothing) if self._shape else None
        position = self.own(baseline)
        if position is None:
            raise DmacError(
                "its last agreed plan is lost, and the others still count on it; it can join when all are present",
                ExitStatus.CANNOT_RESUME,
            )
        adds_the_sum = next(name for name in present if name in baseline.roster)
        joint = position.joint if self.name == adds_the_sum else {}
        return {row: list(map(sub, joint.get(row, nothing), position.own.get(row, nothing))) for row in self.rows}

    def after(self, baseline: Baseline | None, run: str, present: list[str]) -> Baseline:
        """The baseline once this run is agreed: those present move to it, and the absent keep their runs."""
        runs = {name: self._runs(baseline)[name] for name in self.absent(baseline, present)}
        number = min(1 + (baseline.number if baseline else 0), 2**53)
        return Baseline(number, self.slot, run, runs | dict.fromkeys(present, run), self._shape)

    def hold(self, before: Baseline | None, after: Baseline, position: Position) -> None:
        """Store the owner's new position.

        Call this before the owner says that it has finished, since from then on the others may count on it.
        """
        self.positions.put(after, position, self._runs(before).get(self.name))
