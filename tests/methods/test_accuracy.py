"""What each approximation promises beyond the conformance suite."""

import numpy as np
import pytest

import jaxloop as jl
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    random_model,
    rms,
    slow,
    tolerate_flags,
)

ONE_LOOP = jl.Graph(8, [(0, 1), (1, 2), (3, 2), (3, 4), (4, 0), (2, 5), (6, 5)])
LATTICES = random_model(jl.graphs.square(10), batch=(8,))


@pytest.mark.parametrize(
    "method", ["il", *(pytest.param(x, marks=slow) for x in ("cl", "tree_ep"))]
)
def test_exact_for_one_loop(method):
    model = random_model(ONE_LOOP)
    assert_same(jl.solve(model, 1.5, method), enumerate_model(model, 1.5), 1e-8)


def test_gbp_is_exact_on_a_strip_of_plaquettes_and_triangles():
    graph = jl.Graph(9, [*jl.graphs.square((2, 4)).edges.tolist(), (3, 8), (8, 7), (0, 5)])
    model = random_model(graph)
    assert_same(jl.solve(model, 1.5, "gbp"), enumerate_model(model, 1.5), 1e-8)


@slow
@tolerate_flags
def test_gbp_converges_at_low_temperature():
    assert jl.solve(random_model(LATTICES.graph, batch=(100,)), 2.0, "gbp").converged.sum() >= 95


@slow
@tolerate_flags
def test_pairs_of_loops_improve_cl():
    exact = jl.solve(LATTICES, 1.0, "exact").correlation
    plain, pairs = (
        rms(jl.solve(LATTICES, 1.0, jl.CorrelatedLoops(distance=d)).correlation, exact).mean()
        for d in (0, 2)
    )
    close(rms(jl.solve(LATTICES, 1.0, "cl").correlation, exact).mean(), plain)
    assert pairs <= 0.75 * plain


@slow
def test_pairs_make_cl_exact_for_two_distant_loops():
    graph = jl.Graph(7, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (0, 2), (4, 6)])
    model, tree = random_model(graph), np.arange(8) < 6
    exact = enumerate_model(model, 1.5)
    assert_same(jl.solve(model, 1.5, jl.CorrelatedLoops(distance=2, tree=tree)), exact, 1e-8)
    assert abs(jl.log_z(model, 1.5, jl.IndependentLoops(tree=tree)) - exact.log_z) > 1e-5


@slow
@pytest.mark.parametrize("cavity", [False, True])
def test_mfl_solves_its_own_equations(cavity):
    model, beta = random_model(jl.graphs.square((2, 3))), 0.8
    graph, J, h = model.graph, np.asarray(model.J), np.asarray(model.h)
    tree = np.asarray(jl.loops.spanning_tree(model))
    ends, added = graph.edges[~tree], np.zeros((2, 2))

    def on_tree(added):
        return enumerate_model(
            jl.Ising(graph, J * tree, h + np.bincount(ends.ravel(), added.ravel(), 6)), beta
        )

    for _ in range(60):
        for loop in range(2):
            others = added * (np.arange(2) != loop)[:, None] if cavity else added
            added[loop] = J[~tree][loop] / 2 * on_tree(others).magnetization[ends[loop, ::-1]]
    assert_same(jl.solve(model, beta, jl.MeanFieldLoops(cavity=cavity)), on_tree(added), 1e-8)


@slow
def test_paths_that_do_not_fit_are_flagged():
    method = jl.TreeEP(tree="chain", mean_length=1, max_iter=5)
    with pytest.warns(jl.JaxloopWarning, match="mean_length"):
        solution = jl.solve(LATTICES[0], 0.5, method)
    assert np.isnan(solution.log_z)
    assert not solution.physical


@slow
def test_mps_where_singular_values_are_degenerate():
    graph = jl.graphs.square(10)
    model = jl.stack(
        [jl.Ising(graph, 1.0), jl.Ising(graph, np.sign(LATTICES.J[0])), jl.Ising(graph, 0.0)]
    )
    betas = [0.2, 0.44, 1.0]
    assert_same(
        jl.solve(model, betas, jl.BoundaryMPS(bond_dim=8)), jl.solve(model, betas, "exact"), 1e-4
    )


@slow
def test_mps_reports_its_truncation():
    with pytest.warns(jl.JaxloopWarning, match="bond_dim"):
        solution = jl.solve(LATTICES[0], 2.0, jl.BoundaryMPS(bond_dim=1))
    assert solution.truncation_error > 1e-3
    with pytest.raises(jl.InputError, match="open square lattice"):
        jl.solve(jl.Ising(jl.graphs.square(4, periodic=True), 1.0), 1.0, "mps")


@slow
def test_mps_on_a_large_lattice_reaches_onsager_in_the_bulk():
    graph, betas = jl.graphs.square(64), 0.3 + np.array([1e-5, -1e-5])
    solution = jl.solve(jl.Ising(graph, 1.0), 0.3, jl.BoundaryMPS(bond_dim=8))
    above, below = -betas * jl.closed_forms.onsager_free_energy(betas)
    middle = np.flatnonzero(graph.edges[:, 0] == 32 * 64 + 32)
    close(solution.correlation[middle].sum(), (above - below) / 2e-5, 1e-7)


@slow
@pytest.mark.parametrize("max_iter", [1, pytest.param(2000, marks=slow)])
def test_bounds_hold_converged_or_not(max_iter):
    rng, graph = np.random.default_rng(0), jl.graphs.complete(7)
    present = rng.random((1000, 21)) < rng.random((1000, 1))
    scales = 10 ** rng.uniform(-1, 0.7, (2, 1000, 1))
    model = jl.Ising(
        graph,
        scales[0] * rng.normal(size=(1000, 21)) * present,
        scales[1] * rng.normal(size=(1000, 7)),
    )
    exact, (lower, upper, converged) = (
        jl.log_z(model, 1.0, "exact"),
        jl.bounds(model, max_iter=max_iter),
    )
    assert (lower <= exact + 1e-9).all()
    assert (exact <= upper + 1e-9).all()
    assert (converged.mean() > 0.5) == (max_iter > 1)
