"""The report's drawing of the grid: loadings on its lines, and prices at its buses."""

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from dmac.studies.flows import Flow
from dmac.studies.report import charts
from dmac.studies.report.sections import Section, by_period
from dmac.studies.verification import Verification
from dmac_protocol.network import Network

_MOST_LABELS = 60
_MOST_ROWS = 200
_UPSTREAM = " upstream"


def line_sections(checked: Verification, upstream: list[float]) -> list[Section]:
    if not checked.flows:
        return []
    network = checked.whole.network
    prices = checked.bus_prices()
    period = int(np.ptp(list(prices.values()), axis=0).argmax())
    label = network.times[period] if network.times else period + 1
    when = f" In period {label}, when prices differ most." if network.periods > 1 else ""
    shown = network.shown
    per_price = network.shown.factor("price")
    rent = f"The congestion rent is {shown.money(checked.congestion_rent())}."
    caption = f"Lines are coloured by their loading, and buses by their price.{when} {rent}"
    fullest = sorted(checked.flows, key=lambda flow: -flow.loadings.max())[:_MOST_ROWS]
    rows = [
        (
            each.label,
            f"{shown.factor() * each.as_json()['flow']:z,.3f}",
            f"{each.loadings.max():.1%}",
            "yes" if each.is_watched else "no",
        )
        for each in fullest
    ]
    at_buses = {bus: price[period] for bus, price in prices.items()} | {_UPSTREAM: upstream[period]}
    ranges = [
        (bus, f"{per_price * min(price):z,.3f}", f"{per_price * max(price):z,.3f}") for bus, price in prices.items()
    ]
    loadings = {flow.label: (100 * flow.loadings).tolist() for flow in fullest[:6]}
    drawing = _drawing(
        _edges(network, checked.flows), {bus: per_price * x for bus, x in at_buses.items()}, period, shown.unit("price")
    )
    by_bus = ("bus", f"lowest {shown.unit('price')}", "highest")
    return [
        Section("Lines", caption, drawing, True, ("fullest first", f"flow {shown.unit()}", "loading", "watched"), rows),
        Section("Prices by bus", "Each owner is settled at these.", header=by_bus, rows=ranges),
        *by_period("Loadings", "Of the fullest lines.", loadings, "%", network.times),
    ]


def _edges(network: Network, flows: list[Flow]) -> list[tuple[str, str, Flow | None]]:
    """The drawing's edges, each with its flow if it has one.

    With no grid, each owner and each feeder hangs from the smallest feeder that holds it.
    """
    if network.grid:
        return [(str(flow.ends[0]), str(flow.ends[1]), flow) for flow in flows if flow.ends]
    feeders = sorted(zip(network.limits, flows, strict=True), key=lambda pair: len(set(pair[0].owners)))

    def above(owners: set[str], first: int) -> str:
        return next((f" {limit.name}" for limit, _ in feeders[first:] if owners <= set(limit.owners)), _UPSTREAM)

    edges: list[tuple[str, str, Flow | None]] = [(name, above({name}, 0), None) for name in network.ids]
    return edges + [
        (f" {limit.name}", above(set(limit.owners), at + 1), flow) for at, (limit, flow) in enumerate(feeders)
    ]


def _drawing(edges: list[tuple[str, str, Flow | None]], prices: dict[str, float], period: int, price_unit: str) -> str:
    graph = nx.Graph([edge[:2] for edge in edges])
    is_small = len(graph) <= 300 and nx.is_connected(graph)
    places = nx.kamada_kawai_layout(graph) if is_small else _by_distances(graph)
    axes = charts.blank_axes(wide=True, height=6.5)
    loadings = np.array([100 * flow.loadings[period] if flow else 0.0 for *_, flow in edges])
    segments = [[places[start], places[end]] for start, end, _ in edges]
    widths = np.where(loadings > 99.9, 4.0, 1.6 if len(graph) <= 300 else 0.6)
    axes.add_collection(LineCollection(segments, colors="#9aa7b5", linewidths=widths + 1))
    lines = LineCollection(segments, cmap="YlOrRd", norm=Normalize(0, 100), linewidths=widths, array=loadings)
    axes.add_collection(lines)
    priced = [bus for bus in graph if bus in prices]
    xs, ys = np.reshape([places[bus] for bus in priced], (-1, 2)).T
    dots = axes.scatter(
        xs, ys, s=70 if len(graph) <= _MOST_LABELS else 12, c=[round(prices[bus], 4) for bus in priced], zorder=3
    )
    if len(graph) <= _MOST_LABELS:
        for bus in graph:
            axes.annotate(bus.strip()[:20], (places[bus][0], places[bus][1]), xytext=(6, 6), textcoords="offset points")
    for shown, label in ((dots, f"price, {price_unit}"), (lines, "loading, %")):
        axes.figure.colorbar(shown, ax=axes, label=label, shrink=0.7).solids.set_rasterized(False)  # type: ignore[union-attr]
    axes.set_axis_off()
    return charts.svg_of(axes)


def _by_distances(graph: "nx.Graph[str]") -> dict[str, np.ndarray]:
    """Place the buses along the two main directions among their hops to some landmarks.

    This is quick for thousands of buses.
    """
    buses = list(graph)
    sweeps = [nx.single_source_shortest_path_length(graph, bus) for bus in buses[:: 1 + len(buses) // 40]]
    hops = np.array([[sweep.get(bus, len(buses) ** 0.5) for sweep in sweeps] for bus in buses], float)
    left, sizes, _ = np.linalg.svd(hops - hops.mean(0), full_matrices=False)
    spread = left[:, :2] * sizes[:2] + np.random.default_rng(0).normal(size=(len(buses), 2))
    return dict(zip(buses, spread, strict=True))
