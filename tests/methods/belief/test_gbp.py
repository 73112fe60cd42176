"""GBP where it is hard: ordered magnets, cold strips, and glasses without a Kikuchi fixed point."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    model_of,
    random_model,
    reference,
    rms,
    slow,
    tolerate_flags,
)

# Symmetric fixed points below the critical temperature may be flagged as unstable.
pytestmark = tolerate_flags

STANDARD = {case["name"]: case for case in reference("standard_models")}
CUBE, TORUS = jl.graphs.cubic(6, periodic=True), jl.graphs.square(8, periodic=True)
STRIP = jl.graphs.square((2, 4))


def solve(model, beta, **options):
    solution = jl.solve(model, beta, jl.GeneralizedBP(**options))
    assert np.all(solution.converged & solution.physical)
    return solution


def ferromagnets(graph, fields):
    """One for each field, in a random gauge, and the signs that undo that."""
    flips = np.random.default_rng(0).choice([-1, 1], graph.n_spins)
    J = np.tile(flips[graph.edges].prod(axis=1), (len(fields), 1))
    return jl.Ising(graph, J, np.outer(fields, flips)), flips


def glasses(graph, count, field=0.0):
    model = random_model(graph, batch=(count,), field=field)
    return jl.Ising(graph, np.sign(model.J), model.h)


def yang(beta):
    """The spontaneous magnetization of the square lattice."""
    return (1 - np.sinh(2 * beta) ** -4.0) ** (1 / 8)


def test_the_cubic_ferromagnet_follows_its_field():
    case = STANDARD["cubic torus, ferromagnet in a field"]
    solution = solve(model_of(case), 0.3)
    close(solution.magnetization, np.mean(case["magnetization"][1]), 5e-3)
    close(solution.log_z, case["log_z"][1], 5e-4)


@slow
def test_the_square_ferromagnet_has_yangs_magnetization():
    fields, betas = np.array([1e-9, -1e-4, 0.1, 0]), np.array([0.6, 1, 4])
    model, flips = ferromagnets(TORUS, fields)
    m = solve(model, betas).magnetization * flips
    close(m[0].T, np.tile(yang(betas), (TORUS.n_spins, 1)), 5e-4)
    close(m[1], -m[0], 1e-4)
    close(m[2, 0], 0.98, 1e-3)
    # Above beta = ln(3) / 2, there is no symmetric fixed point.
    close(abs(m[3].mean(axis=-1)), yang(betas), 5e-4)


@slow
def test_zero_field_keeps_a_symmetric_fixed_point():
    solution = solve(ferromagnets(TORUS, np.zeros(4))[0], np.array([0.3, 0.45, 0.53]))
    close(solution.magnetization, 0)


@slow
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(
    ("lattice", "size"), [(jl.graphs.square, 12), (jl.graphs.triangular, 9), (jl.graphs.cubic, 5)]
)
def test_cold_ferromagnets_follow_their_field(lattice, size, periodic, bits):
    """Against the first term of the series at low temperature: flips of single spins."""
    graph = lattice(size, periodic)
    fields, betas = np.array([1e-6, -0.01, 0.1, -2]), np.array([1.0, 2.0, 5.0])
    model, flips = ferromagnets(graph, fields)
    m = solve(model, betas).magnetization * flips * np.sign(fields)[:, None, None]
    local = np.bincount(graph.edges.ravel()) + abs(fields)[:, None, None]
    close(m.mean(axis=-1), np.tanh(betas[:, None] * local).mean(axis=-1), 2e-3)


@slow
def test_the_cubic_glass_is_near_the_truth():
    case = STANDARD["cubic torus, +-J glass"]
    for k, error in enumerate([0.005, 0.06]):
        solution = solve(model_of(case), case["beta"][k])
        close(solution.magnetization, 0)
        close(solution.log_z, case["log_z"][k], 2e-3)
        assert rms(solution.correlation, case["correlation"][k]) < error


def test_a_glass_without_a_kikuchi_fixed_point_is_still_near_the_truth():
    case = STANDARD["cubic torus, +-J glass"]
    beta, near = 0.55, 1
    solution = solve(model_of(case), beta)
    close(solution.magnetization, 0)
    # ln Z is convex in beta, so it lies above its tangent and below its chord.
    tangent = case["log_z"][near] - case["energy"][near] * (beta - case["beta"][near])
    assert tangent - 1 < solution.log_z < np.interp(beta, case["beta"], case["log_z"])
    assert rms(solution.correlation, case["correlation"][near]) < 0.08


@slow
def test_other_cubic_glasses_beat_bethe():
    model = glasses(jl.graphs.cubic(5, periodic=True), 6)
    solution, truth = solve(model, 0.5), jl.solve(model, 0.5, jl.MonteCarlo(target=5e-3))
    close(solution.magnetization, 0)
    close(solution.log_z, truth.log_z, 1e-2)
    bethe = rms(np.tanh(0.5 * model.J), truth.correlation)
    assert (rms(solution.correlation, truth.correlation) < 0.6 * bethe).all()


@slow
@pytest.mark.parametrize(
    "graph",
    [
        STRIP,
        pytest.param(jl.graphs.square((2, 6)), marks=slow),
        pytest.param(jl.graphs.triangular((2, 5)), marks=slow),
        # Three plaquettes and a triangle on one edge, and a tail.
        pytest.param(
            jl.Graph(
                10,
                [(0, 1), (0, 8), (1, 8), (8, 9)]
                + [edge for k in (2, 4, 6) for edge in [(0, k), (k, k + 1), (k + 1, 1)]],
            ),
            marks=slow,
        ),
    ],
    ids=repr,
)
def test_cold_strips_are_exact(graph, bits):
    drawn, betas = random_model(graph, batch=(30,), field=0.1), [5.0, 10.0, 30.0]
    J = np.concatenate([drawn.J[:10], np.sign(drawn.J[10:20]), np.ones_like(drawn.J[20:])])
    model = jl.Ising(graph, J, drawn.h)
    solution = solve(model, betas)
    for sample, k in np.ndindex(30, 3):
        truth = enumerate_model(model[sample], betas[k])
        assert_same(solution, truth, 1e-8 if bits == 64 else 2e-4, (sample, k))


@slow
def test_second_derivatives_on_a_cold_strip():
    model = random_model(STRIP, field=0.1)
    close(jl.susceptibility(model, 10.0, "gbp"), enumerate_model(model, 10.0).susceptibility, 1e-7)


@slow
@pytest.mark.parametrize(
    ("model", "beta"),
    [
        (jl.Ising(CUBE, 1.0, 0.1), 0.3),
        (jl.Ising(TORUS, 1.0, 0.1), 0.6),
        (model_of(STANDARD["cubic torus, +-J glass"]), 0.55),
    ],
    ids=["cube", "torus", "glass"],
)
def test_second_derivatives_match_differences(model, beta):
    step, direction = 1e-5, np.cos(np.arange(model.graph.n_spins))
    up, down = (solve(model, beta + x, tol=1e-12).energy for x in (step, -step))
    close(jl.specific_heat(model, beta, "gbp"), -(beta**2) * (up - down) / (2 * step), 1e-5)
    up, down = (
        solve(jl.Ising(model.graph, model.J, model.h + x * direction), beta, tol=1e-12)
        for x in (step, -step)
    )
    slope = (up.magnetization - down.magnetization) / (2 * step * beta)
    close(jl.susceptibility(model, beta, "gbp") @ direction, slope, 1e-5)


@slow
def test_restarts_are_the_same_in_a_batch_a_loop_and_vmap():
    graph, betas = jl.graphs.cubic(5, periodic=True), np.linspace(0.2, 0.7, 6)
    J = np.concatenate([glasses(graph, 5).J, np.ones((1, graph.n_edges))])
    model = jl.Ising(graph, J)
    whole = solve(model, betas)
    for sample, k in [(0, 0), (1, 3), (4, 5), (5, 1)]:
        alone = solve(model[sample], betas[k])
        assert_same(whole, alone, 1e-8, (sample, k))
        assert whole.iterations[sample, k] == alone.iterations
    mapped = jax.jit(jax.vmap(lambda beta: jl.log_z(model[1], beta, "gbp")))(betas)
    close(mapped, whole.log_z[1])


@slow
def test_warm_starts():
    model = jl.Ising(CUBE, 1.0, 0.1)
    cold = solve(model, 0.3)
    assert solve(model, 0.3, init=cold).iterations == 5
    assert_same(solve(model, 0.3, init=solve(model, 0.1)), cold, 1e-8)


@slow
def test_zero_tolerance_runs_every_sweep_through_restarts():
    model = model_of(STANDARD["cubic torus, +-J glass"])
    solution = solve(model, 0.55, tol=0, max_iter=602)
    assert solution.iterations == 602
    assert_same(solution, solve(model, 0.55), 1e-7)


@slow
def test_minima_are_stable():
    for model, beta in [
        (jl.Ising(CUBE, 1.0, 0.1), 0.3),
        (model_of(STANDARD["cubic torus, +-J glass"]), 0.3),
    ]:
        assert jl.solve(model, beta, "gbp", stability=True).stable


@slow
def test_a_failed_run_is_flagged_and_finite():
    model = random_model(jl.graphs.complete(12), batch=(8,))
    solution = jl.solve(model, 10.0, jl.GeneralizedBP(damping=0, max_iter=1000))
    assert not solution.converged.all()
    assert np.isfinite(solution.log_z).all()
    assert np.isfinite(solution.magnetization).all()
