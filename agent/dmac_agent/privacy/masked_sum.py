"""Sums that tell only their total. A vector is one large integer, and masks are uniform over its whole ring."""

import hashlib
import struct
from collections.abc import Sequence

from dmac_agent.privacy.sampler import derive
from dmac_protocol.errors import DmacError
from dmac_protocol.messages import SLOT_BYTES


class Layout:
    """Where each number stands in the one large integer.

    A count of contributors, then `values` in grid steps, then `squares` in squared steps and twice the room.

    Each number is lifted to be positive, and kept so small that `agents` of them cannot carry into the next.
    """

    def __init__(self, agents: int, values: int, squares: int) -> None:
        self._agents = agents
        self._values = values
        self.size = SLOT_BYTES * (1 + values + 2 * squares)

    def _lift(self, width: int) -> int:
        return (1 << 8 * width - 1) // self._agents

    def pack(self, numbers: Sequence[int]) -> int:
        parts = [(1).to_bytes(SLOT_BYTES, "little")]
        for group, width in ((numbers[: self._values], SLOT_BYTES), (numbers[self._values :], 2 * SLOT_BYTES)):
            lift = self._lift(width)
            if max(map(abs, group), default=0) >= lift:
                raise out_of_range()
            parts += [(number + lift).to_bytes(width, "little") for number in group]
        return as_number(b"".join(parts))

    def as_bytes(self, number: int) -> bytes:
        return (number & ((1 << 8 * self.size) - 1)).to_bytes(self.size, "little")

    def add(self, first: bytes, others: Sequence[bytes]) -> bytes:
        return self.as_bytes(sum(map(as_number, others), as_number(first))) if others else first

    def unpack(self, total: bytes) -> list[int] | None:
        """The summed numbers of a total.

        None unless it counts every agent, which it all but never does if some mask has not cancelled.
        """
        if as_number(total[:SLOT_BYTES]) != self._agents:
            return None
        numbers = []
        middle = SLOT_BYTES * (1 + self._values)
        read = int.from_bytes
        for start, end, width in ((SLOT_BYTES, middle, SLOT_BYTES), (middle, self.size, 2 * SLOT_BYTES)):
            lifts = self._agents * self._lift(width)
            numbers += [read(total[at : at + width], "little") - lifts for at in range(start, end, width)]
        return numbers


def as_number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def in_steps(values: Sequence[float], grid: float) -> list[int]:
    try:
        return [round(value / grid) for value in values]
    except (OverflowError, ValueError):
        raise out_of_range() from None


def out_of_range() -> DmacError:
    return DmacError("a value is too large for the masked sum; check the units in agent.toml, or raise --tolerance")


class Masks:
    """One agent's masks. A link's two ends agree only if they agree on all that has happened in the run."""

    def __init__(self, pairs: Sequence[tuple[int, bytes]], fingerprint: bytes, run: str) -> None:
        """Each pair is this end's sign and the link's secret, made with both nonces. The fingerprint has the roster."""
        self._pairs = pairs
        self._history = hashlib.blake2b(fingerprint + run.encode(), person=b"dmac totals").digest()

    def context(self, step: int, query: Sequence[float]) -> bytes:
        """A hash of the run so far and of this step's query. The step's masks are derived from it."""
        return hashlib.blake2b(self._history + struct.pack(f"<Q{len(query)}d", step, *query)).digest()

    def mask(self, context: bytes, size: int) -> int:
        return sum(sign * as_number(hashlib.shake_256(secret + context).digest(size)) for sign, secret in self._pairs)

    def keys(self, context: bytes) -> list[tuple[int, bytes]]:
        """For long masks: each link's sign, and a key for its stream."""
        return [(sign, derive(secret, f"stream {context.hex()}")) for sign, secret in self._pairs]

    def record(self, context: bytes, total: bytes) -> None:
        """Add a total to the history on which all later masks depend."""
        self._history = hashlib.blake2b(context + total).digest()
