"""Cold lattices, and the derivatives that come from differences."""

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxloop as jl
from jaxloop.methods.mps.grid import lay_out_grid, on_lattice, upright_places
from jaxloop.methods.mps.mirror import mirror_violation
from jaxloop.numerics.threads import with_one_blas_thread
from tests.support import close, enumerate_model, random_model, slow, slow_in_ci, tolerate_flags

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


@slow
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


def rim_against_the_core(side):
    """All four boundaries start along the rim's field. The core's is stronger, and wins."""
    row, column = np.divmod(np.arange(side**2), side)
    depth = np.min([row, column, side - 1 - row, side - 1 - column], axis=0)
    h = np.select([depth == 0, depth >= 5], [0.3, -0.51])
    return jl.Ising(jl.graphs.square(side), -1.0, h * (-1) ** (row + column))


@slow
def test_a_phase_that_every_boundary_loses(bits):
    model, beta = rim_against_the_core(17), 1.5 if bits == 32 else 3.0
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        lost = jl.solve(model, beta, "mps")
    exact = jl.log_z(model, beta, "exact")
    assert lost.log_z < exact - 10
    close(jl.solve(model, beta).log_z, exact, 1e-6)


def test_moments_without_their_mirror_image_fall_short():
    """A strong field pins one corner, so only the rest of the lattice can turn."""
    graph, h = jl.graphs.square((3, 4)), np.append(30.0, np.full(11, -0.7))
    grid, model = lay_out_grid(graph, upright_places(graph)), jl.Ising(graph, 3.0, h)
    exact, lattice = enumerate_model(model), on_lattice(grid, model.h, model.J)
    assert (
        mirror_violation(lattice, on_lattice(grid, exact.magnetization, exact.correlation), 0.0)
        == 0
    )
    all_up = on_lattice(grid, np.ones(12), np.ones(17))
    close(mirror_violation(lattice, all_up, 0.0), 0.99 * np.arctanh(0.99) + 11 * 0.7 - 2 * 3.0)


@slow
@tolerate_flags
def test_a_noisy_specific_heat_is_right_or_flagged(float32):
    graph = jl.graphs.square(12)
    models = jl.Ising(graph, np.sign(random_model(graph, batch=(4,)).J))
    ours, exact = (jl.specific_heat(models, [1.0, 1.75, 2.0, 2.5], x) for x in ("mps", "exact"))
    assert np.isfinite(ours[:, 0]).all()
    assert not (abs(ours - exact) > 0.05 * exact + 0.2).any()


def domain_wall(shape, axis):
    """A ferromagnet whose rim is clamped up on one half, and down on the other."""
    places = np.indices(shape).reshape(2, -1)
    is_rim = (places % (np.array(shape)[:, None] - 1) == 0).any(axis=0)
    side = np.where(places[axis] < shape[axis] // 2, 1, -1)
    return jl.Ising(jl.graphs.square(shape), 1.0, clamped=is_rim * side)


@slow
@pytest.mark.parametrize("method", ["auto", "mps"])
def test_a_domain_wall_is_contracted_in_either_direction(method):
    across, along = (jl.solve(domain_wall((24, 24), axis), 1.0, method) for axis in (0, 1))
    assert across.method.name == along.method.name == "mps"
    close(across.log_z, along.log_z, 1e-7)
    close(across.magnetization.reshape(24, 24), along.magnetization.reshape(24, 24).T, 1e-3)


@slow
@pytest.mark.parametrize("axis", [0, 1])
def test_a_domain_wall_on_a_rectangle(axis):
    model = domain_wall((18, 16), axis)
    close(jl.log_z(model, 1.0, "mps"), jl.log_z(model, 1.0, "exact"), 1e-6)


@slow
def test_a_cold_glass_is_contracted_in_either_precision(bits):
    graph, rng = jl.graphs.square(64), np.random.default_rng(0)
    model = jl.Ising(graph, rng.normal(size=graph.n_edges), rng.normal(size=graph.n_spins))
    solution = jl.solve(model, 1 / 0.3)
    assert solution.method.name == "mps"
    assert abs(solution.log_z - 21976.23) < solution.log_z_error + 0.01 < 0.5


def test_blas_has_one_thread_during_a_contraction_and_its_own_afterwards():
    def counts(_):
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts(None)
        assert with_one_blas_thread(counts)(None) <= {1}
        assert counts(None) == before


@slow_in_ci
@pytest.mark.usefixtures("float32")
def test_a_batch_of_large_lattices_with_xlas_libraries():
    """They take over sums of 4,096 entries or more, and crash on some arrays of rank 7."""
    models = jl.Ising(jl.graphs.square(32), np.outer([0.2, -0.2], np.ones(1984)))
    first, second = jl.solve(models, 1.0, jl.BoundaryMPS(bond_dim=4)).correlation
    close(first, -second, 1e-4)
    assert np.tanh(0.2) < first.min() < first.max() < 0.22


@slow_in_ci
@pytest.mark.usefixtures("float32")
def test_one_long_strip_with_xlas_libraries():
    """They miscompile some sums over broadcast arrays, which a batch of one can produce."""
    model = random_model(jl.graphs.square((500, 7)))
    solution = jl.solve(model, 0.5, jl.BoundaryMPS(bond_dim=4))
    close(solution.correlation, jl.solve(model, 0.5, "exact").correlation, 1e-3)
