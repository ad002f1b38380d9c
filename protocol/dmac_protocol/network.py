"""The public network file."""

import hashlib
import math
import tomllib
from collections import Counter
from contextlib import suppress
from datetime import datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta, field
from msgspec.structs import replace

from dmac_protocol import schema
from dmac_protocol.addresses import split_address
from dmac_protocol.display import Display
from dmac_protocol.errors import DmacError, name_some
from dmac_protocol.files import keep_copy, write_durably
from dmac_protocol.grid_schema import Bus, GridModel, Limit, check_grid, check_limits
from dmac_protocol.keys import HexKey
from dmac_protocol.layout import NETWORK_FILE, check_id
from dmac_protocol.schema import Format, NonNegative, Number, Positive, Table, doc
from dmac_protocol.size_limits import MAX_AGENTS, MAX_FLOWS, MAX_PERIODS, MAX_SETTLED_PRICE
from dmac_protocol.versions import NEWEST, UNNAMED, stamped
from dmac_topologies import MAX_EDGES, Edge, connectivity

Mode = Literal["paper", "local", "shared", "exact", "none"]
Search = Literal["auto", "newton", "splitting"]
MODES: tuple[Mode, ...] = get_args(Mode)
SEARCHES: tuple[Search, ...] = get_args(Search)
Settlement = Literal["suppliers", "connection"]
SETTLEMENTS: tuple[Settlement, ...] = get_args(Settlement)

Decay = Annotated[float, Meta(gt=0, le=0.9999)]
Address = Annotated[str, doc("`host:port` at which the others reach it")]


class Privacy(Table, frozen=True):
    mode: Annotated[Mode, doc(f"One of {', '.join(MODES)}")] = "paper"
    epsilon: Annotated[
        Annotated[float, Meta(ge=1e-6, le=1e6)] | None,
        doc("ε of one run. If unset, it is 1, except that paper mode takes d_eta and d_zeta as they are"),
    ] = None
    delta: Annotated[
        float, Meta(ge=1e-9, le=1e9, description="Δ, MW: the largest hidden change of demand or shift of a cost")
    ] = 1.0
    colluders: Annotated[int, Meta(ge=0, description="t: how many agents may collude (shared, exact)")] = 1
    noise_holders: Annotated[
        list[str], doc("The t + 1 agents that add noise in shared mode; by default the first in the file")
    ] = []
    q: Annotated[Decay, doc("Paper mode: the factor by which noise decays each round")] = 0.98
    d_eta: Annotated[Positive, doc("Paper mode: first scale of the noise on the price, $/MWh")] = 1.0
    d_zeta: Annotated[Positive, doc("Paper mode: first scale of the noise on the mismatch, MW")] = 1.0
    noise_seed: Annotated[
        Annotated[int, Meta(ge=0)] | None, doc("Makes the noise repeatable, for tests; the run then has no ε")
    ] = None


class Solver(Table, frozen=True):
    rule: Annotated[
        str,
        doc(
            "An update rule's name, or auto: that is diff-dmac in paper mode or with alpha, "
            "else totals in shared and exact, with lines or with the Newton search, else relaxed-admm"
        ),
    ] = "auto"
    alpha: Annotated[Positive | None, doc("diff-dmac's step, $/MWh per MW; derived if unset")] = None
    rho: Annotated[
        Positive | None, doc("A fixed penalty for the ADMM rules and totals, $/MWh per MW; adaptive if unset")
    ] = None
    start_price: Annotated[Number | None, doc("μ(0), $/MWh; the middle of the price bounds if unset")] = None
    tolerance: Annotated[Positive | None, doc("Mismatch per agent at which to stop, MW; derived if unset")] = None
    max_rounds: Annotated[int, Meta(ge=1, le=10**8, description="Rounds, or totals, after which to give up")] = 100_000
    patience: Annotated[float, Meta(ge=0.1, le=1e7, description="Seconds to wait for a silent peer")] = 120.0
    search: Annotated[
        Search | None, doc(f"How totals treats linked periods and feeders: {', '.join(SEARCHES)}. If unset, splitting")
    ] = None
    stand_ins: Annotated[bool, doc("The service counts an absent owner at its last agreed plan")] = False
    tie_break: Annotated[
        NonNegative, doc("In the service, each unit's last MW seems this much dearer than its first, $/MWh")
    ] = 0.0


