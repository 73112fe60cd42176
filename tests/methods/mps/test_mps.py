"""Cold lattices, and the derivatives that come from differences."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import close, random_model, slow, tolerate_flags

WIDE = jl.graphs.square(10)


@slow
@tolerate_flags
@pytest.mark.parametrize("method", ["mps", jl.BoundaryMPS(bond_dim=4)], ids=str)
def test_a_cold_wide_lattice_is_right_or_flagged(method, bits):
    models = random_model(WIDE, batch=(12,))
    models, betas = jl.Ising(WIDE, np.sign(models.J), models.h), [1.0, 3.0, 5.0, 8.0, 12.0, 30.0]
    solution, exact = jl.solve(models, betas, method), jl.solve(models, betas, "exact")
    passed = np.asarray(solution.converged & solution.physical)
    assert passed[:, 0].mean() > 0.5
    assert abs(solution.log_z - exact.log_z)[passed].max() < 0.02
    assert abs(solution.magnetization - exact.magnetization)[passed].max() < 0.02


@pytest.mark.parametrize(("side", "expected"), [(12, 118.01), pytest.param(24, 514.0, marks=slow)])
def test_the_susceptibility_of_an_ordered_ferromagnet(side, expected, float32):
    ensemble = jl.Ensemble(jl.graphs.square(side), 1.0)
    result = jl.disorder_average(ensemble, 0.6, 1, "mps", susceptibility=True)
    close(result.mean["susceptibility"] / expected, 1, 2e-3)


@slow
@pytest.mark.parametrize(
    "method", [jl.BoundaryMPS(bond_dim=8), jl.MonteCarlo(sweeps=20_000)], ids=str
)
@pytest.mark.parametrize("by", [0, 1], ids=["J", "h"])
def test_moments_are_differentiated_by_one_part_of_the_model(method, by):
    model = random_model(jl.graphs.square(8))

    def total(J, h, method):
        return jl.solve(jl.Ising(model.graph, J, h), 0.5, method).magnetization[:4].sum()

    ours, exact = (jax.grad(total, by)(model.J, model.h, x) for x in (method, "exact"))
    close(ours, exact, 1e-7 if method.name == "mps" else 0.02)


@slow
def test_third_derivatives():
    model = random_model(jl.graphs.square(8))
    methods = (jl.BoundaryMPS(bond_dim=8), "exact")
    close(*(jax.grad(jl.specific_heat, 1)(model, 0.5, x) for x in methods), 1e-4)
