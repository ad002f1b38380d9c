"""What the reference returns."""

from dataclasses import dataclass, field

from dmac.operation.summary import span
from dmac_agent.arrays import Array


@dataclass(frozen=True)
class Solution:
    """`price` has one value a period, in $/MWh. `dispatch` maps each id to its x, in MW. `cost` is in $."""

    price: Array
    dispatch: dict[str, Array]
    cost: float
    bus_prices: dict[str, Array] = field(default_factory=dict)
    """On a watched grid. `price` is then that of the first bus."""

    def __repr__(self) -> str:
        return (
            f"<Solution: {len(self.dispatch)} owners, cost {self.cost:.6g}, price {span(self.price.tolist(), '.6g')}>"
        )
