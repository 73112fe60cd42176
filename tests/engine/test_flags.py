"""What is impossible is not physical, and an unstable start is reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from tests.support import close, random_model, slow, tolerate_flags

TORUS = jl.graphs.square(6, periodic=True)


def test_a_negative_entropy():
    with pytest.warns(jl.JaxloopWarning, match="entropy is negative"):
        solution = jl.solve(jl.Ising(jl.graphs.complete(24), -1.0), 1.0, "lbp")
    close(solution.log_z, 24 * np.log(2) + 276 * np.log(np.cosh(1)))
    assert solution.converged
    assert solution.entropy < 0
    assert not solution.physical


@tolerate_flags
def test_less_weight_than_one_state():
    solution = jl.solve(jl.Ising(TORUS, 1.0), [0.3, 0.5], "lbp")
    assert (solution.entropy > 0).all()
    assert solution.log_z[1] < 0.5 * TORUS.n_edges
    assert solution.physical.tolist() == [True, False]


@pytest.mark.parametrize("shift", [-3.0, 30.0])
@pytest.mark.parametrize("function", [jl.solve, jl.log_z])
def test_a_users_ln_z_outside_the_bounds(function, shift):
    class Shifted(jl.Method):
        name = "shifted"

        def log_z(self, graph, B, K):
            return jnp.log(2 * jnp.cosh(B)).sum() + shift

    with pytest.warns(jl.JaxloopWarning, match="out of bounds"):
        function(jl.Ising(jl.graphs.chain(8), 1.0, 0.1), 1.0, Shifted())


@pytest.mark.parametrize("beta", [0.0, 30.0, 1e4])
def test_rounding_is_no_violation(beta, bits):
    solution = jl.solve(jl.Ising(jl.graphs.square(3), 1.0, 0.3), beta, "exact")
    assert solution.physical


BESIDE_A_CHAIN = jl.Graph(38, [*TORUS.edges.tolist(), (36, 37)])
TRAPS = {
    "zero field": jl.Ising(TORUS, 1.0),
    "a field below the tolerance": jl.Ising(TORUS, 1.0, 1e-13 * random_model(TORUS).h),
    "an antiferromagnet in a uniform field": jl.Ising(TORUS, -1.0, 0.01),
    "an anisotropic one": jl.Ising(
        TORUS, np.where(np.ptp(TORUS.edges, axis=1) < 6, -1, -0.9), 0.01
    ),
    "one part without fields": jl.Ising(BESIDE_A_CHAIN, 1.0, np.arange(38) // 36),
}


@pytest.mark.parametrize("model", TRAPS.values(), ids=TRAPS)
def test_an_unstable_start_warns(model):
    with pytest.warns(jl.JaxloopWarning, match="1 of 2 .* unstable fixed point.*init=") as caught:
        solution = jl.solve(model, [0.3, 0.4], jl.LoopyBP(tol=1e-6))
    assert len(caught) == 1
    assert solution.converged.all()
    assert solution.leading_eigenvalue is None


UNSTABLE_AT = {"gbp": 0.5, "tree_ep": 0.4, "is": 2.0, "mfl": 0.7}


@pytest.mark.parametrize(
    ("method", "beta"), [("mf", 0.7), *(pytest.param(*x, marks=slow) for x in UNSTABLE_AT.items())]
)
def test_other_methods_warn_too(method, beta):
    with pytest.warns(jl.JaxloopWarning, match="1 of 2 instances stopped on an unstable"):
        jl.solve(TRAPS["zero field"], [0.1, beta], method)


def test_gradients_and_averages_warn_too():
    with pytest.warns(jl.JaxloopWarning, match="unstable fixed point"):
        jax.grad(jl.log_z, 1)(TRAPS["zero field"], 0.4, "lbp")
    with pytest.warns(jl.JaxloopWarning, match="unstable fixed point"):
        assert jl.disorder_average(jl.Ensemble(TORUS, 1.0), 0.4, 2, "lbp").unstable == 1


def test_the_remedy_works():
    solution = jl.solve(TRAPS["zero field"], [0.3, 0.4], jl.LoopyBP(init="ordered", tol=1e-6))
    assert solution.magnetization[1].min() > 0.5


def test_a_cold_ring_is_not_unstable(bits):
    solution = jl.solve(jl.Ising(jl.graphs.chain(12, periodic=True), 1.0), 30.0, "lbp")
    close(solution.correlation, 1, 1e-6)