class Bounds(Table, frozen=True):
    price_min: Annotated[Number, doc("No marginal cost is lower, $/MWh")]
    price_max: Annotated[Number, doc("No marginal cost is higher, $/MWh")]
    range_max: Annotated[Positive, doc("No agent can vary its supply by more in one period, MW")]
    demand_scale: Annotated[
        Positive, doc("The rough size of one agent's demand, MW; sets the tolerance, and how much noise is too much")
    ]
    response_max: Annotated[
        Positive | None,
        doc("No agent's Σ a²/(2·c2) is higher, MW per $/MWh; unset if some cost is not strongly convex"),
    ] = None
    response_min: Annotated[Positive | None, doc("Blur keeps each a²/(2·c2) above this, MW per $/MWh")] = None
    headroom: Annotated[
        NonNegative | None,
        doc("Total demand can move this far either way, MW; used only for warnings and the default mode"),
    ] = None


class GraphFacts(Table, frozen=True):
    digest: Annotated[str, doc("Identifies the links; when they are edited, this table is derived again")]
    diameter: Annotated[int, Meta(ge=0, description="No two agents are more hops apart")]
    gap: Annotated[Positive, doc("Second smallest eigenvalue of I − W")]
    radius: Annotated[Positive, doc("No eigenvalue of I − W is larger")]


class Party(Table, frozen=True):
    address: Address
    public_key: HexKey


class Member(Table, frozen=True):
    id: Annotated[str, doc("The agent's name")]
    address: Address
    public_key: HexKey
    q: Annotated[Decay | None, doc("Replaces privacy.q for this agent")] = None
    d_eta: Annotated[Positive | None, doc("Replaces privacy.d_eta for this agent")] = None
    d_zeta: Annotated[Positive | None, doc("Replaces privacy.d_zeta for this agent")] = None
    buses: Annotated[list[Bus], doc("With a grid, the buses at which its units stand")] = []


class Network(Table, frozen=True, kw_only=True):
    format: Format
    protocol: Annotated[
        int, Meta(ge=UNNAMED, le=NEWEST, description="The version of the protocol that all parties speak")
    ] = UNNAMED
    periods: Annotated[int, Meta(ge=1, le=MAX_PERIODS, description="m: how many balances must hold")] = 1
    period_hours: Annotated[Positive, doc("Length of a period, hours")] = 1.0
    times: Annotated[list[str], doc("A label for each period, such as its start; results carry them")] = []
    service: Annotated[bool, doc("Made with `--horizon`, so `dmac deploy` writes the service")] = False
    essential: Annotated[list[str], doc("If one of these owners is away, the service makes no new plan")] = []
    settlement: Annotated[
        Settlement | None,
        doc(
            "`suppliers` if each member has its own, or `connection` if all share one grid connection. If unset, "
            "only the energy that members share is settled, at one price"
        ),
    ] = None
    fee: Annotated[
        float,
        Meta(ge=0, le=MAX_SETTLED_PRICE, description="With own suppliers, the charge on shared energy, $/MWh"),
    ] = 0.0
    links: Annotated[list[tuple[str, str]], Meta(max_length=MAX_EDGES, description="Pairs of agent ids")]
    display: Annotated[
        Display | None, doc("The units that people see. No stored number changes with it, so copies may differ in it")
    ] = None
    privacy: Privacy = Privacy()
    solver: Solver = Solver()
    bounds: Annotated[Bounds, doc("Public bounds on the private data")]
    graph: GraphFacts | None = None
    limits: list[Limit] = field(name="limit", default_factory=list)
    grid: GridModel | None = None
    coordinator: Annotated[Party, doc("The coordinator's address and key")]
    agents: Annotated[list[Member], Meta(min_length=1, max_length=MAX_AGENTS, description="One table an agent")] = (
        field(name="agent")
    )

    @property
    def ids(self) -> list[str]:
        return [member.id for member in self.agents]

    @property
    def begins(self) -> str | None:
        """The first period's label. A service with no times repeats from midnight UTC."""
        return next(iter(self.times), "1970-01-01T00:00Z" if self.service else None)

    @property
    def shown(self) -> Display:
        return (self.display or Display()).for_size(len(self.agents) * self.bounds.demand_scale)

    @property
    def has_suppliers(self) -> bool:
        """Whether each member has a supplier of its own."""
        return self.settlement == "suppliers"

    @property
    def watched_grid(self) -> GridModel | None:
        return self.grid if self.grid and self.grid.watched is not None else None

    def is_behind_limit(self, agent_id: str) -> bool:
        return any(agent_id in limit.owners for limit in self.limits)

    def constraints(self) -> int:
        """How many must hold in each period: a balance for each island, each watched branch, and each limit."""
        grid = self.watched_grid
        return len(self.limits) + (len(grid.islands()) + len(grid.watched_branches()) if grid else 1)

    def edges(self) -> list[Edge]:
        index = {name: number for number, name in enumerate(self.ids)}
        return sorted({(min(index[a], index[b]), max(index[a], index[b])) for a, b in self.links})

    def member(self, agent_id: str) -> Member:
        for member in self.agents:
            if member.id == agent_id:
                return member
        raise DmacError(f"{NETWORK_FILE} has no agent {agent_id!r}; its agents are {name_some(self.ids)}")

    def digest(self) -> bytes:
        """Of what the file means, whatever its layout, its display units and its protocol."""
        meaning = schema.essence(replace(self, display=None, protocol=UNNAMED))
        return hashlib.sha256(msgspec.json.encode(meaning)).digest()[:16]

    def fingerprint(self) -> bytes:
        """Equal for two copies exactly when they mean the same, and name the same protocol."""
        return stamped(self.digest(), self.protocol)


