"""What an owner adds to its part in a total, so that the total counts the absent owners too."""

from dataclasses import dataclass

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.storage.positions import Rows


@dataclass(frozen=True)
class Correction:
    """One owner's correction, by row. `given` is None where there are no stand-ins, and then every value is 0."""

    given: Rows | None
    parameters: Parameters

    @property
    def flow_rows(self) -> list[str]:
        """The run's constraints, and then any feeders whose owners are all away."""
        rows = dict.fromkeys([*self.parameters.rows, *(self.given or ())])
        return [row for row in rows if row not in self.parameters.money_rows]

    def of(self, rows: list[str]) -> list[float]:
        """The corrections for these rows, one row after another."""
        given = self.given or {}
        nothing = [0.0] * self.parameters.periods
        return [value for row in rows for value in given.get(row) or nothing]

    def by_row(self, rows: list[str], values: list[float]) -> Rows:
        """The values under their rows' names, as far as they reach."""
        periods = self.parameters.periods
        parts = (values[place * periods : (place + 1) * periods] for place in range(len(rows)))
        return {row: part for row, part in zip(rows, parts, strict=True) if part}
