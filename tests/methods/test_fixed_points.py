"""Starts, schedules and stability."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import assert_same, close, random_model, slow, tolerate_flags

FERROMAGNET = jl.Ising(jl.graphs.square(6, periodic=True), 1.0)


@tolerate_flags
def test_the_paramagnet_turns_unstable_at_tanh_beta_one_third():
    betas = np.arctanh([0.2, 0.33, 0.337, 0.5])
    solution = jl.solve(FERROMAGNET, betas, "lbp", stability=True)
    close(solution.magnetization, 0)
    close(solution.leading_eigenvalue, 3 * np.tanh(betas), 1e-4)
    assert solution.stable.tolist() == [True, True, False, False]


@slow
def test_an_ordered_start_finds_the_bethe_magnetization():
    u = 1.0
    for _ in range(500):
        u = np.arctanh(np.tanh(0.6) * np.tanh(3 * u))
    solution = jl.solve(FERROMAGNET, 0.6, jl.LoopyBP(init="ordered"), stability=True)
    close(solution.magnetization, np.tanh(4 * u))
    assert solution.stable
    random = jl.solve(FERROMAGNET, 0.6, jl.LoopyBP(init="random", seed=3))
    close(abs(random.magnetization), np.tanh(4 * u))


@slow
@tolerate_flags
def test_gbp_turns_unstable_at_the_kikuchi_temperature():
    """The plaquette approximation has T_c = 2.4257 (Kikuchi, 1951)."""
    solution = jl.solve(FERROMAGNET, 1 / np.array([2.46, 2.39]), "gbp", stability=True)
    assert solution.stable.tolist() == [True, False]


def test_a_warm_start_saves_sweeps():
    model = random_model(FERROMAGNET.graph)
    cold = jl.solve(model, 1.0, "lbp")
    warm = jl.solve(model, 1.0, jl.LoopyBP(init=cold))
    assert_same(warm, cold)
    assert warm.iterations < cold.iterations / 3
    with pytest.raises(jl.InputError, match="same method"):
        jl.GeneralizedBP(init=cold)
    with pytest.raises(jl.InputError, match="another graph"):
        jl.solve(random_model(jl.graphs.chain(3)), 1.0, jl.LoopyBP(init=cold))


@tolerate_flags
@pytest.mark.parametrize("sweeps", [7, 300])
def test_zero_tolerance_runs_every_sweep(sweeps):
    solution = jl.solve(random_model(FERROMAGNET.graph), 0.3, jl.LoopyBP(tol=0, max_iter=sweeps))
    assert solution.iterations == sweeps
    assert solution.converged == (sweeps == 300)


def test_the_residual_is_measured_before_damping():
    with pytest.warns(jl.JaxloopWarning):
        solution = jl.solve(
            random_model(FERROMAGNET.graph), 1.0, jl.LoopyBP(damping=0.999999, max_iter=1, tol=1e-3)
        )
    assert solution.residual > 0.1


@slow
@tolerate_flags
def test_slow_instances_do_not_change_the_others():
    """Enough lanes that the loop refills its window as they finish."""
    graph = jl.graphs.square(12, periodic=True)
    model, betas, method = (
        random_model(graph, batch=(24,), field=0.1),
        [0.2, 0.8, 4.0],
        jl.LoopyBP(max_iter=200),
    )
    whole = jl.solve(model, betas, method)
    assert 0 < whole.converged.mean() < 1
    for sample, k in [(0, 0), (7, 1), (23, 1), (11, 2)]:
        alone = jl.solve(model[sample], betas[k], method)
        assert_same(whole, alone, 1e-6, (sample, k))
        assert whole.iterations[sample, k] == alone.iterations


@tolerate_flags
def test_second_derivatives_at_an_unstable_point():
    """The Bethe susceptibility of the paramagnet, (1 + t) / (1 - 3 t), is negative there."""
    t = np.array([0.2, 0.42])
    matrix = jl.susceptibility(FERROMAGNET, np.arctanh(t), "lbp")
    close(matrix.sum(axis=-1).T, np.tile((1 + t) / (1 - 3 * t), (36, 1)), 1e-6)


@slow
def test_the_memory_of_a_gradient_does_not_grow_with_the_sweeps():
    model = random_model(FERROMAGNET.graph)

    def memory(sweeps):
        def overlap(model):
            return (
                jl.solve(model, 1.0, jl.LoopyBP(tol=0, max_iter=sweeps)).magnetization ** 2
            ).sum()

        return (
            jax.jit(jax.grad(overlap)).lower(model).compile().memory_analysis().temp_size_in_bytes
        )

    assert 0 < memory(10_000) <= 1.05 * memory(100)


@slow
def test_a_warm_start_keeps_samples_and_temperatures_apart():
    graph = jl.graphs.square(4, periodic=True)
    models = jl.Ising(graph, 1.0, np.array([[0.05], [-0.05]]) * np.ones(16))
    both = jl.solve(models, [0.7, 0.8], "lbp")
    warmed = jl.solve(models, [0.7, 0.8], jl.LoopyBP(init=jl.solve(models, 0.75, "lbp")))
    close(warmed.magnetization, both.magnetization, 1e-8)
    close(warmed.magnetization[0, 0], 0.991, 1e-3)
    twins, one = models[[0, 0]], jl.solve(models[0], [0.7, 0.8], "lbp")
    assert (jl.solve(twins, [0.7, 0.8], jl.LoopyBP(init=one)).iterations == 10).all()
