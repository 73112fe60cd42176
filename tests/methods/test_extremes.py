import numpy as np
import pytest

import jaxloop as jl
from jaxloop.methods import METHODS
from tests.support import assert_same, close, enumerate_model, random_model, slow, tolerate_flags

# Mean field is not exact on a chain, Monte Carlo only within its noise, and "planar" has no fields.
ON_CHAINS = [
    pytest.param(name, marks=[slow] * (name not in ("exact", "il", "lbp")))
    for name in METHODS
    if name not in ("mf", "mc", "planar")
]


@pytest.mark.parametrize("method", ON_CHAINS)
def test_huge_fields_and_couplings(method, bits):
    chain = jl.graphs.chain(3)
    solution = jl.solve(jl.Ising(chain, 0.5, [1e8, 0, 0]), 1.0, method)
    close(solution.magnetization, np.tanh(0.5) ** np.arange(3), 1e-5)
    solution = jl.solve(jl.Ising(chain, [800, -800], [0.3, 0, 0.1]), 1.0, method)
    close(solution.log_z, 1600 + np.log(2 * np.cosh(0.2)), 1e-7)
    close(solution.correlation, [1, -1], 1e-5)


@slow
@pytest.mark.parametrize("method", ON_CHAINS)
def test_a_long_chain_is_exact(method, bits):
    model = random_model(jl.graphs.chain(1000))
    vector, log_z, spins = np.exp(float(model.h[0]) * np.array([1, -1])), 0, np.array([1, -1])
    for J, h in zip(model.J.tolist(), model.h[1:].tolist(), strict=True):
        vector = vector @ np.exp(J * np.outer(spins, spins) + h * spins)
        log_z, vector = log_z + np.log(vector.sum()), vector / vector.sum()
    solution = jl.solve(model, 1.0, method)
    close(solution.log_z, log_z, 1e-12 if bits == 64 else 1e-6)
    close(solution.magnetization[-1], vector @ spins, 1e-8 if bits == 64 else 1e-4)


@slow
@pytest.mark.parametrize(
    "cls",
    [
        jl.LoopyBP,
        jl.GeneralizedBP,
        *(
            pytest.param(c, marks=slow)
            for c in (jl.CorrelatedLoops, jl.TreeEP, jl.IndependentSites)
        ),
    ],
)
def test_two_sweeps_are_not_convergence(cls, bits):
    with pytest.warns(jl.JaxloopWarning, match="1 of 1 instances did not converge"):
        solution = jl.solve(random_model(jl.graphs.square(5, True)), 1.0, cls(max_iter=2))
    assert not solution.converged
    assert solution.iterations == 2


@pytest.mark.parametrize("graph", [jl.graphs.complete(100), jl.graphs.cubic(8, True)], ids=repr)
@slow
def test_cl_at_high_degree(graph):
    """At weak coupling and zero field, ln Z is N ln 2 + sum ln cosh K up to terms in K^3."""
    model, beta = random_model(graph, field=0), 0.01
    solution = jl.solve(model, beta, "cl")
    assert solution.converged
    expected = graph.n_spins * np.log(2) + np.log(np.cosh(beta * model.J)).sum()
    assert abs(solution.log_z - expected) < 5e-4


def test_lbp_mixes_weak_and_strong_instances(bits):
    hub = jl.Graph(12, [(0, k) for k in range(1, 12)])
    model, betas = random_model(hub), [0.5, 4.0, 30.0]
    solution = jl.solve(model, betas, "lbp")
    for k, beta in enumerate(betas):
        assert_same(solution, enumerate_model(model, beta), 1e-8 if bits == 64 else 2e-4, k)


@tolerate_flags
def test_moments_outside_the_range_are_flagged_not_clipped():
    solution = jl.solve(random_model(jl.graphs.square(6), batch=(8,)), 3.0, "il")
    largest = np.abs(np.concatenate([solution.magnetization, solution.correlation], -1)).max(-1)
    assert (largest > 1.01).any()
    assert np.array_equal(solution.physical, largest <= 1 + 1e-9)


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", ["lbp", "tree"])
def test_a_cold_specific_heat_keeps_its_digits(name):
    """On so long a chain, BiCGSTAB's own remainder also drifts from the true one."""
    betas = np.linspace(4, 12, 17)
    heat = jl.specific_heat(jl.Ising(jl.graphs.chain(1000), 1.0), betas, name)
    close(heat / (999 * (betas / np.cosh(betas)) ** 2), 1, 1e-4)
