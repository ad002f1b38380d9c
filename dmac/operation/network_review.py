"""What an owner should know before it accepts a network file."""

from collections.abc import Iterator

from dmac.operation.summary import briefing, essential_lines
from dmac_agent.algorithms.parameters import parameters_for
from dmac_agent.privacy.claims import absence_shows
from dmac_protocol.changes import changes
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.network import Network

_DEMAND_COVER = {"none": 0, "exact": 1, "shared": 2, "local": 3, "paper": 3}


def review(old: Network | None, new: Network, agent_id: str | None = None, crowd: int | None = None) -> list[str]:
    """The lines that tell an owner, with its `crowd`, what the new network changes.

    Empty if nothing changes. Raises for a network that cannot run.
    """
    parameters = parameters_for(new)
    own = _own_place(old, new, agent_id) if agent_id else []
    if old is None:
        return [*briefing(new, parameters, in_full=True), f"Owners: {name_some(new.ids, 40)}.", *own]
    listed = changes(old, new)
    if not listed:
        return []
    try:
        before = parameters_for(old).protects
        weaker = list(_weakenings(old, new, crowd))
    except DmacError:
        before = "no run was possible."
        weaker = []
    after = parameters.protects
    lines = [f"WEAKER PRIVACY: {reason}." for reason in weaker]
    if before != after:
        lines.append(f"Privacy was: {before}")
    if agent_id or before != after:
        lines.append(f"Privacy is: {after}")
    if old.solver.stand_ins != new.solver.stand_ins:
        lines.append(f"Absences: {absence_shows(new)}")
    if old.essential != new.essential:
        lines += essential_lines(new)
    return [*lines, *own, "Changes:", *(f"  {line}" for line in listed)]


def _weakenings(old: Network, new: Network, crowd: int | None) -> Iterator[str]:
    """Each way in which the new network protects less.

    This covers every setting that the claims rest on. Any other change is only listed.
    """
    was = parameters_for(old)
    now = parameters_for(new)
    old_epsilon = was.account.epsilon
    new_epsilon = now.account.epsilon
    if new.privacy.noise_seed is not None and old.privacy.noise_seed != new.privacy.noise_seed:
        yield "the noise has a seed, so anyone can take it off"
    if was.rule.shows == "totals" and now.rule.shows != "totals":
        yield f"under {now.rule.name}, any participant may recover everyone's cost curve"
    if _DEMAND_COVER[new.privacy.mode] < _DEMAND_COVER[old.privacy.mode]:
        yield f"{new.privacy.mode} mode hides less of an owner's demand than {old.privacy.mode} mode"
    if old_epsilon is not None and (new_epsilon is None or new_epsilon > old_epsilon * (1 + 1e-9)):
        yield f"ε goes from {old_epsilon:.3g} to {'none' if new_epsilon is None else format(new_epsilon, '.3g')}"
    if new.privacy.delta < old.privacy.delta:
        yield f"ε covers changes of only {new.shown.text(new.privacy.delta)}"
    if new.privacy.colluders < old.privacy.colluders:
        yield f"it holds against only {new.privacy.colluders} colluding agent(s)"
    if gone := [name for name in old.ids if name not in new.ids]:
        yield f"without {name_some(gone)} there are fewer owners to hide among"
    if _flows(new) - _flows(old):
        yield "more flows are watched, and each is a total that everyone sees"
    if crowd and len(old.agents) <= crowd < len(new.agents):
        yield f"your crowd no longer asks for every owner; raise it to {len(new.agents)} once this file is in force"
    if new.watched_grid and _places(old) != _places(new):
        yield "the grid or the owners' places on it change, and with them what each watched flow shows"
    if old.solver.stand_ins and not new.solver.stand_ins:
        yield "without stand-ins, an absence shows that owner's demand"
    if new.solver.tie_break and not old.solver.tie_break:
        yield "with a tie-break, the totals show more of the units' sizes, without names"
    if set(now.money_rows) - set(was.money_rows):
        shown = "import and export, and its mean tariffs" if new.has_suppliers else "import"
        yield f"for the bills, every owner also sees the community's planned {shown}"
    if new.periods > old.periods:
        yield "there are more periods, and each has totals of its own"
    if new.period_hours < old.period_hours:
        yield "slots are shorter, so the service spends ε more often"
    hid_names = was.rule.shows == "totals" and was.newton_shows != "by name"
    if hid_names and now.newton_shows not in (None, was.newton_shows):
        yield f"Newton steps show more of the units than before, {now.newton_shows}"


def _flows(network: Network) -> set[object]:
    grid = network.watched_grid
    return {frozenset(limit.owners) for limit in network.limits} | {*(grid.watched_branches() if grid else ())}


def _places(network: Network) -> object:
    grid = network.watched_grid
    return grid and (grid.buses, grid.branches, {member.id: member.buses for member in network.agents})


def _own_place(old: Network | None, new: Network, agent_id: str) -> list[str]:
    """The lines on how this owner's neighbours change.

    Whoever holds all of an owner's neighbours' keys reads its answers, so each new key must be confirmed.
    """

    def keys(network: Network) -> dict[str, str]:
        near = {name for link in network.links if agent_id in link for name in link} - {agent_id}
        return {member.id: member.public_key for member in network.agents if member.id in near}

    known = keys(old) if old else {}
    fresh = [f"  {name}: {key}" for name, key in keys(new).items() if known.get(name) != key]
    heading = "Confirm these neighbours' keys with their owners, since all your neighbours together can read you:"
    lost = [name for name in known if name not in keys(new)]
    lines = []
    if fresh:
        lines += [heading, *fresh]
    if lost:
        lines.append(f"No longer your neighbours: {', '.join(lost)}.")
    return lines
