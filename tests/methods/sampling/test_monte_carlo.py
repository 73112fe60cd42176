import itertools

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.request import checked_request
from jaxloop.sampling.clusters import Houdayer, SwendsenWang
from tests.support import (
    close,
    enumerate_model,
    model_of,
    optimized,
    random_model,
    reference,
    rms,
    slow,
    tolerate_flags,
)

GRAPH = jl.graphs.triangular(3)
QUICK = jl.MonteCarlo(sweeps=300, burn_in=100)
FIELDS = ["log_z", "energy", "magnetization", "correlation"]


def scores(model, beta, method):
    """(sampled - exact) / error, for all values that are not claimed to be exact."""
    sampled, exact = jax.device_get([jl.solve(model, beta, x) for x in (method, "exact")])
    found = {}
    for name in FIELDS:
        gap, error = (
            getattr(sampled, name) - getattr(exact, name),
            getattr(sampled, f"{name}_error"),
        )
        is_sampled = error > 1e-9  # at beta = 0 the energy's error is only its rounding
        close(gap[~is_sampled], 0, 1e-5)
        found[name] = gap[is_sampled] / error[is_sampled]
    return found


def assert_covered(found):
    for name, z in found.items():
        assert not len(z) or np.mean(abs(z) < 2) > 0.89, name
        assert not len(z) or 0.7 < np.sqrt(np.mean(z**2)) < 1.3, name


@slow
def test_error_bars_are_honest():
    for name, z in scores(random_model(GRAPH, batch=(40,)), 1.2, QUICK).items():
        assert np.mean(abs(z) < 2) > 0.85, name
        assert 0.6 < z.std() < 1.4, name


def plus_minus(graph, **options):
    """Several words, the last of them not full."""
    return jl.Ensemble(graph, jl.ensembles.PlusMinus(0.7, 0.8), **options).draw(200)


def design_for(model, beta=1.0, method=QUICK):
    return method.route(checked_request(model, beta)).kernel.design


KERNELS = [
    pytest.param(random_model(jl.graphs.complete(10), batch=(50,), field=4), "real", id="dense"),
    pytest.param(
        plus_minus(jl.graphs.square(3, True)), "packed regular", id="odd torus", marks=optimized
    ),
    pytest.param(plus_minus(jl.graphs.square(3), dilution=0.3), "packed", id="diluted", marks=slow),
    pytest.param(plus_minus(jl.graphs.chain(8, True)), "packed regular", id="ring", marks=slow),
    pytest.param(
        plus_minus(jl.graphs.honeycomb(2, True)), "packed regular", id="honey", marks=slow
    ),
    pytest.param(plus_minus(jl.graphs.square(4), h=0.1), "real", id="in a field", marks=slow),
    pytest.param(
        random_model(jl.Graph(30, [(0, k) for k in range(1, 30)]), batch=(50,)),
        "real",
        id="hub",
        marks=slow,
    ),
]


@pytest.mark.parametrize(("model", "kernel"), KERNELS)
def test_each_kernel_on_one_ladder_for_all_betas(model, kernel):
    assert design_for(model).kernel == kernel
    assert_covered(scores(model, [0.7, 0.0, 0.2, 0.45, 0.2], QUICK))


@slow
@pytest.mark.parametrize("J", [1.0, -1.0])
def test_coverage_over_seeds_on_uniform_lattices(J, bits):
    model = jl.Ising(jl.graphs.triangular(4, periodic=True), J, 0.02)
    runs = [scores(model, [0.15, 0.4], jl.MonteCarlo(seed=seed)) for seed in range(150)]
    for name in FIELDS:
        assert 0.91 < np.mean(abs(np.concatenate([run[name] for run in runs])) < 2) < 0.98, name


@slow
def test_seeds_and_lengths_are_data_and_equal_samples_get_their_own_noise(compilations):
    one = random_model(GRAPH)
    model = jl.Ising(GRAPH, np.tile(one.J, (40, 1)), one.h)
    first = jax.device_get(jl.solve(model, 1.2, QUICK))
    before = len(compilations)
    second = jax.device_get(jl.solve(model, 1.2, jl.MonteCarlo(seed=1, sweeps=250, burn_in=77)))
    assert len(compilations) == before
    assert (first.iterations[0], second.iterations[0]) == (400, 327)
    assert abs(np.corrcoef(first.energy, second.energy)[0, 1]) < 0.5
    assert 0.7 < first.energy.std() / first.energy_error.mean() < 1.4


