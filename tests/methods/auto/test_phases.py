"""Models whose stable phase is not the one that cooling finds."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from experiments.competing_phases import Blocks, Unit, draw_model, errors_off, solve_blocks
from jaxloop.methods.kernel import direct_estimate
from jaxloop.methods.mps.boundary_mps import BoundaryContraction
from jaxloop.methods.sampling.criteria import hold_to_hotter
from jaxloop.sampling import jumps
from jaxloop.sampling.mean_field import mean_field_bound
from tests.methods.auto.hard_cases import hidden_phase
from tests.support import close, enumerate_model, optimized, random_model, slow, slow_in_ci


def test_the_answers_for_blocks_are_exact():
    blocks = Blocks()
    core = blocks.add(Unit((0.3, -0.5), ((0, 1, 0.8),)), 3, 0.4)
    pairs = blocks.add(Unit((0.1, 0.1), ((0, 1, -0.6),), n_outer=2), 3, 0.2)
    blocks.couple(core, pairs, -0.15)
    blocks.couple(blocks.detach(core), blocks.add(Unit((0.7,)), 2, -0.3), 0.5)
    model, truth = solve_blocks(blocks, 0.9)
    exact = enumerate_model(model, 0.9)
    for name, value in truth._asdict().items():
        close(value, getattr(exact, name))


def test_mean_field_bounds_ln_z_and_meets_it_in_a_frozen_phase():
    model = random_model(jl.graphs.complete(8))
    B, K = (np.outer([0.3, 1, 3, 0], x) for x in (model.h, model.J))
    B[-1], K[-1] = -0.5, 4
    bound = jax.jit(mean_field_bound)(model.graph.edges, B, K, np.ones_like(B))
    exact = [enumerate_model(jl.Ising(model.graph, *x)).log_z for x in zip(K, B, strict=True)]
    assert (bound < np.array(exact) + 1e-4).all()
    close(bound[-1], exact[-1], 1e-5)


@slow
@pytest.mark.parametrize("kernel", [BoundaryContraction, jl.LoopClusters])
def test_a_truncated_ln_z_below_the_bound_is_flagged(kernel, monkeypatch):
    model = jl.Ising(jl.graphs.square(8), 1.0, 2.0)
    method = jl.BoundaryMPS(bond_dim=4) if kernel is BoundaryContraction else kernel(width=4)
    assert jl.solve(model, 0.1, method).converged
    whole = kernel.estimate

    def lossy(*arguments):
        estimate = whole(*arguments)
        return estimate._replace(log_z=estimate.log_z - 2)

    monkeypatch.setattr(kernel, "estimate", lossy)
    jax.clear_caches()
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        assert jl.solve(model, 0.1, method).physical
    jax.clear_caches()


@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(lambda x: jl.solve(x, 6.0), id="default", marks=slow),
        pytest.param(lambda x: jax.jit(jl.solve)(x, 6.0), id="jit", marks=slow),
        pytest.param(lambda x: jl.solve(x, 6.0, "mc"), id="mc", marks=optimized),
    ],
)
def test_the_hidden_phase(solve):
    solution = solve(hidden_phase())
    assert solution.converged
    assert abs(solution.log_z - 1378.8) < 4 * solution.log_z_error < 0.5
    assert solution.magnetization[0] < -0.999


@slow
def test_without_jumps_the_hidden_phase_is_flagged(monkeypatch):
    monkeypatch.setattr(jumps.Jump, "apply", lambda self, lanes, stream, state: state)
    jax.clear_caches()
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        jl.solve(hidden_phase(), 6.0, "mc")
    jax.clear_caches()


@slow_in_ci
def test_jumps_weigh_phases_of_different_entropy():
    """The loose spins are free in one phase, and pinned in the other. The two nearly tie."""
    blocks = Blocks()
    core = blocks.add(Unit((20 * np.log(np.cosh(4)) / (4 * 28) - 0.004,)), 28, 4 / 28)
    blocks.couple(core, blocks.add(Unit((-1.0,)), 20), 1 / 28)
    model, truth = solve_blocks(blocks, 2.0)
    assert abs(truth.magnetization[0]) < 0.8
    solution = jl.solve(model, 2.0)
    assert solution.converged
    assert errors_off(solution, truth) < 4


def core_beside_small_magnets(beta):
    """The core points down only from about beta = 2 to 3. The magnets are not coupled to it."""
    leaves = [(1.2, -1.2)] * 4 + [(0.35, 0.35)] * 6
    bonds = tuple((0, 1 + k, J) for k, (J, _) in enumerate(leaves))
    blocks = Blocks()
    blocks.add(Unit((2.88, *(h for _, h in leaves)), bonds), 26, 0.8)
    clique = tuple((i, j, 1.0) for i in range(5) for j in range(i))
    blocks.add(Unit((0.2,) * 5, clique), 20)
    return solve_blocks(blocks, beta)


@slow
def test_a_phase_that_is_stable_only_between_two_temperatures():
    model, truth = core_beside_small_magnets(3.0)
    assert truth.magnetization[0] < -0.9
    solution = jl.solve(model, [3.0, 8.0])
    assert solution.converged.all()
    assert errors_off(jax.tree.map(lambda x: x[0], solution), truth) < 5


def test_chains_out_of_equilibrium_flag_all_colder_instances():
    estimate = direct_estimate(np.zeros((2, 4)))
    estimate = estimate._replace(converged=np.array([[1, 1, 0, 1], [1, 1, 1, 1]], bool))
    held = hold_to_hotter(estimate, np.array([1.0, 0.2, 0.5, 0.7]))
    assert held.converged.tolist() == [[False, True, False, False], [True] * 4]


@slow
@pytest.mark.parametrize("seed", [*range(8), 1005, 2054])
def test_random_models_with_competing_phases(seed):
    """The energy of 1005 has many equal terms, and 2054 has a rare phase that no chain visits."""
    model, beta, truth = draw_model(seed)
    solution = jl.solve(model, beta)
    assert solution.converged
    assert errors_off(solution, truth) < 5
