"""Everything that crosses a socket, as msgpack. No message names its sender: the key does.

A field that a later release adds comes last, has a default, and is ignored by those who do not know it.
"""

from collections.abc import Collection
from typing import Annotated, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from dmac_protocol.errors import ExitStatus
from dmac_protocol.size_limits import MAX_ID_LENGTH, MAX_PERIODS

WIRE: Literal[1] = 1
VALUE_LIMIT = 1e100
MAX_LEVEL = 127
MAX_EVENTS = 200
MAX_BROKEN_LINES = 50
MAX_MISSING = 50
SLOT_BYTES = 16
MAX_REPORT_BYTES = 65_536
MAX_BASELINE_BYTES = 40_000


def peer_bytes(width: int, matrix_rows: int = 0) -> int:
    """Room for the longest message between neighbours.

    That has two values for each constraint and period, and some squares; or three, and half a matrix.
    """
    return 1536 + SLOT_BYTES * max(2 * width, matrix_rows * (matrix_rows + 7) // 2)


RunId = Annotated[str, Meta(pattern=r"\A[0-9a-f]{12}\Z")]
Token = Annotated[bytes, Meta(min_length=16, max_length=16)]
Name = Annotated[str, Meta(max_length=MAX_ID_LENGTH, pattern=r"\A[^\x00-\x1f\x7f-\x9f]*\Z")]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
Amount = Annotated[float, Meta(ge=0, le=VALUE_LIMIT)]
Level = Annotated[int, Meta(ge=0, le=MAX_LEVEL)]
Values = Annotated[list[Annotated[float, Meta(ge=-VALUE_LIMIT, le=VALUE_LIMIT)]], Meta(max_length=MAX_PERIODS)]
Flags = tuple[Level, Level, Level, Level]


class Message(Struct, array_like=True, gc=False):
    version: Literal[1]


class Round(Message, tag=0):
    """One round's masked price z_μ and mismatch z_y."""

    run: str
    round: Count
    flags: Flags
    price: Values
    mismatch: Values


class Sum(Message, tag=5):
    """The totals rule. To the parent, a subtree's masked z_y; to a child, the total, from which it derives z_μ."""

    run: str
    round: Count
    value: bytes


class Status(Message, tag=1):
    """Opens a link, asks for what was lost, and says goodbye."""

    run: RunId
    fingerprint: Token
    nonce: Token
    your_nonce: Token | None
    needs: Count
    finished: bool
    wants_reply: bool


class Stop(Message, tag=2):
    """The run is over because of `culprit`."""

    run: RunId
    culprit: Name
    code: ExitStatus


class Progress(Struct, tag="progress", tag_field="event"):
    time: Seconds
    round: Count
    residual_order: Annotated[int, Meta(ge=-330, le=330)]


FaultKind = Literal["resumed", "stalled", "recovered", "junk", "stranger", "flood", "network_differs"]


class Fault(Struct, tag="fault", tag_field="event"):
    time: Seconds
    round: Count
    kind: FaultKind
    peer: Name | None


class Outcome(Struct):
    """All that the coordinator learns of how an agent's run ended."""

    code: ExitStatus
    rounds: Count = 0
    round_seconds: Seconds = 0.0
    bytes_sent: Count = 0
    price: Values | None = None
    shortfall: Values | None = None
    culprit: Name | None = None
    open_prices: Annotated[list[Count], Meta(max_length=MAX_PERIODS)] = []
    """The periods, from 1, whose price is valid but not the lowest valid one."""
    broken_lines: Annotated[list[Count], Meta(max_length=MAX_BROKEN_LINES)] = []
    """The places, among the constraints, of those that an infeasible run cannot meet."""
    search: Literal["newton", "splitting"] | None = None
    """The one that ended the run. None for the price search and the gossip rules."""


class Report(Message, tag=3):
    """From an agent to the coordinator. `events` are numbered from `first`, within one `life` of a process."""

    fingerprint: Token
    life: RunId
    run: RunId | None
    given_up: RunId | None
    round: Count
    first: Count
    events: Annotated[list[Progress | Fault], Meta(max_length=MAX_EVENTS)]
    outcome: Outcome | None


class Ack(Message, tag=4):
    """The coordinator's answer. It can start or end a run, and sets no parameter."""

    fingerprint: Token
    life: RunId
    run: RunId | None
    next_event: Count
    has_outcome: bool


class OptionDigests(Message, tag=6):
    """Says why no run starts. It goes between the coordinator and an agent on the same release, and only informs."""

    parts: Annotated[list[Count], Meta(max_length=64)]
    """A short digest of each option, and of the rest of the network file."""
    missing: Annotated[list[Count], Meta(max_length=MAX_MISSING)] = []
    """The places in that file of some agents for which the coordinator still waits."""


class Finished(Message, tag=7):
    """The sender has its result, and so has every agent within `hops` of it. `seal` digests how the run ended."""

    run: RunId
    seal: Token
    hops: Count


class Ended(Struct):
    """How a slot ended for an agent. Only an agreed one has the code 0. `present` has one bit an agent."""

    slot: Count
    outcome: Outcome
    present: bytes = b""


class Baseline(Struct, frozen=True):
    """The latest agreement, which is the `number`th, and for each owner the run that gave it its last agreed plan."""

    number: Count
    slot: Count
    run: RunId
    runs: dict[Name, RunId]
    shape: tuple[Count, Count] | None
    """How many periods those plans have, and of how many milliseconds. None if there were no stand-ins."""

    @property
    def roster(self) -> list[str]:
        return [name for name, run in self.runs.items() if run == self.run]


def latest(*baselines: Baseline | None) -> Baseline | None:
    return max(filter(None, baselines), key=lambda each: (each.number, each.slot), default=None)


Stage = Literal["waiting", "refusing", "ready", "greeting", "linked"]


class Presence(Message, tag=8):
    """The service: from an agent to the coordinator, again and again. `run` is the roster's that it has accepted."""

    fingerprint: Token
    fast: bool
    slot: Count
    stage: Stage
    refusal: ExitStatus | None
    run: RunId | None
    unheard: Annotated[list[Name], Meta(max_length=MAX_MISSING)]
    last: Ended | None
    baseline: Baseline | None = None
    missed: list[Ended] = []
    """Slots that were agreed without the coordinator."""


class Call(Message, tag=9):
    """The service: the coordinator's answer. It proposes who is `present`, with one bit an agent, and then says go."""

    fingerprint: Token
    fast: bool
    slot: Count
    run: RunId | None
    present: bytes
    go: bool
    baseline: Baseline | None = None


class Sums(Struct, frozen=True):
    """The community's, over a whole span: three in MWh, and the fees in $."""

    imported: Amount
    exported: Amount
    shared: Amount
    fees: Amount


class Settled(Message, tag=10):
    """How a settlement ended for an agent. The coordinator answers with an empty one."""

    fingerprint: Token
    code: ExitStatus
    culprit: Name | None
    sums: Sums | None


def as_bits(ids: list[str], chosen: Collection[str]) -> bytes:
    return sum(1 << place for place, name in enumerate(ids) if name in chosen).to_bytes(len(ids) // 8 + 1, "little")


def from_bits(ids: list[str], bits: bytes) -> list[str]:
    number = int.from_bytes(bits, "little")
    return [name for place, name in enumerate(ids) if number >> place & 1]


encode = msgspec.msgpack.Encoder().encode

M = TypeVar("M")


class Decoder(Generic[M]):
    def __init__(self, kind: object) -> None:
        self._decode = msgspec.msgpack.Decoder(kind).decode

    def __call__(self, data: bytes | memoryview) -> M | None:
        """The message, or None for anything malformed, out of range or not finite."""
        try:
            return self._decode(data)  # type: ignore[no-any-return]
        except (msgspec.DecodeError, UnicodeDecodeError):
            return None


PeerMessage = Round | Sum | Status | Stop | Finished

decode_peer = Decoder[PeerMessage](PeerMessage).__call__
decode_report = Decoder[Report | OptionDigests](Report | OptionDigests).__call__
decode_ack = Decoder[Ack | OptionDigests](Ack | OptionDigests).__call__
decode_presence = Decoder[Presence](Presence).__call__
decode_call = Decoder[Call](Call).__call__
decode_settled = Decoder[Settled](Settled).__call__
