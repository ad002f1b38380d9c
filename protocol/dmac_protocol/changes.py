"""What a new network file changes, in words. Every key is covered, and what bears on privacy comes first."""

from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import asdict

from dmac_protocol.display import Display
from dmac_protocol.errors import name_some
from dmac_protocol.network import Network

_LISTED = (
    "agents",
    "links",
    "privacy",
    "solver",
    "bounds",
    "coordinator",
    "graph",
    "limits",
    "grid",
    "times",
    "display",
)


def changes(old: Network, new: Network) -> list[str]:
    return [*_keys("privacy.", old.privacy, new.privacy), *_parties(old, new), *_lines(old, new), *_rest(old, new)]


def _keys(prefix: str, old: Struct, new: Struct, skipped: tuple[str, ...] = ()) -> Iterator[str]:
    for (key, before), after in zip(asdict(old).items(), asdict(new).values(), strict=True):
        if before != after and key not in skipped:
            yield f"{prefix}{key}: {_shown(before)} → {_shown(after)}"


def _shown(value: object) -> str:
    if isinstance(value, list):
        return name_some(list(map(_shown, value)), 40) or "none"
    return "unset" if value is None else str(value) if str(value).isprintable() else repr(value)


def _parties(old: Network, new: Network) -> Iterator[str]:
    before, after = ({member.id: member for member in network.agents} for network in (old, new))
    for name, member in after.items():
        if name in before:
            yield from _keys(f"{name}'s ", before[name], member)
        else:
            yield f"{name} joins, at {member.address} with the key {member.public_key}"
    yield from (f"{name} leaves" for name in before if name not in after)
    if [name for name in before if name in after] != [name for name in after if name in before]:
        yield "the agents' order, which sets the default noise holders"
    yield from _keys("the coordinator's ", old.coordinator, new.coordinator)
    first, second = ({" – ".join(sorted(link)) for link in network.links} for network in (old, new))
    for verb, links in (("added", second - first), ("removed", first - second)):
        if links:
            yield f"links {verb}: {name_some(sorted(links), 40)}"


def _lines(old: Network, new: Network) -> Iterator[str]:
    before, after = ({limit.name: limit for limit in network.limits} for network in (old, new))
    for name, limit in after.items():
        if name in before:
            yield from _keys(f"limit {name!r}: ", before[name], limit)
        else:
            rooms = f"import_max {_shown(limit.import_max)}, export_max {_shown(limit.export_max)}"
            yield f"limit {name!r} is new, for {_shown(limit.owners)}: {rooms}"
    yield from (f"limit {name!r} is removed" for name in before if name not in after)
    if old.grid and new.grid:
        yield from _keys("grid.", old.grid, new.grid, ("buses", "branches"))
        if (old.grid.buses, old.grid.branches) != (new.grid.buses, new.grid.branches):
            yield "the grid's buses or branches"
    elif old.grid != new.grid:
        yield f"the grid is {'added' if new.grid else 'removed'}"


def _rest(old: Network, new: Network) -> Iterator[str]:
    yield from _keys("solver.", old.solver, new.solver)
    yield from _keys("bounds.", old.bounds, new.bounds)
    yield from _keys("display.", old.display or Display(), new.display or Display())
    yield from _keys("", old, new, _LISTED)
    if old.times != new.times:
        yield f"times, from {_shown(old.times[:1])} → from {_shown(new.times[:1])}"
    if old.graph and new.graph and old.graph.digest == new.graph.digest:  # Otherwise it follows from the links.
        yield from _keys("graph.", old.graph, new.graph)
