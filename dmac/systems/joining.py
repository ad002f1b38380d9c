"""Owners on separate machines: cards, and the network file that an operator assembles from them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec.structs import replace

from dmac.systems.bounds import new_solver
from dmac.systems.build import links_for, write_spec
from dmac.systems.draft import Draft
from dmac.systems.horizon import write_profiles
from dmac.systems.importers import ImportOptions
from dmac.systems.importers.limits import read_limits
from dmac.systems.modes import choose_mode
from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.privacy.claims import public_demand
from dmac_agent.units.generator import Generator
from dmac_protocol import layout
from dmac_protocol.addresses import split_address
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import write_durably
from dmac_protocol.keys import HexKey, create_key, load_key, renew_key
from dmac_protocol.layout import AGENT_FILE, KEY_FILE, NETWORK_FILE, PROFILES_FILE
from dmac_protocol.network import Address, Bounds, Member, Network, Party, Settlement, checked, same_time, with_options
from dmac_protocol.schema import FORMAT, Format, Positive, Table, doc, read_toml, toml_bytes

CARD_FILE = "card.toml"


class PartyCard(Table, frozen=True, kw_only=True):
    """All that an owner hands to the operator."""

    format: Format
    id: Annotated[str | None, doc("The agent's id; absent on the coordinator's card")] = None
    address: Address
    public_key: HexKey
    periods: Annotated[int | None, doc("How many periods the owner's profiles have")] = None
    period_hours: Annotated[Positive | None, doc("Their length, if the owner's data set it")] = None
    times: Annotated[list[str], doc("Their labels")] = []
    service: Annotated[bool, doc("Whether they were read with `--horizon`, and so may begin at any time")] = False
    display: Annotated[Display | None, doc("The units that the owner's tables are in")] = None
    has_supplier: Annotated[bool, doc("Whether the owner's table has a supplier of its own")] = False


def make_identity(
    system: Path, network: Network | None, agent_id: str | None, address: str | None, draft: Draft | None, new_key: bool
) -> Path:
    """Make a key unless there is one, an agent file unless there is one, and the card. Returns the card's path."""
    folder = layout.coordinator_folder(system)
    spec = None
    if agent_id is not None:
        layout.check_id(agent_id, "--id")
        folder = layout.agent_folder(system, agent_id)
        spec = own_spec(agent_id, draft)
        if draft and (folder / AGENT_FILE).exists():
            cure = "use `dmac update`" if (system / NETWORK_FILE).exists() else "to start over, move it away"
            raise DmacError(f"{folder / AGENT_FILE}: this is never overwritten; {cure}, or drop --from")
    listed = _as_listed(network, agent_id)
    earlier = read_toml(folder / CARD_FILE, PartyCard) if (folder / CARD_FILE).exists() else listed
    address = address or (earlier.address if earlier else None)
    if not address:
        raise DmacError("give --address HOST:PORT, at which the others will reach it")
    split_address(address, "--address")
    if not (folder / KEY_FILE).exists():
        public = create_key(folder)
    elif new_key:
        public = renew_key(folder, listed.public_key if listed else None)
    else:
        public = load_key(folder).public.hex()
    if spec and not (folder / AGENT_FILE).exists():
        if (folder / PROFILES_FILE).exists():  # They were for the file that was moved away.
            (folder / PROFILES_FILE).replace(folder / f"{PROFILES_FILE}.old")
        if draft and spec.id in draft.forecasts:
            write_profiles(folder, draft.forecasts[spec.id])
        write_spec(folder, spec)
    card = replace(
        earlier or PartyCard(format=FORMAT, id=agent_id, address="", public_key=""), address=address, public_key=public
    )
    if draft and spec:
        periods = draft.periods if draft.periods > 1 else None
        card = replace(
            card,
            periods=periods,
            period_hours=spec.period_hours,
            times=draft.times,
            service=draft.is_service,
            display=draft.display,
            has_supplier=spec.own_supplier is not None,
        )
    write_durably(folder / CARD_FILE, toml_bytes(card, "Public: hand this to the operator."), 0o644)
    return folder / CARD_FILE


def _as_listed(network: Network | None, agent_id: str | None) -> PartyCard | None:
    """A card with this party's address and key as network.toml lists them; None if it does not."""
    if network is None or agent_id not in (None, *network.ids):
        return None
    party = network.coordinator if agent_id is None else network.member(agent_id)
    return PartyCard(format=FORMAT, id=agent_id, address=party.address, public_key=party.public_key)


