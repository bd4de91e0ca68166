"""Sparse tree counts against dense determinants, on maps too large for one block of the front."""

import functools

import hypothesis
import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import strategies as st

from msms_jax import kernel
from msms_jax.maps.elimination import MOST_BANDED, elimination_ranks, widest_front

SIDE, DISTRICTS, WEIGHT = 30, 3, 0.02


@functools.cache
def weighted_map():
    graph = nx.grid_2d_graph(SIDE, SIDE)
    graph.add_edges_from(((y, x), (y + 1, x + 1)) for y in range(SIDE - 1) for x in range(y % 3, SIDE - 1, 2))
    for (y, x), data in graph.nodes(data=True):
        data.update(pop=1, town=f"{y // 4}-{x // 5}")
    for a, b, data in graph.edges(data=True):
        data["weight"] = 1 if graph.nodes[a]["town"] == graph.nodes[b]["town"] else WEIGHT
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted")
    model = kernel.build_model(graph, population="pop", districts=DISTRICTS, tolerance=0.5, crossing={"town": WEIGHT})
    return graph, model, jax.jit(functools.partial(kernel.log_tree_count, model))


@hypothesis.given(st.integers(0, 2**32), st.integers(0, 3))
@hypothesis.settings(max_examples=25)
def test_ragged_and_broken_districts_have_kirchhoffs_counts(seed, strays):
    (graph, model, count), random = weighted_map(), np.random.default_rng(seed)
    assert model.hierarchy.front > 32
    lengths = {edge: random.exponential() ** 3 for edge in graph.edges}
    centres = random.choice(len(graph), DISTRICTS, replace=False).tolist()
    cells = nx.voronoi_cells(graph, centres, lambda a, b, _: lengths.get((a, b), lengths.get((b, a))))
    plan = np.zeros(len(graph), np.int32)
    for district, centre in enumerate(centres):
        plan[list(cells[centre])] = district
    plan[random.choice(sorted(set(graph) - set(centres)), strays)] = 0
    parts = [graph.subgraph(np.flatnonzero(plan == district)) for district in range(DISTRICTS)]
    expected = [
        np.linalg.slogdet(nx.laplacian_matrix(part).toarray()[1:, 1:])[1] if nx.is_connected(part) else -np.inf
        for part in parts
    ]
    np.testing.assert_allclose(count(plan), expected, atol=2e-4)


@pytest.mark.parametrize("nodes", [5, MOST_BANDED + 1, 300])
@hypothesis.given(st.integers(0, 999), st.floats(0.5, 4))
@hypothesis.settings(max_examples=15)
def test_the_front_holds_every_vertex_in_play(nodes, seed, degree):
    graph = nx.gnp_random_graph(nodes, degree / nodes, seed)
    siblings = nx.to_scipy_sparse_array(nx.disjoint_union(nx.empty_graph(1), graph), dtype=float)
    siblings.indices, siblings.indptr = siblings.indices.astype(np.int32), siblings.indptr.astype(np.int32)
    rank = elimination_ranks(siblings, np.zeros(nodes + 1, int))[1:]
    assert len(set(rank)) == nodes
    place, in_play, most = np.argsort(np.argsort(rank)), set(), 0
    for node in np.argsort(rank):
        in_play |= {node, *(other for other in graph[node] if place[other] > place[node])}
        most = max(most, len(in_play))
        in_play.remove(node)
    ends = place[np.array(graph.to_directed().edges, int).reshape(-1, 2).T]
    assert widest_front(*ends, nodes) == most
