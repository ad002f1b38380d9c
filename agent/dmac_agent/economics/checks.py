"""Reading an agent file, and refusing one that cannot be dispatched. Messages name fields, never their values."""

import math
from collections.abc import Iterable
from pathlib import Path

from dmac_agent.economics.agent_file import OWNER_PROFILES, AgentSpec
from dmac_agent.units.base.unit import Unit, series
from dmac_agent.units.generator import Generator
from dmac_agent.units.grid import Grid
from dmac_agent.units.renewable import Renewable
from dmac_agent.units.supplier import Supplier
from dmac_protocol.addresses import split_address
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError
from dmac_protocol.layout import AGENT_FILE, NETWORK_FILE
from dmac_protocol.network import Network
from dmac_protocol.schema import read_toml
from dmac_protocol.size_limits import MAX_CLOSED_FORM_VARIABLES, MAX_UNITS, MAX_VARIABLES

_LARGEST_OWNER = 100
"""Times the usual demand."""


def load_spec(folder: Path, agent_id: str, periods: int, hours: float) -> AgentSpec:
    path = folder / AGENT_FILE
    spec = read_toml(path, AgentSpec)
    if spec.id != agent_id:
        raise DmacError(f"{path}: id is not {agent_id!r}, whose folder this is; correct the id")
    check_spec(spec, periods, hours, str(path))
    return spec


def check_spec(spec: AgentSpec, periods: int, hours: float, source: str) -> None:
    if spec.listen is not None:
        split_address(spec.listen, f"{source}: listen")
    if spec.period_hours and not math.isclose(spec.period_hours, hours, rel_tol=1e-3):
        raise DmacError(
            f"{source}: period_hours is {spec.period_hours:g} here and {hours:g} in network.toml; ask the operator to "
            "assemble it with --period-hours, or write this file for the network's periods"
        )
    if spec.blur and not spec.units_of(Generator):
        raise DmacError(f"{source}: blur applies to generators, and there is none; remove [blur]")
    if fault := _profile_fault(spec, OWNER_PROFILES, periods):
        raise DmacError(f"{source}: {fault}")
    if any(len(series(part, periods)) != periods for _, part in spec.demand_at):
        raise DmacError(f"{source}: demand_at: the network has {periods} periods; give one value, or one a period")
    if spec.has_connection_limit and (spec.demand_at or any(spec.bus_of(unit) != spec.bus for unit in spec.units())):
        raise DmacError(f"{source}: import_max and export_max are for an owner at one bus; remove them")
    if spec.has_connection_limit and not spec.units():
        for room, sign in ((spec.import_max, 1), (spec.export_max, -1)):
            pairs = zip(series(spec.demand, periods), series(math.inf if room is None else room, periods), strict=True)
            if any(sign * demand > most for demand, most in pairs):
                raise DmacError(f"{source}: demand passes import_max or export_max, and there is no unit to meet it")
    if spec.roof_batteries and not spec.units_of(Renewable):
        raise DmacError(f"{source}: a battery may not charge from the grid, and there is no roof; add one, or allow it")
    most = MAX_VARIABLES if spec.needs_solver else MAX_CLOSED_FORM_VARIABLES
    if sum(unit.variables(periods) for unit in spec.units()) > most:
        raise DmacError(f"{source}: more than {most:,} variables (about units × periods); split it into several agents")
    if len(spec.units()) > MAX_UNITS:
        raise DmacError(f"{source}: more than {MAX_UNITS:,} units; merge some, or split the agent")
    for label, unit in zip(spec.labels(), spec.units(), strict=True):
        if fault := _profile_fault(unit, unit.profiles, periods) or unit.fault(periods, hours):
            raise DmacError(f"{source}: {label}: {fault}")
    if fault := _supplier_fault(spec, periods):
        raise DmacError(f"{source}: {fault}")


def _supplier_fault(spec: AgentSpec, periods: int) -> str | None:
    supplier = spec.own_supplier
    if supplier is None:
        return None
    if len(spec.units_of(Supplier)) > 1:
        return "it has several suppliers, and a member has one meter; keep one, or give each meter an id of its own"
    if spec.units_of(Grid):
        return "it has both a supplier and a grid connection; keep the supplier, which can have the same limits"
    if spec.buy is not None or spec.sell is not None:
        return "it has a supplier, and also buy or sell beside its demand; give the tariff once, on the supplier"
    if spec.has_connection_limit:
        return "it has a supplier, and also import_max or export_max of its own; move those to the supplier"
    if len(spec.units()) == 1:
        limits = (series(each, periods) for each in (spec.demand, supplier.import_max, supplier.export_max))
        if any(not -exports <= demand <= imports for demand, imports, exports in zip(*limits, strict=True)):
            return "its demand passes its supplier's import or export limit, and it has no unit to meet the rest"
    return None