def own_spec(agent_id: str, draft: Draft | None) -> AgentSpec:
    """This agent's part of the draft; with no draft, a placeholder for the owner to fill in."""
    if draft is None:
        return AgentSpec(format=FORMAT, id=agent_id, demand=0.0).with_units([Generator(c2=0.05, c1=3.0, pmax=0.0)])
    for spec in draft.specs:
        if spec.id == agent_id:
            first_time = next((label for label in draft.times[:1] if ":" in label), None)
            return replace(spec, period_hours=draft.hours if draft.has_own_hours else None, first_time=first_time)
    raise DmacError(f"--from: no row has the id {agent_id!r}; correct --id, or the table")


def assemble(
    system: Path,
    paths: Sequence[Path],
    bounds: Bounds,
    shape: dict[str, Any],
    topology: str,
    seed: int,
    options: dict[str, Any],
    limits: Path | None = None,
    settlement: Settlement | None = None,
) -> Network:
    """Make a network from the cards at `paths` and the coordinator's own card.

    `shape` has the periods and their length, or None for the cards'. `options` change [privacy] and [solver].
    """
    if (system / NETWORK_FILE).exists():
        raise DmacError(f"{system / NETWORK_FILE}: this is never overwritten; move it away first")
    own = layout.coordinator_folder(system) / CARD_FILE
    if not own.exists():
        raise DmacError(f"{own}: no such file; make it with `dmac keygen {system} --coordinator --address HOST:PORT`")
    coordinator = read_toml(own, PartyCard)
    cards = [read_toml(path, PartyCard) for path in paths]
    members = [Member(card.id, card.address, card.public_key) for card in cards if card.id is not None]
    if not members:
        raise DmacError("there is no agent's card; list the card.toml files that the owners sent")
    members.sort(key=lambda member: member.id)
    network = Network(
        format=FORMAT,
        **_shape(cards, shape),
        service=any(card.service for card in cards),
        settlement=settlement or _settlement(cards),
        links=links_for([member.id for member in members], topology, seed),
        display=_display(cards),
        solver=new_solver(bounds),
        bounds=bounds,
        coordinator=Party(coordinator.address, coordinator.public_key),
        agents=members,
    )
    if limits:
        found = read_limits(limits, ImportOptions(), network.ids, network.times, network.periods, network.period_hours)
        network = replace(network, limits=found)
    network = checked(with_options(network, options), str(limits or "the cards"))
    return with_options(
        network, {"privacy": options.get("privacy") or choose_mode(network, public_demand(network)).mode}
    )


def _settlement(cards: list[PartyCard]) -> Settlement | None:
    """`suppliers` if the owners' cards say that they have their own."""
    unsupplied = [card.id for card in cards if card.id is not None and not card.has_supplier]
    if not any(card.has_supplier for card in cards):
        return None
    if unsupplied:
        raise DmacError(
            f"some owners have a supplier of their own, and the card of {name_some(unsupplied)} shows none. Every "
            "member needs one, and there can be no mains; have them add it, and then give --settlement suppliers"
        )
    return "suppliers"


def _display(cards: list[PartyCard]) -> Display | None:
    """The units to show: those of most owners. `$` stands for any currency."""
    named = {card.display.currency: card.id for card in cards if card.display and card.display.currency != "$"}
    if len(named) > 1:
        differences = name_some([f"{currency} on {owner}'s card" for currency, owner in named.items()])
        raise DmacError(f"prices are in {differences}, and none is exchanged; every owner must give them in one")
    if not (given := [card.display for card in cards if card.display]):
        return None
    per: Literal["kWh", "MWh"] = "kWh" if any(each.price_per == "kWh" for each in given) else "MWh"
    return Display(Counter(each.power for each in given).most_common(1)[0][0], per, next(iter(named), "$"))


def _shape(cards: list[PartyCard], given: dict[str, Any]) -> dict[str, Any]:
    """The periods, their length and their labels, on which the cards and the options must agree."""
    shape = {}
    for key, option in given.items():
        claims = {getattr(card, key): f"{card.id}'s card" for card in cards if getattr(card, key)}
        if option:
            claims[option] = f"--{key.replace('_', '-')}"
        if claims and max(claims) > min(claims) * 1.001:
            differences = name_some([f"{value:g} by {source}" for value, source in claims.items()])
            raise DmacError(f"{key} is {differences}; every owner's data must be for the same periods")
        shape[key] = option or max(claims, default=1)
    timed = [card for card in cards if card.times]
    for card in timed:
        if not card.service and not same_time(card.times[0], timed[0].times[0]):
            raise DmacError(
                f"{card.id}'s profiles begin at {card.times[0]}, and {timed[0].id}'s at {timed[0].times[0]}; "
                "every owner's data must be for the same periods"
            )
    times = next((card.times for card in timed if len(card.times) == shape["periods"]), [])
    return shape | {"period_hours": float(shape["period_hours"]), "times": times}