@slow
def test_symmetry_weak_fields_and_huge_fields():
    fields = np.zeros((40, 9))
    fields[1], fields[2, 0] = 0.02, 1e8
    model = jl.Ising(GRAPH, 2.0, fields)
    solution = jax.device_get(jl.solve(model, 1.2, QUICK))
    assert not solution.magnetization[0].any()
    assert not solution.magnetization_error[0].any()
    close(solution.magnetization[1], np.tanh(1.2 * 0.18), 0.03)
    close(solution.magnetization[2], 1, 1e-3)
    gap = solution.log_z[2] - enumerate_model(model[2], 1.2).log_z
    assert abs(gap) < 4 * solution.log_z_error[2] < 0.2


@slow
def test_a_coupling_that_swamps_the_others_in_float32_is_flagged():
    J = np.ones((40, GRAPH.n_edges))
    J[0, 0] = 1e8
    with pytest.warns(jl.JaxloopWarning, match="1 of 40 instances did not converge"):
        assert not jl.solve(jl.Ising(GRAPH, J, 0.1), 1.2, QUICK).converged[0]


@slow
@tolerate_flags
@pytest.mark.parametrize(
    ("model", "betas", "burn_in"),
    [
        (jl.Ising(jl.graphs.chain(200, periodic=True), np.ones((6, 200))), [20.0, 30.0], 500),
        (random_model(jl.graphs.square(4, periodic=True), batch=(24,), field=0.3), [500, 1e3], 500),
        (jl.Ising(jl.graphs.square(8, periodic=True), np.ones((12, 128))), [5.0], 20),
        (jl.Ising(jl.graphs.square(4, periodic=True), np.ones((12, 32))), [5.0], 0),
    ],
    ids=["ring", "glass", "short burn-in", "no burn-in"],
)
def test_stray_states_on_cold_rungs_leave_ln_z_right_or_flagged(model, betas, burn_in):
    for beta in betas:
        solution = jl.solve(model, beta, jl.MonteCarlo(burn_in=burn_in))
        z = (solution.log_z - jl.log_z(model, beta, "exact")) / solution.log_z_error
        assert (abs(z) < 4.5)[solution.converged].all()


@slow
@tolerate_flags
@pytest.mark.parametrize("chains", [2, 4])
def test_errors_cover_with_few_chains(chains):
    found = scores(random_model(GRAPH, batch=(600,)), 1.0, jl.MonteCarlo(chains=chains))
    for name, z in found.items():
        # In so short a run, the floor for unseen states makes the errors a little generous.
        assert 0.92 < np.mean(abs(z) < 2) < 0.99, name


@slow
def test_a_target_is_met_or_flagged():
    models = jl.Ising(GRAPH, np.array([[0.01], [1.0]]) * random_model(GRAPH).J, 0.2)
    solution = jl.solve(models, 1.0, jl.MonteCarlo(target=4e-3, sweeps=100, burn_in=100))
    assert solution.iterations[0] == 200 < solution.iterations[1]
    for k, name in itertools.product(range(2), FIELDS[2:]):
        assert rms(getattr(solution, f"{name}_error")[k], 0) < 4e-3
        assert rms(getattr(solution, name)[k], getattr(enumerate_model(models[k]), name)) < 8e-3
    short = jl.MonteCarlo(target=1e-3, sweeps=100, burn_in=100, max_sweeps=700)
    with pytest.warns(jl.JaxloopWarning, match="1 of 2 .* target 0.001. Raise max_sweeps"):
        solution = jl.solve(models, 1.0, short)
    assert solution.iterations[1] == 800
    assert solution.converged.tolist() == [True, False]


@slow
def test_a_stack_of_graphs_is_one_program(compilations):
    def models(seed):
        sizes = [(10, 3), (8, 3), (6, 2)]
        return [random_model(jl.graphs.random_regular(*x, seed), seed) for x in sizes]

    jl.solve(jl.stack(models(0)), 0.8, QUICK)
    before = len(compilations)
    solution = jax.device_get(jl.solve(jl.stack(models(1)), 0.8, QUICK))
    assert len(compilations) == before
    for k, model in enumerate(models(1)):
        exact = enumerate_model(model, 0.8)
        assert abs(solution.log_z[k] - exact.log_z) < 4 * solution.log_z_error[k]
        m = np.pad(exact.magnetization, (0, 10 - model.graph.n_spins))
        assert (abs(solution.magnetization[k] - m) <= 4.5 * solution.magnetization_error[k]).all()


@slow
def test_the_moments_have_a_gradient_by_the_couplings_alone():
    model = random_model(GRAPH)

    def total(J, method):
        return jl.solve(jl.Ising(GRAPH, J, model.h), 0.7, method).magnetization[0]

    close(
        jax.grad(total)(model.J, jl.MonteCarlo(target=3e-3)),
        jax.grad(total)(model.J, "exact"),
        0.02,
    )