def same_time(first: str, second: str) -> bool:
    """False only for two labels that surely differ: both dates or both clock times, in ISO form."""
    for kind in (datetime, time):
        with suppress(ValueError):
            one, other = (kind.fromisoformat(label if ":" in label else "") for label in (first, second))
            return one == other or (one.tzinfo is None) != (other.tzinfo is None)
    return True


def load_network(system: Path) -> Network:
    path = system / NETWORK_FILE
    if not path.exists():
        raise DmacError(
            f"{path}: no such file; make a system with `dmac init`, or `dmac network accept` your operator's"
        )
    return checked(read_network(path), str(path))


def read_network(path: Path) -> Network:
    """Read a network file, unchecked. One for a later protocol is told as such, whatever new keys it holds."""
    try:
        return schema.read_toml(path, Network)
    except DmacError:
        _require_spoken_protocol(path)
        raise


def _require_spoken_protocol(path: Path) -> None:
    with suppress(OSError, ValueError):  # The first error then stands.
        version = tomllib.loads(path.read_text()).get("protocol")
        if isinstance(version, int) and version > NEWEST:
            raise DmacError(
                f"{path}: protocol is {version}, and this release of diff-dmac speaks only up to {NEWEST}; upgrade it"
            ) from None


def save_network(system: Path, network: Network) -> None:
    write_network(system / NETWORK_FILE, network)


def write_network(path: Path, network: Network) -> None:
    if ":" in network.solver.rule:
        raise DmacError(f"{path}: a rule of your own is never stored; each party gives --rule when it runs")
    text = schema.toml_bytes(network, "Public: every owner holds the same copy.", spelled_out=("privacy", "solver"))
    keep_copy(path, 0o644)  # Its comments would otherwise be lost.
    write_durably(path, text, 0o644)


S = TypeVar("S", Privacy, Solver)


def with_options(network: Network, options: dict[str, Any]) -> Network:
    """The network with its fee, or keys of [privacy] and [solver], replaced. `privacy` stands for the mode."""
    given = {("mode" if key == "privacy" else key): value for key, value in options.items() if value is not None}

    def updated(table: S) -> S:
        changes = {key: given.pop(key) for key in table.__struct_fields__ if key in given}
        return schema.convert(msgspec.to_builtins(table) | changes, type(table), "option")

    network = replace(network, privacy=updated(network.privacy), solver=updated(network.solver))
    if "fee" in given:
        network = _with_fee(network, given.pop("fee"))
    if given:
        known = ("privacy", "fee", *Privacy.__struct_fields__[1:], *Solver.__struct_fields__)
        raise DmacError(f"unknown option {next(iter(given))!r}; the options are {', '.join(known)}")
    return network


