"""The errors of float32 and of second derivatives cover the truth."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.methods.auto import rules
from tests.methods.auto.hard_cases import balanced_star, exact_in_float64, kinds_of_model
from tests.methods.auto.test_auto import curie_weiss
from tests.support import close, enumerate_model, optimized, random_model, slow, slow_in_ci

BETAS = np.float32([0.3, 0.9, 2.5, 8, 40])
VALUES = ("log_z", "energy", "entropy", "magnetization", "correlation")


@pytest.mark.parametrize(
    "star", [(3000, 0.3, 0.5), pytest.param((100_000, 0.1, 0.1), marks=optimized)], ids=str
)
def test_a_hub_keeps_its_digits_in_float32(star, float32):
    model, m = balanced_star(*star)
    solution = jl.solve(model)
    assert abs(solution.magnetization[0] - m) < min(solution.magnetization_error[0], 1e-3)
    assert abs(jl.solve(model, 1.0, "exact").magnetization[0] - m) < 5e-3


def test_clamped_neighbours_add_up_accurately(float32):
    graph, J = balanced_star(50_000, 0.1, 0.1)[0].graph, float(np.float32(0.1))
    h = np.r_[-5000 + 0.5, np.zeros(50_000)]
    solution = jl.solve(jl.Ising(graph, J, h, clamped=np.arange(50_001) > 0), 1.0, "lbp")
    close(solution.magnetization[0], np.tanh(h[0] + 50_000 * J), 1e-3)


@pytest.mark.parametrize(
    "shape", [(520, 2), pytest.param((40, 14), marks=slow), pytest.param((200, 18), marks=slow)]
)
def test_many_equal_terms_of_ln_z_add_up_accurately(shape, float32):
    model, betas = jl.Ising(jl.graphs.square(shape), 1.0, 0.25), np.float32([0.3, 4])
    solution, truth = jl.solve(model, betas), exact_in_float64(jl.log_z, model, betas)
    assert (abs(np.asarray(solution.log_z, float) - truth) < solution.log_z_error / 4).all()


@slow_in_ci
def test_the_energy_of_many_equal_terms_adds_up_accurately(float32):
    graph, betas = jl.graphs.complete(300), np.float32([1, 2, 3])
    model = jl.Ising(graph, np.full((2, graph.n_edges), 0.0137), 0.1)
    free = jl.solve(model, betas, "mf")
    m, c = (np.asarray(x, float) for x in (free.magnetization, free.correlation))
    J, h = float(model.J[0, 0]), float(model.h[0, 0])
    np.testing.assert_allclose(free.energy, -J * c.sum(-1) - h * m.sum(-1), rtol=4e-7)
    clamped = jl.solve(model.clamp(dict.fromkeys(range(300), 1)), betas, "mf")
    np.testing.assert_allclose(clamped.log_z[0], betas * (J * graph.n_edges + 300 * h), rtol=4e-7)


def assert_covered(solution, truth):
    for name in VALUES:
        gap = abs(np.asarray(getattr(solution, name), float) - getattr(truth, name))
        assert (gap <= getattr(solution, f"{name}_error") + 1e-12).all(), name


@slow
@pytest.mark.parametrize(
    "graph", [jl.graphs.chain(300), jl.graphs.square((6, 30)), jl.graphs.complete(16)], ids=repr
)
def test_float32_errors_cover_exact_routes(graph, float32):
    for _, model in kinds_of_model(graph, seed=1):
        assert_covered(jl.solve(model, BETAS), exact_in_float64(jl.solve, model, BETAS))
        for function in (jl.specific_heat, jl.susceptibility):
            value, error, _ = function(model, BETAS, with_error=True)
            assert (abs(value - exact_in_float64(function, model, BETAS)) <= error).all()


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["float64", "measured"])
def test_long_models_meet_the_target_in_float32(transform, float32):
    """The simple bound on rounding fails here, so the second route runs."""
    for _, model in kinds_of_model(jl.graphs.square((3, 10_000)), seed=1):
        solution = transform(jl.solve)(model, 1.5)
        assert solution.converged
        assert solution.log_z.dtype == np.float32
        assert_covered(solution, exact_in_float64(jl.solve, model, 1.5))


def test_the_entropy_has_an_error_where_rounding_swamps_it(float32):
    model = random_model(jl.graphs.square(3))
    solution = jl.solve(model, 1e6)
    assert abs(solution.entropy - enumerate_model(model, 1e6).entropy) <= solution.entropy_error


def test_only_methods_with_errors_state_them():
    model = random_model(jl.graphs.square(3))
    truth = enumerate_model(model, 0.7).specific_heat
    value, error, converged = jl.specific_heat(model, 0.7, with_error=True)
    assert converged
    assert abs(value - truth) < error < 1e-10
    assert jl.specific_heat(model, 0.7, "exact", with_error=True).error is None


@slow
def test_a_second_derivative_that_misses_the_target_is_flagged(float32):
    model = random_model(jl.graphs.square(3))
    flagged = jax.jit(lambda x: jl.specific_heat(x, 30.0, jl.Auto(target=2e-5), with_error=True))
    assert not flagged(model).converged


@slow
def test_errors_cover_the_second_derivatives_of_a_contraction(contracts_first, monkeypatch, bits):
    monkeypatch.setattr(rules, "_CONTRACTIONS", ((2**15, 4),))
    monkeypatch.setattr(rules, "_AS_GOOD_AS_EXACT", {"float32": 1, "float64": 1})
    for _, model in kinds_of_model(jl.graphs.square(8), seed=1):
        for function in (jl.specific_heat, jl.susceptibility):
            value, error, _ = function(model, BETAS[:2], with_error=True)
            assert (abs(value - exact_in_float64(function, model, BETAS[:2])) <= error).all()


@slow
@pytest.mark.parametrize(
    "method", [jl.LoopClusters(width=6), jl.IndependentLoops(width=4)], ids=repr
)
def test_errors_cover_the_second_derivatives_of_a_series(method):
    betas, n_converged = np.array([0.1, 0.3, 0.6]), 0
    for _, model in kinds_of_model(jl.graphs.square(5, periodic=True), seed=1):
        for function in (jl.specific_heat, jl.susceptibility):
            with warnings.catch_warnings(action="ignore", category=jl.JaxloopWarning):
                value, error, converged = function(model, betas, method, with_error=True)
            is_covered = abs(value - function(model, betas, "exact")) <= error
            assert (is_covered.reshape(len(betas), -1).mean(axis=1) >= 0.95)[converged].all()
            n_converged += converged.sum()
    assert n_converged >= 10


@slow
def test_sampled_second_derivatives_have_standard_errors():
    """Two errors cover 95% of 64 independent runs on each kind of model."""
    method, betas, within = jl.MonteCarlo(sweeps=2000), np.array([0.3, 0.9]), {}
    for _, model in kinds_of_model(jl.graphs.complete(10), seed=1):
        copies = jl.stack([model] * 64)
        for function in (jl.specific_heat, jl.susceptibility):
            value, error, _ = function(copies, betas, method, with_error=True)
            gap = abs(value - function(model, betas, "exact"))
            within.setdefault(function, []).append(np.mean(gap <= 2 * error))
    assert all(min(x) > 0.88 and 0.93 < np.mean(x) < 0.985 for x in within.values()), within


@slow
def test_a_mirror_image_too_rare_to_visit_adds_to_the_susceptibility():
    matrix = jl.susceptibility(jl.Ising(jl.graphs.complete(30), 1 / 30, 0.05), 4.0)
    exact = jax.grad(jax.grad(lambda h: curie_weiss(30, 4.0, h)))(jnp.array(0.05)) / 4.0**2
    close(exact, 0.058, 1e-3)
    close(matrix.sum(), exact, 0.012)
