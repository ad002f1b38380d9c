"""What all parties to a settlement must have alike."""

import hashlib
from typing import NamedTuple

from msgspec.structs import replace

from dmac_protocol.network import Network, Solver
from dmac_protocol.slots import label_of
from dmac_protocol.versions import UNNAMED, stamped

RUN = "5e771e000000"
"""Every settlement has this run, so that a party with other terms is heard, and told of it."""
OTHER_TERMS = "has another network.toml, --start, --slots, --price or --fee; give all the same"


class Terms(NamedTuple):
    """Times are in milliseconds, and prices in $/MWh. With no `price`, each slot has the one that was agreed."""

    start: int
    length: int
    slots: int
    price: float | None
    fee: float

    @property
    def starts(self) -> range:
        return range(self.start, self.end, self.length)

    @property
    def end(self) -> int:
        return self.start + self.slots * self.length

    @property
    def hours(self) -> float:
        """Of one slot."""
        return self.length / 3_600_000

    def between(self, start: int, end: int) -> "Terms":
        """The same terms for a part of the span."""
        return self._replace(start=start, slots=(end - start) // self.length)

    @property
    def name(self) -> str:
        """For its files."""
        return f"{label_of(self.start).replace(':', '').replace('-', '')}-{self.slots}"

    def fingerprint(self, network: Network) -> bytes:
        alike = replace(network, solver=Solver(rule="totals"))  # Each party may wait as long as it likes.
        digest = hashlib.sha256(stamped(alike.digest(), UNNAMED) + repr(tuple(self)).encode()).digest()[:16]
        return stamped(digest, network.protocol)
