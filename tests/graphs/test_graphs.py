import numpy as np
import pytest

import jaxloop as jl
from jaxloop.graphs.cycles import short_cycles
from jaxloop.graphs.layout import open_grid


def degrees(graph):
    return np.bincount(graph.edges.ravel(), minlength=graph.n_spins)


@pytest.mark.parametrize(
    ("graph", "n_spins", "n_edges"),
    [
        (jl.graphs.chain(1), 1, 0),
        (jl.graphs.chain(2, periodic=True), 2, 1),
        (jl.graphs.chain(5, periodic=True), 5, 5),
        (jl.graphs.square((3, 4)), 12, 17),
        (jl.graphs.square((2, 3), periodic=True), 6, 9),
        (jl.graphs.square((3, 4), periodic=(True, False)), 12, 21),
        (jl.graphs.cubic((2, 3, 4)), 24, 46),
        (jl.graphs.triangular(3), 9, 16),
        (jl.graphs.complete(6), 6, 15),
    ],
    ids=repr,
)
def test_sizes(graph, n_spins, n_edges):
    assert (graph.n_spins, graph.n_edges) == (n_spins, n_edges)


@pytest.mark.parametrize(
    ("name", "degree", "triangles", "plaquettes"),
    [("square", 4, 0, 1), ("cubic", 6, 0, 3), ("triangular", 6, 2, 0), ("honeycomb", 3, 0, 0)],
)
def test_periodic_lattices(name, degree, triangles, plaquettes):
    graph = getattr(jl.graphs, name)(5, periodic=True)
    assert (degrees(graph) == degree).all()
    assert [x.shape[1] / graph.n_spins for x in short_cycles(graph)] == [triangles, plaquettes]


@pytest.mark.parametrize(("n_spins", "degree"), [(50, 3), (30, 7), (10, 8), (4, 0)])
def test_random_regular(n_spins, degree):
    graph = jl.graphs.random_regular(n_spins, degree, seed=1)
    assert (degrees(graph) == degree).all()
    assert graph == jl.graphs.random_regular(n_spins, degree, seed=1)


def test_erdos_renyi_has_poisson_degrees():
    found = degrees(jl.graphs.erdos_renyi(20_000, 3.0))
    np.testing.assert_allclose([found.mean(), found.var()], 3, atol=0.12)


def test_a_lattice_is_recognised_in_any_numbering():
    names = np.random.default_rng(0).permutation(20)
    places = open_grid(jl.Graph(20, names[jl.graphs.square((4, 5)).edges]))
    assert sorted(places.shape) == [4, 5]
    assert set(places[[0, 0, -1, -1], [0, -1, 0, -1]]) == set(names[[0, 4, 15, 19]])
    assert open_grid(jl.graphs.square(4, periodic=True)) is None


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (jl.graphs.square, (4, 6)),
        (jl.graphs.triangular, (5, 3)),
        (jl.graphs.honeycomb, (3, 4)),
        (jl.graphs.cubic, (3, 4, 5)),
    ],
)
def test_a_twist_reverses_the_bonds_that_an_open_axis_lacks(build, shape):
    whole = build(shape, periodic=True)
    is_kept = np.arange(whole.n_edges) % 7 != 3
    for graph in (whole, jl.Graph(whole.n_spins, whole.edges[is_kept][::-1, ::-1])):
        model = jl.Ising(graph, 1.0, 0.5)
        for axis in range(len(shape)):
            cut = {frozenset(x) for x in build(shape, np.arange(len(shape)) != axis).edges.tolist()}
            expected = [1 if frozenset(x) in cut else -1 for x in graph.edges.tolist()]
            assert model.twist(axis).J.tolist() == expected
            assert (model.twist(axis).twist(axis - len(shape)).J == 1).all()
            assert (model.twist(axis).h == 0.5).all()


@pytest.mark.parametrize(
    ("graph", "axis", "message"),
    [
        (jl.graphs.square(4, (False, True)), 0, "nothing to twist"),
        (jl.graphs.square(4, True), 2, "axis must be at most 1"),
        (jl.graphs.random_regular(30, 3), 0, "needs a lattice"),
    ],
)
def test_what_cannot_be_twisted(graph, axis, message):
    with pytest.raises(jl.InputError, match=message):
        jl.Ising(graph, 1.0).twist(axis)


def test_a_second_side_is_not_taken_for_periodic():
    with pytest.raises(jl.InputError, match="one tuple"):
        jl.graphs.square(8, 12)
    assert jl.graphs.square(8, 1) == jl.graphs.square(8, periodic=True)
