import itertools

import numpy as np
import pytest

import jaxloop as jl
from jaxloop.graphs import chain, cubic, honeycomb, square, triangular
from tests.support import close, enumerate_model


def nearest_distances(graph, pairs):
    steps = graph.positions[pairs[:, 0]] - graph.positions[pairs[:, 1]]
    cells = itertools.product(range(-3, 4), repeat=len(graph.periods))
    return np.min([np.linalg.norm(steps + np.dot(x, graph.periods), axis=1) for x in cells], axis=0)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("make", [chain, square, cubic, triangular, honeycomb])
def test_the_bonds_of_a_lattice_are_its_pairs_at_distance_one(make, periodic):
    graph = make(4, periodic)
    pairs = jl.graphs.complete(graph.n_spins).edges
    distances = nearest_distances(graph, pairs)
    assert {*map(frozenset, pairs[distances < 1.01].tolist())} == {
        *map(frozenset, graph.edges.tolist())
    }
    close(distances.min(), 1)
    assert graph == jl.Graph(graph.n_spins, graph.edges)


def test_other_graphs_have_positions_only_if_given():
    assert jl.graphs.complete(3).positions is None
    placed = jl.Graph(2, [[0, 1]], positions=[0, 2.5], periods=4)
    assert placed.positions.tolist() == [[0], [2.5]]
    assert placed != jl.Graph(2, [[0, 1]], positions=[0, 1.5], periods=4)


@pytest.mark.parametrize(
    "options",
    [
        {"positions": [0, 1]},
        {"positions": [0, 1, np.nan]},
        {"positions": "abc"},
        {"periods": 3},
        {"positions": [0, 1, 2], "periods": -1},
        {"positions": np.eye(3), "periods": [[1, 0, 0], [2, 0, 0]]},
    ],
)
def test_bad_positions_are_refused(options):
    with pytest.raises(jl.InputError, match=r"positions|periods"):
        jl.Graph(3, [[0, 1]], **options)


@pytest.mark.parametrize("sites", [chain(7, True), square((2, 3)), triangular((3, 7), True)])
def test_couplings_decay_as_a_power_of_the_shortest_distance(sites):
    ensemble = jl.ensembles.power_law(sites, 1.5, J=2.0)
    close(ensemble.draw(1).J[0], 2 * nearest_distances(sites, ensemble.graph.edges) ** -1.5)


def test_a_power_law_needs_distinct_positions():
    for sites in (jl.graphs.complete(3), jl.Graph(2, [], positions=[1, 1])):
        with pytest.raises(jl.InputError, match=r"positions|one place"):
            jl.ensembles.power_law(sites, 1)


SHUFFLED = np.array([3, 0, 5, 1, 4, 2])


@pytest.mark.parametrize(
    ("sites", "spacing"),
    [(chain(6, True), 1), (chain(6), 1), (jl.Graph(6, [], positions=SHUFFLED / 2, periods=3), 0.5)],
)
def test_long_range_couplings_have_a_correlation_length(sites, spacing):
    ensemble = jl.ensembles.power_law(sites, 1.0)
    result = jl.disorder_average(ensemble, 0.9, 40, "exact", overlaps=True)
    x, models = sites.positions[:, 0], ensemble.draw(40)
    squares = np.mean(
        [enumerate_model(models[k], 0.9).susceptibility ** 2 for k in range(40)], axis=0
    )
    k = 2 * np.pi / (6 * spacing)
    ratio = squares.sum() / (squares * np.cos(k * (x - x[:, None]))).sum()
    assert result.side == 6 * spacing
    close(result.mean["correlation_length"], spacing * np.sqrt(ratio - 1) / (2 * np.sin(np.pi / 6)))


def test_a_file_keeps_positions_and_vacancies(tmp_path):
    graph = jl.Graph(3, [[0, 1], [1, 2]], positions=[0, 1, 2.5], periods=4)
    for model in (jl.Ising(graph, 1.0, vacant=[0, 0, 1]), jl.Ising(triangular(3, True), 1.0)):
        jl.write(model, tmp_path / "model.npz")
        again = jl.read(tmp_path / "model.npz")
        assert again.graph == model.graph
        close(again.graph.positions, model.graph.positions)
        close(again.graph.periods, model.graph.periods)
        assert np.array_equal(again.vacant, model.vacant)
