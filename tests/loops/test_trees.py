import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree, shortest_path

import jaxloop as jl
from tests.support import close, enumerate_model, random_model

TORUS = jl.graphs.square((3, 4), periodic=True)


def matrix(graph, values):
    return scipy.sparse.csr_array((values, graph.edges.T), (graph.n_spins,) * 2)


def test_the_tree_equals_scipys_under_vmap():
    graph = jl.graphs.erdos_renyi(300, 2.5)
    models = random_model(graph, batch=(4,))
    for J, mask in zip(np.abs(models.J), jax.vmap(jl.loops.spanning_tree)(models), strict=True):
        close((2 - J)[mask].sum(), minimum_spanning_tree(matrix(graph, 2 - J)).sum())


def test_ties_go_to_the_lower_edge():
    assert jl.loops.spanning_tree(jl.graphs.complete(4)).tolist() == [True] * 3 + [False] * 3


def test_named_trees():
    snake = TORUS.edges[np.asarray(jl.loops.spanning_tree(TORUS, "chain"))]
    assert np.bincount(snake.ravel()).max() == 2
    first, second = (np.asarray(jl.loops.spanning_tree(TORUS, "random", seed=k)) for k in (0, 1))
    assert (first != second).any()
    assert first.sum() == 11
    assert connected_components(matrix(TORUS, first) > 0, directed=False)[0] == 1


def test_a_random_tree_is_summed_exactly():
    """Belief propagation is an independent way to the same sum."""
    rng = np.random.default_rng(0)
    parents = [rng.integers(max(0, k - 6), k) for k in range(1, 400)]
    model = random_model(jl.Graph(400, np.stack([parents, np.arange(1, 400)], axis=1)))
    ours, theirs = (jl.solve(model, 1.5, method) for method in ("tree", "lbp"))
    close(ours.log_z, theirs.log_z)
    close(ours.magnetization, theirs.magnetization)


def test_geometry_equals_shortest_paths():
    graph = jl.Graph(60, [*jl.graphs.square(7).edges.tolist(), (50, 51), (51, 52), (52, 50)])
    model = random_model(graph)
    tree = np.asarray(jl.loops.spanning_tree(model))
    apart, ends = shortest_path(matrix(graph, tree) > 0, directed=False), graph.edges[~tree]
    lengths = apart[ends[:, 0], ends[:, 1]].astype(int)
    assert np.array_equal(jl.loops.lengths(model), lengths)
    close(jl.loops.length_distribution(model), np.bincount(lengths) / len(lengths))
    between = np.nan_to_num(apart[ends][:, :, ends].min(axis=(1, 3)), posinf=-1).astype(int)
    assert np.array_equal(jl.loops.distances(model), between)
    pairs = between[np.triu_indices(len(ends), 1)]
    close(
        jl.loops.distance_distribution(model), np.bincount(pairs[pairs >= 0]) / (pairs >= 0).sum()
    )


@pytest.mark.parametrize("spins", [[], [4], [0, 7, 5], list(range(9))], ids=len)
def test_tree_averages(spins):
    model = random_model(TORUS)
    tree = np.asarray(jl.loops.spanning_tree(model))
    exact = enumerate_model(jl.Ising(TORUS, model.J * tree, model.h), 1.3)
    chosen, states = exact.states[:, spins], (-1) ** np.arange(len(spins))
    close(jl.loops.tree_average(model, spins, 1.3), exact.probabilities @ chosen.prod(axis=1))
    probability = jl.loops.tree_probability(model, dict(zip(spins, states, strict=True)), 1.3)
    close(probability, exact.probabilities @ (chosen == states).all(axis=1))


def test_tree_averages_with_clamps():
    model = random_model(jl.graphs.chain(5)).clamp({2: -1})
    exact = enumerate_model(model)
    close(
        jl.loops.tree_average(model, [0, 2, 4]),
        exact.probabilities @ exact.states[:, ::2].prod(axis=1),
    )
