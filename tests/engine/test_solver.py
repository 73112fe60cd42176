import pickle

import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    output_of,
    python,
    random_model,
    slow_in_ci,
)

GRAPH = jl.graphs.square((2, 3))
MODEL = jl.Ising(GRAPH, random_model(GRAPH).J, random_model(GRAPH).h, offset=2.5)


@pytest.mark.parametrize("model", [MODEL, MODEL.clamp({1: -1, 4: 1})], ids=["free", "clamped"])
def test_thermodynamics_and_responses(model):
    betas = [0.0, 0.9]
    solution = jl.solve(model, betas)
    matrix, heat = jl.susceptibility(model, betas), jl.specific_heat(model, betas)
    for k, beta in enumerate(betas):
        exact = enumerate_model(model, beta)
        assert_same(solution, exact, index=k)
        close(solution.energy[k], exact.energy)
        close(solution.entropy[k], exact.entropy)
        close(matrix[k], exact.susceptibility)
        close(heat[k], exact.specific_heat)
    close(solution.free_energy[1], -exact.log_z / 0.9)


def test_shapes_are_the_batch_then_beta():
    model = jl.Ising(GRAPH, np.ones((4, 1, 7)), np.zeros((3, 6)))
    solution = jax.eval_shape(lambda: jl.solve(model, np.ones((2, 5)), "cl"))
    assert solution.log_z.shape == solution.converged.shape == (4, 3, 2, 5)
    assert solution.correlation.shape == (4, 3, 2, 5, 7)


def test_the_gradient_of_a_model_is_a_model():
    gradient, exact = jax.grad(jl.log_z)(MODEL, 0.5), enumerate_model(MODEL, 0.5)
    close(gradient.J, 0.5 * exact.correlation)
    close(gradient.h, 0.5 * exact.magnetization)
    close(gradient.offset, -0.5)


@slow_in_ci
def test_a_padded_stack_equals_its_members(compilations):
    def forests(seed):
        rng = np.random.default_rng(seed)
        chains = [jl.Graph(n, rng.permutation(n)[jl.graphs.chain(n).edges]) for n in (3, 8, 5)]
        return [random_model(graph, seed) for graph in chains]

    for method in ("lbp", "il"):
        jl.solve(jl.stack(forests(0)), 1.0, method)
        before, models = len(compilations), forests(1)
        solution = jax.device_get(jl.solve(jl.stack(models), 1.0, method))
        assert len(compilations) == before
        for k, model in enumerate(models):
            exact, n = enumerate_model(model), model.graph.n_spins
            close(solution.log_z[k], exact.log_z)
            close(solution.magnetization[k], np.pad(exact.magnetization, (0, 8 - n)))


@pytest.mark.parametrize(
    ("method", "side"),
    [("cl", 3), ("gbp", 3), ("tree_ep", 3), ("exact", 3), ("mps", 3), ("mps", 12), ("auto", 24)],
)
def test_float32_stays_float32_under_strict_promotion(method, side, float32):
    model = jl.Ising(jl.graphs.square(side), 1.0)
    with jax.numpy_dtype_promotion("strict"):
        solution = jax.eval_shape(lambda: jl.solve(model, 1.0, method))
    assert solution.magnetization.dtype == solution.log_z.dtype == np.float32


def test_models_pickle_and_print():
    assert pickle.loads(pickle.dumps(MODEL)).graph == GRAPH
    assert repr(MODEL) == "Ising(6 spins, 7 edges)"
    assert (
        repr(jl.solve(MODEL, [0.0, 0.9]))
        == "Solution(Exact(), shape=(2,), converged=2/2, physical=2/2)"
    )


def test_importing_changes_no_setting_and_needs_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxloop; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "print(sorted({'matplotlib', 'pandas', 'xarray', 'networkx', 'dimod'} & set(sys.modules)))"
    )
    assert output_of(python("-c", script)).strip() == "[]"
