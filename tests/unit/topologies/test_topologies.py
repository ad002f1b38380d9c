import random

import networkx as nx
import numpy as np
import pytest

from dmac import DmacError
from dmac.systems.build import links_for
from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import parameters_for
from dmac_topologies import NAMES, connectivity, graphs, spectrum
from dmac_topologies.tree import spanning_tree
from support import fourteen


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [1, 2, 3, 5, 14])
def test_the_agents_weights_are_doubly_stochastic_and_mix(name, size):
    network = fourteen(size, topology=name).network
    weights = np.zeros((size, size))
    for row, neighbourhood in enumerate(neighbourhoods_for(network, parameters_for(network), network.ids)):
        weights[row, [network.ids.index(peer.id) for peer in neighbourhood.peers]] = neighbourhood.weights
        weights[row, row] = 1 - sum(neighbourhood.weights)
    assert (weights >= 0).all()
    assert weights.sum(0) == pytest.approx(1)
    if size > 1:
        assert 1 - np.linalg.eigvalsh(weights)[-2] == pytest.approx(network.graph.gap, rel=0.01)


def test_cuts_and_diameters_agree_with_networkx():
    for seed in range(200):
        graph = nx.gnp_random_graph(random.Random(seed).randint(3, 9), 0.45, seed=seed)
        size, edges = len(graph), list(graph.edges)
        assert len(connectivity.parts(size, edges)) == nx.number_connected_components(graph)
        if nx.is_connected(graph):
            assert connectivity.diameter(size, edges) == nx.diameter(graph)
            cut, points = connectivity.weak_cut(size, edges, 1), set(nx.articulation_points(graph))
            assert set(cut) <= points if cut else not points


@pytest.mark.parametrize("name", ["ring-random", "line", "grid"])
def test_the_sparse_spectrum_is_close_and_safe(name, monkeypatch):
    edges = graphs.build(name, 300, 0)
    gap, radius = spectrum.spectrum(300, edges)
    monkeypatch.setattr(spectrum, "DENSE_LIMIT", 10)
    estimate, bound = spectrum.spectrum(300, edges)
    assert estimate == pytest.approx(gap, rel=0.2)
    assert bound >= radius


@pytest.mark.parametrize(
    "text",
    [
        "a b\nb c\n",
        "\ufefffrom,to\r\na, b\r\n\r\n# a comment\r\nc,b\r\n",
        "a b {}\nb c {}\nb a {}\n",
        "\n".join(nx.generate_graphml(nx.path_graph("abc"))),
    ],
)
def test_a_users_graph_is_read(text, tmp_path):
    (tmp_path / "graph").write_text(text)
    assert links_for(["a", "b", "c"], str(tmp_path / "graph"), 0) == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mg01 mg02\nmg03 mg04\n", r"disconnected.*\(mg01, mg02\), \(mg03, mg04\)"),
        ("mg01 mg09\n", "line 1: 'mg09' is no agent's id"),
        ("mg01 mg01\n", "linked to itself"),
        ("<graphml", "not valid GraphML"),
    ],
)
def test_a_bad_graph_is_refused(text, message, tmp_path):
    (tmp_path / "graph").write_text(text)
    with pytest.raises(DmacError, match=message):
        fourteen(4, topology=str(tmp_path / "graph"))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [1, 14, 250])
def test_the_tree_spans_the_links_and_is_shallow(name, size):
    edges = graphs.build(name, size, 0)
    graph, tree = nx.Graph(edges), spanning_tree(size, edges)
    graph.add_node(0)
    branches = nx.Graph([(node, parent) for node, parent in enumerate(tree.parents) if parent is not None])
    branches.add_node(root := tree.parents.index(None))
    assert nx.is_tree(branches)
    assert len(branches) == size
    assert all(graph.has_edge(*edge) for edge in branches.edges)
    assert nx.eccentricity(branches, root) == tree.depth <= nx.radius(graph) + (2 if size > 200 else 0)
