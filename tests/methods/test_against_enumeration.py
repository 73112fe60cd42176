"""Wherever a method claims to be exact, or gives an error, an unflagged result is within it."""

import functools
import itertools

import numpy as np
import pytest

import jaxloop as jl
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.checks import OwnErrors
from jaxloop.methods.mps.boundary_mps import BoundaryContraction
from jaxloop.methods.route import Route
from tests.support import enumerate_model, optimized, rms, slow, slow_in_ci, tolerate_flags

pytestmark = tolerate_flags

GRAPHS = {
    "forest": jl.Graph(10, [(0, 1), (2, 1), (1, 3), (3, 4), (5, 4), (7, 6), (1, 9)]),
    "one loop": jl.Graph(7, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (2, 5), (5, 6)]),
    "strip": jl.graphs.square((2, 4)),
    "grid": jl.graphs.square((4, 3)),
    "torus": jl.graphs.square(3, periodic=True),
    "complete": jl.graphs.complete(10),
}
COUPLINGS = [
    lambda rng, n: np.ones(n),
    lambda rng, n: -np.ones(n),
    lambda rng, n: rng.choice([-1.0, 1.0], n),
    lambda rng, n: rng.normal(size=n),
    lambda rng, n: rng.choice([-1.0, 0.0, 1.0], n),
]
FIELDS = [
    lambda rng, n: np.zeros(n),
    lambda rng, n: np.full(n, 0.05),
    lambda rng, n: rng.uniform(-0.1, 0.1, n),
    lambda rng, n: rng.uniform(-3, 3, n),
]
BETAS = (0.2, 1.0, 2.5, 5.0, 12.0, 30.0)
VALUES = ("log_z", "energy", "magnetization", "correlation")


@functools.cache
def draw(graph_name, seed):
    """Every kind, free and clamped. Beta is part of J and h, which both precisions hold exactly."""
    graph, rng, rows = GRAPHS[graph_name], np.random.default_rng(seed), []
    for J, h, beta, share in itertools.product(COUPLINGS, FIELDS, BETAS, (0, 0.25)):
        clamped = rng.choice([-1, 1], graph.n_spins) * (rng.random(graph.n_spins) < share)
        rows.append((beta * J(rng, graph.n_edges), beta * h(rng, graph.n_spins), clamped))
    J, h, clamped = (np.array(x, np.float32) for x in zip(*rows, strict=True))
    exact = [
        enumerate_model(jl.Ising(graph, *x[:2], clamped=x[2]))
        for x in zip(J, h, clamped, strict=True)
    ]
    return J, h, clamped, {x: np.array([getattr(each, x) for each in exact]) for x in VALUES}


def solve(graph_name, method, seed=0):
    """The solution, its distances from the truth, and the instances that are not flagged."""
    J, h, clamped, truth = draw(graph_name, seed)
    solution = jl.solve(jl.Ising(GRAPHS[graph_name], J, h, clamped=clamped), 1.0, method)
    gaps = {name: np.abs(np.asarray(getattr(solution, name)) - truth[name]) for name in VALUES}
    return solution, gaps, np.asarray(solution.converged & solution.physical)


EXACT_ON = [
    pytest.param("grid", "mps", marks=optimized),
    pytest.param("strip", "gbp", marks=slow),
    ("forest", "lbp"),
    *(pytest.param(graph, "exact", marks=slow) for graph in GRAPHS),
    *(
        pytest.param("forest", name, marks=slow)
        for name in ("tree", "il", "is", "cl", "mfl", "gbp", "tree_ep", "trw")
    ),
    *(pytest.param("one loop", name, marks=slow) for name in ("il", "cl", "tree_ep")),
]


@pytest.mark.parametrize(("graph", "method"), EXACT_ON)
def test_what_is_called_exact_is(graph, method, bits):
    _, gaps, passed = solve(graph, method)
    for name in ("log_z", "magnetization", "correlation"):
        assert gaps[name][passed].max() < (1e-6 if bits == 64 else 2e-3), name
    assert passed.mean() >= (1 if method in ("exact", "mps", "tree") else 0.6)


@pytest.mark.parametrize(
    "graph",
    [
        "forest",
        "torus",
        pytest.param("complete", marks=optimized),
        *(pytest.param(name, marks=slow) for name in ("one loop", "strip", "grid")),
    ],
)
def test_the_default_is_within_its_errors(graph, bits):
    solution, gaps, passed = solve(graph, "auto")
    assert passed.all()
    for name in VALUES:
        errors = np.asarray(getattr(solution, f"{name}_error"))
        assert (gaps[name] <= errors + 1e-12).all(), name
    assert solution.magnetization_error.max() < (1e-10 if bits == 64 else 5e-3)


@slow_in_ci
def test_a_contraction_that_loses_a_state_is_flagged(bits):
    """`mps` sums so narrow a lattice exactly. This is what it runs on wider ones."""
    route = Route(jl.BoundaryMPS(), BoundaryContraction(bond_dim=16, check_dim=16, tol=1e-2))
    _, gaps, passed = solve("grid", Rerouted(jl.BoundaryMPS(), lambda _: route))
    for name in ("log_z", "magnetization", "correlation"):
        assert gaps[name][passed].max() < 0.02, name
    assert 0.5 < passed.mean() < 1


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_checked_contraction_is_within_its_errors(bits, seed):
    route = Route(jl.BoundaryMPS(), BoundaryContraction(4, 3, tol=None), OwnErrors(5e-3))
    method = Rerouted(jl.Auto(), lambda _: route)
    solution, gaps, passed = solve("grid", method, seed)
    assert passed.mean() > 0.5
    for name in VALUES:
        is_covered = gaps[name] <= np.asarray(getattr(solution, f"{name}_error")) + 1e-12
        assert is_covered[passed].all(), name


@slow
@pytest.mark.parametrize("graph", ["forest", "torus", "complete"])
def test_monte_carlo_is_within_its_errors(graph, bits):
    solution, gaps, passed = solve(graph, jl.MonteCarlo(target=5e-3, max_sweeps=32_000))
    assert passed.mean() > 0.9
    for name in VALUES:
        ratios = gaps[name] / np.maximum(getattr(solution, f"{name}_error"), 1e-5)
        assert ratios[passed].max() < 6, name
        assert (ratios[passed] < 2).mean() > 0.92, name
    assert rms(gaps["magnetization"], 0)[passed].max() < 0.015


@slow
@pytest.mark.parametrize("graph", ["torus", "complete"])
def test_the_bounds_hold(graph, bits):
    J, h, clamped, truth = draw(graph, 0)
    lower, upper, _ = jl.bounds(jl.Ising(GRAPHS[graph], J, h, clamped=clamped))
    slack = (1e-9 if bits == 64 else 1e-5) * (10 + np.abs(truth["log_z"]))
    assert (lower <= truth["log_z"] + slack).all()
    assert (upper >= truth["log_z"] - slack).all()
