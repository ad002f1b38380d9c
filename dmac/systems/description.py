"""What was understood of an input, in a few lines."""

from collections import Counter

from dmac.systems.draft import Draft
from dmac_agent.units.base.unit import series
from dmac_protocol.display import Display
from dmac_protocol.errors import name_some
from dmac_protocol.network import Network


def description(draft: Draft) -> list[str]:
    """Lines that sum up the draft's owners, units, demand and periods, followed by its warnings and notes."""
    demand = [sum(each) for each in zip(*(series(spec.demand, draft.periods) for spec in draft.specs), strict=True)]
    units = [unit for spec in draft.specs for unit in spec.units()]
    size = max(map(abs, demand)) or max((unit.sizes()[0] or 0.0 for unit in units), default=1.0)
    shown = (draft.display or Display()).for_size(size)
    kinds = []
    for kind, count in Counter(unit.kind for unit in units).items():
        columns = zip(*(unit.sizes() for unit in units if unit.kind == kind), strict=True)
        sizes = [shown.text(sum(each)) + h for each, h in zip(columns, ("", "h"), strict=True) if None not in each]
        kinds.append(f"{count:,} × {kind.replace('_', ' ')}" + (f" ({', '.join(sizes)})" if sizes else ""))
    if draft.hours < 1 / 60:
        length = f"{draft.hours * 3600:.3g} s"
    elif draft.hours < 1:
        length = f"{draft.hours * 60:g} min"
    else:
        length = f"{draft.hours:g} h"
    when = f", from {draft.times[0]} to {draft.times[-1]}" if draft.times else ""
    energy = f" at the peak, {shown.text(sum(demand) * draft.hours)}h in all" if draft.periods > 1 else ""
    scaled = [spec.id for spec in draft.specs if any(unit.gain != 1 for unit in spec.units())]
    lines = [
        f"Owners: {len(draft.specs):,} ({name_some([spec.id for spec in draft.specs])}).",
        f"Units and capacity: {'; '.join(kinds) or 'none'}.",
        f"Demand: {shown.text(max(demand))}{energy}.",
        f"Periods: {draft.periods} of {length}{when}.",
    ]
    if scaled:
        lines.append(
            f"`a` scales a unit's supply: it adds a·x to the balance, not x. It is used by {name_some(scaled)}."
        )
    for spec in draft.specs:
        lines += [f"Warning: {spec.id}, {each}." for each in spec.warnings(draft.periods, draft.hours)]
    return lines + draft.notes


def lines_description(network: Network) -> list[str]:
    """Lines of text on the network's watched power lines and shared limits."""
    grid = network.grid
    lines = []
    if grid and grid.watched is None:
        lines.append("Left out: line limits. To respect them, use --lines critical.")
    elif grid:
        watched = grid.watched_branches()
        islands = len(grid.islands())
        listed = f" ({name_some([str(branch.number) for branch in watched], 40)})" if watched else ""
        lines.append(f"Lines: {len(watched):,} of {len(grid.branches):,} are watched{listed}, in {islands} island(s).")
    for limit in network.limits:
        sides = {"import": limit.import_max, "export": limit.export_max}
        least = {side: min(series(room, 1)) for side, room in sides.items() if room is not None}
        rooms = [f"{side} {network.shown.text(room)}" for side, room in least.items()]
        varies = ", at the least" if any(isinstance(room, list) for room in sides.values()) else ""
        lines.append(f"Limit {limit.name!r}: {name_some(limit.owners)} may together {' and '.join(rooms)}{varies}.")
    return lines
