"""Which way of settling a new system's owners call for, and what `init` says of it."""

from collections.abc import Sequence

from dmac_agent.economics.agent_file import AgentSpec
from dmac_agent.units.grid import Grid
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.network import Network, Settlement


def holders_among(specs: Sequence[AgentSpec]) -> list[str]:
    """The owner of each grid connection."""
    return [spec.id for spec in specs for _ in spec.units_of(Grid)]


def settlement_for(specs: Sequence[AgentSpec], asked: Settlement | None) -> Settlement | None:
    """`suppliers` if the owners have their own, and else the one that was asked for. Raises where neither fits."""
    holders = holders_among(specs)
    supplied = [spec.id for spec in specs if spec.own_supplier]
    unsupplied = [spec.id for spec in specs if not spec.own_supplier]
    if supplied and holders:
        raise DmacError(
            f"{name_some(supplied, 3)} has a supplier, and {name_some(holders, 3)} a grid connection. Members either "
            "have a supplier each, or share one connection; remove the rows of one of the two kinds"
        )
    if unsupplied and (supplied or asked == "suppliers"):
        raise DmacError(
            f"there is no supplier for {name_some(unsupplied)}, and every member needs its own; give each a row of "
            "the kind supplier, with buy and sell"
        )
    if asked == "connection" and len(holders) != 1:
        raise DmacError(
            f"--settlement connection needs one grid connection, and there are {len(holders)}; give one row of the "
            "kind grid, or leave the option out"
        )
    return "suppliers" if supplied else asked


def settlement_notes(network: Network, specs: Sequence[AgentSpec]) -> list[str]:
    holders = holders_among(specs)
    if network.has_suppliers:
        fee = f"a fee of {network.shown.text(network.fee, 'price')}" if network.fee else "no fee; --fee sets one"
        return [
            f"Settlement: each member has its own supplier. Shared energy bears {fee}.",
            "The other members can work out the tariff of one who stands out, joins or returns: see docs/suppliers.md.",
        ]
    if network.settlement == "connection":
        lacking = [spec.id for spec in specs if spec.contract is None]
        hint = f" To see their saving, give {name_some(lacking, 3)} a buy and a sell price on the row of the load."
        return [f"Settlement: the members pay the bill of {holders[0]}'s connection.{hint if lacking else ''}"]
    if len(holders) == 1:
        return [
            f"Settlement: if the members share the bill of {holders[0]}'s connection, add --settlement connection. If "
            "each has its own supplier, give each a row of the kind supplier in place of that connection."
        ]
    if len(set(holders)) > 1:
        return [
            "Warning: each grid connection may import for the other owners, which a home's meter cannot. For members "
            "with their own contracts, use the kind supplier."
        ]
    return []
