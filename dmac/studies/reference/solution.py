"""What the reference returns."""

from dataclasses import dataclass

from dmac.operation.summary import span
from dmac_agent.arrays import Array


@dataclass(frozen=True)
class Solution:
    """`price` has one value a period, in $/MWh. `dispatch` maps each id to its x, in MW. `cost` is in $."""

    price: Array
    dispatch: dict[str, Array]
    cost: float

    def __repr__(self) -> str:
        return (
            f"<Solution: {len(self.dispatch)} owners, cost {self.cost:.6g}, price {span(self.price.tolist(), '.6g')}>"
        )