def own_warnings(spec: AgentSpec, network: Network) -> list[str]:
    return spec.warnings(network.periods, network.period_hours) + unit_slips(spec, network)


def unit_slips(spec: AgentSpec, network: Network) -> list[str]:
    """Warnings of a demand or a price that seems to be in the wrong unit.

    Those who think in kW and kWh may type them into a file that is in MW and MWh.
    """
    shown = network.display or Display()
    found = []
    if shown.power == "kW" and max(map(abs, series(spec.demand, 1))) > usual_power(network):
        found.append(f"demand is far above what {NETWORK_FILE} expects; in {AGENT_FILE} it is in MW, so 1 kW is 0.001")
    prices = [abs(price) for price in series(spec.tariff[0] or 0.0, 1)]
    if shown.price_per == "kWh" and 0 < max(prices) < 1:
        found.append(f"buy is under 0.001 a kWh; in {AGENT_FILE} prices are per MWh, so 0.30 a kWh is 300")
    return found


def usual_power(network: Network) -> float:
    """More than any one owner is likely to draw or to feed in."""
    return network.bounds.range_max + _LARGEST_OWNER * network.bounds.demand_scale


def check_times(spec: AgentSpec, source: str) -> None:
    """Refuse a unit whose times do not fit the periods. The spec must have been told when the first period begins."""
    for label, unit in zip(spec.labels(), spec.units(), strict=True):
        if fault := unit.fault_of_times():
            raise DmacError(f"{source}: {label}: {fault}")


def _profile_fault(table: AgentSpec | Unit, keys: Iterable[str], periods: int) -> str | None:
    for key in keys:
        value = getattr(table, key)
        if value is None:
            continue
        count = len(series(value, periods))
        if count != periods:
            return f"{key} has {count} values and the network has {periods} periods; give one, or one a period"
    return None


def check_contract(spec: AgentSpec, network: Network, source: str) -> None:
    """Refuse an owner whose supplier or grid connection does not fit the way in which the network settles."""
    if network.has_suppliers and not spec.own_supplier:
        raise DmacError(
            f"{source}: every member of this community has its own supplier, and this one has none; add a "
            "[[supplier]] with buy and sell, or in a table a row of the kind supplier"
        )
    if spec.own_supplier and not network.has_suppliers:
        raise DmacError(
            f"{source}: it has a supplier, and {NETWORK_FILE} is not for members with their own; remove the supplier, "
            "or have the operator run `dmac network set DIR --settlement suppliers`"
        )
    is_holder = network.settlement == "connection" and spec.units_of(Grid)
    if is_holder and (len(spec.units()) > 1 or any(series(spec.demand, 1))):
        raise DmacError(
            f"{source}: the members pay the whole bill of the shared connection, so its holder can have no demand or "
            "other unit; give the grid connection an id of its own"
        )


def check_place(spec: AgentSpec, network: Network, source: str) -> None:
    """Refuse an owner whose contract, buses or connection limit do not go with the network."""
    check_contract(spec, network, source)
    if spec.ties_units_to_demand and network.privacy.mode not in ("exact", "none"):
        keys = "import_max and export_max" if spec.has_connection_limit else "limits on a battery's grid_charging"
        raise DmacError(
            f"{source}: {keys} would let demand show through the noise of "
            f"{network.privacy.mode} mode; use --privacy exact, or remove them"
        )
    if grid := network.watched_grid:
        if not {spec.bus, *(bus for bus, _ in spec.demand_at)} <= set(grid.buses):
            raise DmacError(
                f"{source}: bus or demand_at is missing, or not among grid.buses in network.toml; correct it"
            )
        if not {spec.bus_of(unit) for unit in spec.units()} <= set(network.member(spec.id).buses):
            raise DmacError(
                f"{source}: a unit's bus is not among this agent's buses in network.toml; add it there "
                "(`dmac network refresh` does that where all files are at hand)"
            )
