"""The regions of the loop clusters, and the sum over one of them."""

import collections
import itertools

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.graphs.cycles import short_cycles
from jaxloop.graphs.graph import find_edges
from jaxloop.graphs.layout import find_lattice
from jaxloop.methods.clusters.band import band_log_z
from jaxloop.methods.clusters.loop_clusters import plan_clusters
from tests.support import close, enumerate_model

square, cubic = jl.graphs.square, jl.graphs.cubic


def members(graph, regions):
    """The weight, the spins and the edges of each region, read from its tables."""
    cells, offsets = regions.cells, regions.style.offsets
    for kind, origin, weight in zip(regions.kind, regions.origin, regions.weight, strict=True):
        cell, link = regions.cell[kind], regions.link[kind]
        spins = np.where(cell < 0, graph.n_spins, cells.spin[origin + cell])
        edges = []
        for step, column in np.argwhere(link >= 0):
            arc = cells.arc[cells.first_link[origin + cell[step]] + link[step, column]]
            backwards, edge = divmod(arc, graph.n_edges + 1)
            if edge < graph.n_edges:
                pair = spins[[step, step + offsets[column]]]
                assert list(graph.edges[edge]) == list(pair[:: 1 - 2 * backwards])
                edges.append(edge)
        yield weight, spins[spins < graph.n_spins], edges


def times_counted(graph, regions, edge_sets):
    regions = [(weight, set(edges)) for weight, _, edges in members(graph, regions)]
    return [sum(weight for weight, edges in regions if edges >= set(x)) for x in edge_sets]


def short_loops(graph):
    loops = (find_edges(graph, x, np.roll(x, 1, axis=0)).T for x in short_cycles(graph))
    return [loop for rows in loops for loop in rows]


@pytest.mark.parametrize(
    ("graph", "width"),
    [
        (square((6, 7)), 2),
        (square((6, 7)), 4),
        (square((7, 9), periodic=True), 3),
        (square((8, 6), periodic=(True, False)), 3),
        (square((5, 9), periodic=True), 5),
        (jl.graphs.triangular(7, periodic=True), 3),
        (cubic((3, 4, 5)), 4),
        (cubic(5, periodic=(True, False, False)), 8),
    ],
)
def test_windows_count_each_spin_edge_and_plaquette_once(graph, width):
    regions = plan_clusters(graph, width).own
    assert max(regions.style.offsets) <= width
    spins, edges = np.zeros(graph.n_spins), np.zeros(graph.n_edges)
    for weight, own_spins, own_edges in members(graph, regions):
        np.add.at(spins, own_spins, weight)
        np.add.at(edges, own_edges, weight)
    close(spins, 1)
    close(edges, 1)
    close(times_counted(graph, regions, short_loops(graph)), 1)


def test_windows_close_round_a_short_period():
    graph = square((5, 12), periodic=True)
    ring = find_edges(graph, 12 * np.arange(5), 12 * np.roll(np.arange(5), 1))
    assert times_counted(graph, plan_clusters(graph, 5).own, [ring]) == [1]


@pytest.mark.parametrize(
    "graph",
    [jl.graphs.honeycomb(5), jl.graphs.random_regular(40, 4, seed=0), jl.graphs.complete(11)],
)
def test_unions_count_no_loop_twice(graph):
    regions = plan_clusters(graph, 5).own
    assert find_lattice(graph) is None
    assert max(regions.style.offsets) <= 5
    hexagons = np.array([[1, 2, 3, 12, 11, 10], [13, 14, 15, 24, 23, 22]])
    loops = short_loops(graph) or [find_edges(graph, x, np.roll(x, 1)) for x in hexagons]
    counts = collections.Counter(times_counted(graph, regions, loops))
    assert counts[1] > 0
    assert set(counts) <= ({0, 1} if graph.n_edges > 2 * graph.n_spins else {1})


@pytest.mark.parametrize(
    ("graph", "periodic"),
    [
        (square((4, 6), periodic=(False, True)), (False, True)),
        (jl.graphs.triangular(5, periodic=True), (True, True)),
        (cubic((3, 4, 5), periodic=(True, False, True)), (True, False, True)),
    ],
)
def test_periodic_axes_are_found(graph, periodic):
    assert find_lattice(graph).periodic == periodic


def test_a_lattice_with_a_long_edge_is_none():
    assert find_lattice(jl.Graph(36, [*square(6).edges, (7, 21)])) is None


@pytest.mark.parametrize("offsets", [(1,), (2, 4), (1, 2, 3, 4, 5, 6, 7)])
def test_a_band_equals_enumeration(offsets):
    rng, n_spins = np.random.default_rng(0), 10
    pairs = [(i, k) for i, k in itertools.product(range(n_spins), range(len(offsets)))]
    pairs = np.array([(i, k, i + offsets[k]) for i, k in pairs if i + offsets[k] < n_spins])
    B, K = rng.normal(size=(n_spins, 2)), np.zeros((n_spins, len(offsets), 2))
    K[pairs[:, 0], pairs[:, 1]] = rng.normal(size=(len(pairs), 1)) * [1, 1000]
    B[3] = 1e4
    model = jl.Ising(jl.Graph(n_spins, pairs[:, ::2]), K[pairs[:, 0], pairs[:, 1], 0], B[:, 0])
    mild, extreme = jax.jit(band_log_z, static_argnums=0)(offsets, B, K)
    close(mild, enumerate_model(model).log_z, 1e-13)
    assert np.isnan(extreme)