def _with_fee(network: Network, fee: object) -> Network:
    if not (isinstance(fee, int | float) and 0 <= fee <= MAX_SETTLED_PRICE):
        raise DmacError("--fee must be a number of 0 or more, per MWh")
    network = replace(network, fee=float(fee))
    _check_settlement(network, "--fee")
    return network


def _check_settlement(network: Network, source: str) -> None:
    if network.fee and not network.has_suppliers:
        raise DmacError(
            f"{source}: a fee on shared energy is only for members with their own suppliers; leave it out, or give "
            "each member a unit of the kind supplier"
        )
    if network.has_suppliers and network.watched_grid:
        raise DmacError(f"{source}: own suppliers do not go with a watched grid; describe its feeders with --limits")


def checked(network: Network, source: str) -> Network:
    """Refuse a network that cannot work, and bring its graph facts up to date."""
    _check_parties(network, source)
    _check_settlement(network, source)
    ids = network.ids
    known = set(ids)
    for first, second in network.links:
        if unknown := {first, second} - known:
            raise DmacError(f"{source}: links: no agent has the id {min(unknown)!r}; correct it, or drop the link")
        if first == second:
            raise DmacError(f"{source}: links: {first!r} is linked to itself; drop that link")
    if unknown := set(network.essential) - known:
        raise DmacError(f"{source}: essential: no agent has the id {min(unknown)!r}; correct it")
    check_limits(network.limits, ids, network.periods, source)
    if network.grid:
        check_grid(network.grid, {bus for member in network.agents for bus in member.buses}, source)
    if network.constraints() * network.periods > MAX_FLOWS:
        raise DmacError(f"{source}: lines × periods pass the limit of {MAX_FLOWS:,}; watch fewer lines")
    if len(network.times) not in (0, network.periods):
        raise DmacError(f"{source}: times has {len(network.times)} labels for {network.periods} periods; give one each")
    if network.bounds.price_min > network.bounds.price_max:
        raise DmacError(f"{source}: bounds.price_min is above price_max; swap them")
    edges = network.edges()
    parts = connectivity.parts(len(ids), edges)
    if len(parts) > 1:
        named = name_some([f"({name_some([ids[node] for node in part])})" for part in parts])
        raise DmacError(f"{source}: links: the graph is disconnected, in parts {named}; link the parts")
    digest = hashlib.sha256(msgspec.json.encode(edges)).hexdigest()[:16]
    if network.graph is None or network.graph.digest != digest:
        network = replace(network, graph=_graph_facts(len(ids), edges, digest))
    return network


def _check_parties(network: Network, source: str) -> None:
    for member in network.agents:
        check_id(member.id, f"{source}: agent")
        split_address(member.address, f"{source}: address of {member.id}")
    split_address(network.coordinator.address, f"{source}: coordinator.address")
    parties: list[Party | Member] = [network.coordinator, *network.agents]
    for key, values in (
        ("id", network.ids),
        ("address", [party.address for party in parties]),
        ("public_key", [party.public_key for party in parties]),
    ):
        value, count = Counter(value.casefold() for value in values).most_common(1)[0]
        if count > 1:
            raise DmacError(f"{source}: the {key} {value!r} stands twice, ignoring case; give each its own")


def _graph_facts(size: int, edges: list[Edge], digest: str) -> GraphFacts:
    from dmac_topologies.spectrum import spectrum

    gap, radius = spectrum(size, edges)
    # Rounding makes machines agree, though their eigensolvers differ in the last digits.
    return GraphFacts(
        digest=digest,
        diameter=connectivity.diameter(size, edges),
        gap=max(float(f"{gap:.3g}"), 1e-12),
        radius=math.ceil(radius * 1000 - 1e-6) / 1000,
    )
