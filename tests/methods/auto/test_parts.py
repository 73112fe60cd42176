"""Leaves and chains are summed out, and components are solved one by one."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.graphs.reduction import reduction_of
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.exact.reduced import ExactParts
from jaxloop.methods.route import Route
from tests.support import assert_same, close, enumerate_model, random_model, rms, slow, slow_in_ci


def side_by_side(*graphs):
    firsts = np.cumsum([0, *(graph.n_spins for graph in graphs)])
    return jl.Graph(
        firsts[-1], np.concatenate([g.edges + k for g, k in zip(graphs, firsts, strict=False)])
    )


def decorated(graph, n_leaves, n_chains, seed=0):
    """Hang trees on a graph, and add chains of two spins between the ends of some edges."""
    rng, edges, size = np.random.default_rng(seed), graph.edges.tolist(), graph.n_spins
    for i, j in graph.edges[rng.integers(graph.n_edges, size=n_chains)].tolist():
        edges, size = [*edges, [i, size], [size, size + 1], [size + 1, j]], size + 2
    edges += [[int(rng.integers(leaf)), leaf] for leaf in range(size, size + n_leaves)]
    return jl.Graph(size + n_leaves, edges)


SMALL = decorated(side_by_side(jl.graphs.complete(4), jl.graphs.complete(4)), 3, 2)


@pytest.mark.parametrize(
    ("graph", "parts"),
    [
        (decorated(jl.graphs.complete(30), 500, 200), [(30, 1)]),
        (decorated(jl.graphs.square(20), 100, 0), [(400, 1)]),
        (side_by_side(*[jl.graphs.complete(12)] * 5, jl.graphs.chain(9)), [(12, 5)]),
        (side_by_side(*map(jl.graphs.complete, (4, 5, 6, 20))), [(20, 1), (15, 1)]),
        (jl.Graph(502, [(a, b) for a in (0, 1) for b in range(2, 502)]), []),
    ],
    ids=["trees and chains", "a lattice keeps its corners", "copies", "narrow ones", "nothing"],
)
def test_what_remains(graph, parts):
    assert [x.spins.shape[::-1] for x in reduction_of(graph).parts] == parts


def test_elimination_by_parts_is_exact():
    model = random_model(SMALL).clamp({1: -1, 14: 1})
    method = Rerouted(jl.Exact(), lambda _: Route(jl.Exact(), ExactParts()))
    truth = enumerate_model(model, 0.8)
    assert_same(jl.solve(model, [0, 0.8], method), truth, index=1)
    close(jl.specific_heat(model, 0.8, method), truth.specific_heat)


@pytest.fixture
def solves_parts(monkeypatch):
    """A graph that enumeration can check has each of its parts solved by a call of its own."""
    monkeypatch.setattr("jaxloop.methods.auto.default.gains_by_parts", lambda x: x.graph == SMALL)


def test_the_parts_solutions_are_completed(solves_parts):
    model = random_model(SMALL).clamp({1: -1, 14: 1})
    model = jl.Ising(SMALL, model.J, model.h, 0.4, clamped=model.clamped)
    solution, truth = jl.solve(model, [0, 0.8]), enumerate_model(model, 0.8)
    assert_same(solution, truth, index=1)
    close([solution.energy[1], solution.entropy[1]], [truth.energy, truth.entropy])
    close(jl.log_z(model, 0.8), truth.log_z)


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_derivatives_pass_through_the_parts(solves_parts, transform):
    models = random_model(SMALL, batch=(2,))
    for function in (
        lambda J, method: (
            jl.solve(jl.Ising(SMALL, J, models.h), 0.7, method).magnetization ** 2
        ).sum(),
        lambda J, method: jax.grad(
            lambda x: jl.log_z(jl.Ising(SMALL, J, models.h), x, method).sum()
        )(0.7),
    ):
        ours = transform(jax.grad(lambda J, function=function: function(J, "auto")))(models.J)
        close(ours, jax.grad(function)(models.J, "exact"))


@slow
def test_a_long_decoration_leaves_the_answer_exact():
    """Free chains and leaves in zero field change only the core's couplings, and ln Z."""
    core, length = jl.graphs.complete(22), 40
    paths = core.n_spins + np.arange(core.n_edges * length).reshape(-1, length)
    paths = np.c_[core.edges[:, 0], paths, core.edges[:, 1]]
    graph = jl.Graph(paths.max() + 1, np.c_[paths[:, :-1].ravel(), paths[:, 1:].ravel()])
    K = np.arctanh(np.tanh(1.8) ** (length + 1))
    per_chain = length * np.log(2) + (length + 1) * np.log(np.cosh(1.8)) - np.log(np.cosh(K))
    solution = jl.solve(jl.Ising(graph, 1.0), 1.8)
    assert solution.method == jl.Exact()
    close(solution.log_z, jl.log_z(jl.Ising(core, K), 1.0, "exact") + core.n_edges * per_chain)


@slow_in_ci
def test_errors_reach_the_spins_around_a_sampled_core(always_samples):
    core = jl.graphs.complete(14)
    model = random_model(decorated(core, 60, 20), field=0.5)
    solution, exact = jl.solve(model, 0.6), jl.solve(model, 0.6, "exact")
    assert solution.method.name == "mc"
    assert abs(solution.log_z - exact.log_z) < 4 * solution.log_z_error < 0.1
    assert abs(solution.energy - exact.energy) < 4 * solution.energy_error < 1
    gaps = (solution.magnetization - exact.magnetization) / solution.magnetization_error
    assert 0.2 < rms(gaps[core.n_spins :], 0) < 2
