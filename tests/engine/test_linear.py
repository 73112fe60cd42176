"""The linear solver behind every implicit derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
