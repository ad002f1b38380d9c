"""The parts of the network file that limit flows: a community's shared limits, and a grid's branches."""

from collections import Counter
from typing import Annotated, NamedTuple

from msgspec import Meta

from dmac_protocol.errors import DmacError
from dmac_protocol.schema import NonNegative, Number, Positive, Table, doc
from dmac_topologies.connectivity import parts

BALANCE = "the balance"

Bus = Annotated[int, Meta(ge=0, le=10**12)]
FlowLimit = NonNegative | list[NonNegative] | None


class Limit(Table, frozen=True, kw_only=True):
    """A feeder or a transformer."""

    name: Annotated[str, Meta(min_length=1, max_length=60, description="A label for results")]
    owners: Annotated[list[str], Meta(min_length=1, description="The ids of the agents behind it")]
    import_max: Annotated[FlowLimit, doc("The most that they may draw together, MW; one number, or one a period")] = (
        None
    )
    export_max: Annotated[FlowLimit, doc("The most that they may feed in together, MW")] = None


class Branch(NamedTuple):
    number: int
    start: Bus
    end: Bus
    reactance: Number
    shift: Number
    rating: NonNegative


class GridModel(Table, frozen=True, kw_only=True):
    """A grid in MATPOWER's DC model."""

    base_mva: Annotated[Positive, doc("The base of the reactances")] = 100.0
    watched: Annotated[
        list[int] | None,
        doc("Numbers of the branches whose ratings bind the dispatch; if unset, the dispatch ignores the grid"),
    ] = None
    buses: Annotated[list[Bus], Meta(min_length=1, description="Bus numbers; an island's first is its reference")]
    branches: Annotated[
        list[Branch], doc("[number, from bus, to bus, reactance × tap in p.u., shift in degrees, rating in MW or 0]")
    ] = []

    def islands(self) -> list[list[int]]:
        """Each island as a list of places among the buses, with its reference first."""
        place = {bus: at for at, bus in enumerate(self.buses)}
        return parts(len(place), [(place[branch.start], place[branch.end]) for branch in self.branches])

    def watched_branches(self) -> list[Branch]:
        watched = set(self.watched or ())
        return [branch for branch in self.branches if branch.number in watched]


def check_limits(limits: list[Limit], ids: list[str], periods: int, source: str) -> None:
    for name, count in Counter(limit.name for limit in limits).items():
        if count > 1 or name.isdigit():
            raise DmacError(f"{source}: limit {name!r}: give each limit a name of its own, and not just a number")
    for limit in limits:
        place = f"{source}: limit {limit.name!r}"
        if unknown := set(limit.owners) - set(ids):
            raise DmacError(f"{place}: no agent has the id {min(unknown)!r}; correct it")
        if limit.import_max is None and limit.export_max is None:
            raise DmacError(f"{place}: give import_max, export_max or both")
        rooms = limit.import_max, limit.export_max
        if any(isinstance(room, list) and len(room) not in (1, periods) for room in rooms):
            raise DmacError(f"{place}: the network has {periods} periods; give one value, or one a period")


def check_grid(wires: GridModel, buses_with_units: set[int], source: str) -> None:
    buses = set(wires.buses)
    rated = {branch.number for branch in wires.branches if branch.rating}
    used = buses_with_units | {bus for branch in wires.branches for bus in (branch.start, branch.end)}
    place = f"{source}: grid"
    if len(buses) < len(wires.buses):
        raise DmacError(f"{place}.buses: a number stands twice; list each once")
    if unlisted := used - buses:
        raise DmacError(f"{place}.buses lacks {min(unlisted)}, which a branch or an agent names; add it")
    if len({branch.number for branch in wires.branches}) < len(wires.branches):
        raise DmacError(f"{place}.branches: give each its own number")
    if not all(branch.reactance for branch in wires.branches):
        raise DmacError(f"{place}.branches: a reactance is 0; give a small one")
    if set(wires.watched or ()) - rated:
        raise DmacError(f"{place}.watched: list only the numbers of branches that have a rating")
