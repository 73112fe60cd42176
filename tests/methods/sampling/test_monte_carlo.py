import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import close, enumerate_model, model_of, random_model, reference, rms, slow

GRAPH = jl.graphs.triangular(3)
QUICK = jl.MonteCarlo(sweeps=300, burn_in=100)
FIELDS = ["log_z", "energy", "magnetization", "correlation"]


def scores(model, beta, method):
    sampled, exact = jl.solve(model, beta, method), jl.solve(model, beta, "exact")
    return {
        name: np.ravel(
            (getattr(sampled, name) - getattr(exact, name)) / getattr(sampled, f"{name}_error")
        )
        for name in FIELDS
    }


def test_error_bars_are_honest():
    for name, z in scores(random_model(GRAPH, batch=(40,)), 1.2, QUICK).items():
        assert np.mean(abs(z) < 2) > 0.85, name
        assert 0.6 < z.std() < 1.4, name


@slow
def test_defaults_on_the_libdai_lattices():
    inside = []
    for case in reference("libdai_10x10"):
        exact = case["methods"]["exact"]["magnetization"]
        for seed in range(4):
            solution = jl.solve(model_of(case), case["beta"], jl.MonteCarlo(seed=seed))
            assert rms(solution.magnetization, exact) < 0.02
            inside.append(
                abs(solution.magnetization - np.array(exact)) < 2 * solution.magnetization_error
            )
    assert 0.92 < np.mean(inside) < 0.98


def test_second_derivatives_are_sampled_covariances():
    model = random_model(GRAPH)
    exact = enumerate_model(model, 0.7)
    close(jl.susceptibility(model, 0.7, QUICK), exact.susceptibility, 0.05)
    curvature = jax.grad(jax.grad(lambda beta: jl.log_z(model, beta, QUICK)))(0.7)
    close(0.7**2 * curvature, exact.specific_heat, 0.05)


def test_chains_that_have_not_mixed_are_flagged():
    frozen = jl.Ising(jl.graphs.square(8), 1.0, 0.01)
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        assert not jl.solve(frozen, 3.0, jl.MonteCarlo(sweeps=20, burn_in=0, rungs=2)).converged


def test_samples_follow_the_distribution():
    model = random_model(jl.graphs.complete(4)).clamp({2: -1})
    states, exact = np.asarray(jl.sample(model, 0.8, 20_000, seed=1)), enumerate_model(model, 0.8)
    assert states.shape == (20_000, 4)
    shares = (states[:, None] == exact.states).all(axis=-1).mean(axis=0)
    close(shares, exact.probabilities, 0.012)
    close(shares.sum(), 1)
