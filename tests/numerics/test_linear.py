"""The linear solver behind every implicit derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.numerics.linear import solve_linear
from tests.support import close


@pytest.mark.parametrize("burst", [1, 9])
def test_stable_slow_unstable_and_singular_lanes(burst, bits):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(30, 30))
    noise /= np.abs(np.linalg.eigvals(noise)).max()
    slow_mode = np.full((30, 30), 0.99 / 30)
    jacobians = [0.5 * noise, slow_mode, 2 * np.eye(30) + 0.5 * noise, 0 * noise, np.eye(30), noise]
    matrices = np.eye(30) - np.array(jacobians)
    target = rng.normal(size=(30, 6))
    target[1:, 2], target[:, 5] = 0, 0

    def operator(x):
        return jnp.einsum("wij,jw->iw", jnp.asarray(matrices), x)

    x = np.asarray(jax.jit(lambda b: solve_linear(operator, b, 0.5, 200, burst))(target))
    for lane in range(4):
        expected = np.linalg.solve(matrices[lane], target[:, lane])
        close(x[:, lane], expected, 1e-7 if bits == 64 else 2e-3)
    assert np.isnan(x[:, 4]).all()
    assert (x[:, 5] == 0).all()


@pytest.mark.parametrize("coupling", [1.0, -1.0])
def test_an_unstable_paramagnet_is_solved_in_float32(coupling, float32):
    edges = np.asarray(jl.graphs.square(4, periodic=True).edges)
    source, sink = np.concatenate([edges, edges[:, ::-1]]).T
    feeds = (source[:, None] == sink) & (sink[:, None] != source)
    matrices = np.eye(64) - np.tanh(coupling * np.linspace(0.4, 1.6, 64))[:, None, None] * feeds
    target = np.repeat((source == 0)[:, None], 64, 1).astype(float)

    def operator(x):
        return jnp.einsum("wij,jw->iw", jnp.asarray(matrices), x)

    x = np.asarray(jax.jit(lambda b: solve_linear(operator, b, 0.5, 1000))(target))
    solved = ~np.isnan(x).all(0)
    assert solved.sum() > 60
    close(x.T[solved], np.linalg.solve(matrices, target.T[..., None])[solved, :, 0], 2e-3)


def test_a_solution_that_overflows_is_nan(float32):
    # The first row has no solution, and the second grows without touching it.
    matrix = jnp.array([[0.0, 0.0], [1.0, 1e-25]])
    x = solve_linear(lambda x: matrix @ x, jnp.ones((2, 1)), 0.5, 10)
    assert np.isnan(x).all()