@slow
@pytest.mark.parametrize("case", reference("standard_models"), ids=lambda case: case["name"])
def test_the_target_on_the_standard_models(case):
    solution = jl.solve(model_of(case), case["beta"], jl.MonteCarlo(target=5e-3))
    for name in FIELDS[2:]:
        assert (rms(getattr(solution, f"{name}_error"), 0) <= 5e-3).all()
        assert (rms(getattr(solution, name), case[name]) < 1e-2).all()
    for name in FIELDS[:2]:
        error = np.hypot(getattr(solution, f"{name}_error"), np.array(case[f"{name}_error"]))
        assert (abs(getattr(solution, name) - np.array(case[name])) < 4 * error).all()
    jax.clear_caches()


LATTICE = jl.graphs.square(16, periodic=True)
GLASS = jl.Ensemble(LATTICE, jl.ensembles.Gaussian()).draw(1)[0]


@pytest.mark.parametrize(
    ("model", "beta", "move"),
    [
        (jl.Ising(LATTICE, 1.0), 0.44, SwendsenWang()),
        (jl.Ising(LATTICE, -1.0), 0.44, SwendsenWang()),
        (jl.Ising(LATTICE, 1.0), 0.1, None),
        (jl.Ising(jl.graphs.triangular(15, periodic=True), -1.0), 0.3, None),
        (GLASS, 2.0, Houdayer()),
        (GLASS, 0.44, None),
    ],
)
def test_cluster_moves_are_chosen_where_they_pay(model, beta, move):
    assert design_for(model, beta).cluster_move == move


@slow
@pytest.mark.parametrize("move", [SwendsenWang(), Houdayer()], ids=repr)
def test_cluster_moves_keep_the_distribution(move, monkeypatch):
    """Both are valid for any couplings and fields."""
    monkeypatch.setattr("jaxloop.methods.sampling.monte_carlo.cluster_move_for", lambda *_: move)
    model = random_model(jl.graphs.square((2, 4)), batch=(60,), field=1.5)
    assert_covered(scores(model, [0.6, 1.2], QUICK))


@slow
def test_defaults_on_the_libdai_lattices():
    inside = []
    for case in reference("libdai_10x10"):
        exact = case["methods"]["exact"]["magnetization"]
        for seed in range(4):
            solution = jl.solve(model_of(case), case["beta"], jl.MonteCarlo(seed=seed))
            assert rms(solution.magnetization, exact) < 0.02
            inside.append(
                abs(solution.magnetization - np.array(exact)) < 2 * solution.magnetization_error
            )
    assert 0.92 < np.mean(inside) < 0.98


@slow
def test_second_derivatives_are_sampled_covariances():
    model = random_model(GRAPH)
    exact = enumerate_model(model, 0.7)
    close(jl.susceptibility(model, 0.7, QUICK), exact.susceptibility, 0.05)
    curvature = jax.grad(jax.grad(lambda beta: jl.log_z(model, beta, QUICK)))(0.7)
    close(0.7**2 * curvature, exact.specific_heat, 0.05)


def test_chains_that_have_not_mixed_are_flagged():
    frozen = jl.Ising(jl.graphs.square(8), 1.0, 0.01)
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        assert not jl.solve(frozen, 3.0, jl.MonteCarlo(sweeps=20, burn_in=0, rungs=2)).converged


@slow
def test_samples_follow_the_distribution():
    model = random_model(jl.graphs.complete(4)).clamp({2: -1})
    model = jax.tree.map(lambda x: 0.999 * x, model)  # as weight decay would, to the clamps too
    states, exact = np.asarray(jl.sample(model, 0.8, 20_000, seed=1)), enumerate_model(model, 0.8)
    assert states.shape == (20_000, 4)
    shares = (states[:, None] == exact.states).all(axis=-1).mean(axis=0)
    close(shares, exact.probabilities, 0.012)
    close(shares.sum(), 1)


@slow
@pytest.mark.parametrize("modes", ["rr", "fr", "rf", "rfr", "frr"])
def test_every_order_of_modes_can_be_traced(modes):
    def function(h):
        return jl.solve(jl.Ising(jl.graphs.chain(3), 0.1, h), 0.7, "mc").log_z

    for mode in modes:
        function = {"r": jax.grad, "f": jax.jacfwd}[mode](function)
    assert jax.eval_shape(function, 0.2).shape == ()


@slow
def test_chains_that_all_cool_into_the_wrong_phase_are_flagged():
    """A clique orders along its field while hot. In the cold, its leaves favour the other way."""
    n, core = 72, jl.graphs.complete(72).edges.tolist()
    graph = jl.Graph(3 * n, core + [(k % n, n + k) for k in range(2 * n)])
    J, h = np.repeat([0.05, -1.0], [len(core), 2 * n]), np.repeat([1.5, 1.0], [n, 2 * n])
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        jl.solve(jl.Ising(graph, J, h), 3.0, jl.MonteCarlo(target=5e-3, max_sweeps=2000))
