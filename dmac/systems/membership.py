"""Changes to a network's parties. Each keeps all else as it was."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from dmac.systems.joining import PartyCard
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import NETWORK_FILE
from dmac_protocol.network import Member, Network, Party, checked
from dmac_protocol.rosters import among
from dmac_protocol.slots import length_of

_USUAL_LINKS = 4


def with_owner(network: Network, card: PartyCard, source: str, neighbours: Sequence[str]) -> Network:
    """The network with this card's owner added.

    Unless `neighbours` are named, the owner is linked to those with the fewest links, and to enough to spare one.
    """
    if card.id is None:
        raise DmacError(f"{source}: this is the coordinator's card; give an owner's, or use `dmac network set`")
    if card.id in network.ids:
        raise DmacError(f"{source}: {card.id} is a member already; for a new key or address, use `dmac network set`")
    if card.periods not in (None, network.periods):
        cure = f"to run `dmac keygen` anew with --horizon {network.periods}" if network.service else "other profiles"
        raise DmacError(
            f"{source}: periods is {card.periods}, and the network has {network.periods}; its owner needs {cure}"
        )
    if card.period_hours and length_of(card.period_hours) != length_of(network.period_hours):
        raise DmacError(
            f"{source}: period_hours is {card.period_hours:g}, and the network has {network.period_hours:g}; "
            "its owner needs data for the network's periods"
        )
    degrees = Counter(name for link in network.links for name in link)
    usual = sorted(network.ids, key=degrees.__getitem__)[: max(_USUAL_LINKS, network.privacy.colluders + 2)]
    larger = replace(
        network,
        agents=[*network.agents, Member(card.id, card.address, card.public_key)],
        links=[*network.links, *((network.member(name).id, card.id) for name in dict.fromkeys(neighbours or usual))],
        bounds=replace(network.bounds, headroom=None),
    )
    return checked(larger, source)


def with_card(network: Network, card: PartyCard, source: str) -> Network:
    """The network with one party's key and address taken from its card."""
    if card.id is None:
        return checked(replace(network, coordinator=Party(card.address, card.public_key)), source)
    if card.id not in network.ids:
        raise DmacError(f"{source}: {card.id} is no member; to admit it, use `dmac network add`")
    renewed = replace(network.member(card.id), address=card.address, public_key=card.public_key)
    return checked(
        replace(network, agents=[renewed if each.id == card.id else each for each in network.agents]), source
    )


def without(network: Network, agent_id: str) -> Network:
    """The network less one agent. Its neighbours are joined in a ring, so no path through it is lost."""
    network.member(agent_id)
    if len(network.agents) == 1:
        raise DmacError(f"{agent_id!r} is the only agent, and cannot be removed")
    near = sorted({name for link in network.links if agent_id in link for name in link} - {agent_id})
    links = {frozenset(link) for link in network.links if agent_id not in link}
    links |= {frozenset((name, near[place - 1])) for place, name in enumerate(near) if len(near) > 1}
    smaller = among(network, set(network.ids) - {agent_id})
    return checked(replace(smaller, links=sorted((min(link), max(link)) for link in links)), NETWORK_FILE)
