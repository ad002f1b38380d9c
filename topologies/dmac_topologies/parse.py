"""A user's own graph, as an edge list or GraphML."""

import csv
import re
from collections.abc import Sequence
from xml.etree.ElementTree import ParseError

import networkx as nx

from dmac_topologies import Edge, TopologyError

_HEADERS = {("from", "to"), ("source", "target"), ("a", "b"), ("u", "v")}


def parse_graph(text: str, ids: Sequence[str]) -> list[Edge]:
    """The links in `text`, whose nodes are the agents' ids."""
    index = {name: number for number, name in enumerate(ids)}
    pairs = _graphml(text) if text.lstrip().startswith("<") else _edge_list(text, index)
    edges = set()
    for place, first, second in pairs:
        for name in (first, second):
            if name not in index:
                raise TopologyError(f"{place}: {name!r} is no agent's id; use ids such as {ids[0]!r}")
        if first == second:
            raise TopologyError(f"{place}: {first!r} is linked to itself; remove that link")
        edges.add((min(index[first], index[second]), max(index[first], index[second])))
    return sorted(edges)


def _graphml(text: str) -> list[tuple[str, str, str]]:
    try:
        graph = nx.parse_graphml(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except (ParseError, nx.NetworkXError, KeyError, ValueError) as error:
        raise TopologyError(f"this is not valid GraphML ({error}); export it again") from None
    return [("an edge", str(first), str(second)) for first, second in graph.edges()]


def _edge_list(text: str, index: dict[str, int]) -> list[tuple[str, str, str]]:
    pairs: list[tuple[str, str, str]] = []
    for number, raw in enumerate(text.splitlines(), 1):
        line = raw.strip().removesuffix("{}").strip()  # networkx ends each line with its attributes.
        if not line.strip(",;") or line.startswith("#"):
            continue
        delimiter = next((mark for mark in "\t;," if mark in line), " ")
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter)) if cell.strip()]
        if len(cells) != 2:
            raise TopologyError(f"line {number} has {len(cells)} cells; write two agent ids a line")
        is_header = not pairs and tuple(map(str.lower, cells)) in _HEADERS and cells[0] not in index
        if not is_header:
            pairs.append((f"line {number}", cells[0], cells[1]))
    return pairs
