"""In which options two parties differ, from short digests of each."""

import zlib

import msgspec
from msgspec.structs import asdict, replace

from dmac_protocol.network import Network, Privacy, Solver
from dmac_protocol.schema import essence

_KEYS = ("privacy", *Privacy.__struct_fields__[1:], *Solver.__struct_fields__)


def option_digests(network: Network) -> list[int]:
    rest = essence(replace(network, privacy=Privacy(), solver=Solver()))
    values = (rest, *asdict(network.privacy).values(), *asdict(network.solver).values())
    return [zlib.crc32(msgspec.json.encode(value)) for value in values]


def differing_options(own: list[int], other: list[int]) -> str:
    """What the other party does, and the cure. Empty where the parts show no difference."""
    if len(own) != len(other) or own == other:
        return ""
    if own[0] != other[0]:
        return "holds a different network.toml; give all the same"
    keys = [key for key, first, second in zip(_KEYS, own[1:], other[1:], strict=True) if first != second]
    return f"has another value for the option {' and '.join(keys)}; give all the same, by flag or in network.toml"
