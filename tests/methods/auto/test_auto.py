"""The default is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.methods.auto import budget, rules, windows
from jaxloop.request import checked_request
from tests.support import (
    DATA,
    assert_same,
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

ERRORS = (
    "log_z_error",
    "energy_error",
    "entropy_error",
    "magnetization_error",
    "correlation_error",
)
ROUTES = [
    (jl.graphs.chain(5000), ["tree"]),
    (jl.graphs.square(12), ["exact"]),
    (jl.graphs.square((10, 500)), ["exact"]),
    (jl.graphs.complete(24), ["exact"]),
    (jl.graphs.square(20), ["mps", "exact"]),
    (jl.graphs.square(32), ["mps", "mps", "mps", "mc"]),
    (jl.graphs.complete(25), ["mc", "exact"]),
    (jl.graphs.complete(60), ["mc"]),
    (jl.graphs.square(64, periodic=True), ["mc"]),
    (jl.graphs.square(400, periodic=True), ["clusters", "gbp"]),
]


def routes_of(model, beta=0.5):
    return jl.Auto().route(checked_request(model, beta)).with_fallbacks()


@pytest.mark.parametrize(("graph", "names"), ROUTES, ids=repr)
def test_the_routes(graph, names):
    assert [route.method.name for route in routes_of(jl.Ising(graph, 1.0, 1e-3))] == names


@pytest.mark.parametrize(
    ("graph", "beta", "names"),
    [
        (jl.graphs.square(64, periodic=True), 0.2, ["clusters", "clusters", "mc"]),
        (jl.graphs.square(16, periodic=True), 0.2, ["mc"]),
        (jl.graphs.cubic(12, periodic=True), 0.07, ["clusters", "mc"]),
        (jl.graphs.cubic(12, periodic=True), 0.22, ["mc"]),
    ],
    ids=repr,
)
def test_clusters_go_first_on_large_warm_lattices(graph, beta, names):
    assert [x.method.name for x in routes_of(jl.Ising(graph, 1.0, 1e-3), beta)] == names


@slow
def test_clusters_that_miss_the_target_hand_over(monkeypatch):
    model = jl.Ising(jl.graphs.square(32, periodic=True), 1.0)
    monkeypatch.setattr(windows, "_WIDTHS", {2: ((4, np.inf),)})
    monkeypatch.setattr(rules, "suits_determinant", lambda request, goal: False)
    assert jl.solve(model, 0.15).method == jl.LoopClusters(width=4)
    solution = jl.solve(model, [0.15, 0.38])
    truth = jl.closed_forms.kaufman_log_z(32, np.array([0.15, 0.38]))
    assert solution.method == jl.Auto()
    assert (abs(solution.log_z - truth) <= np.array([1, 4]) * solution.log_z_error).all()


def test_the_default_says_what_ran():
    solution = jl.solve(random_model(jl.graphs.square(3)))
    assert solution.method == jl.Exact()
    assert all(0 < getattr(solution, name).max() < 1e-11 for name in ERRORS)


def test_each_member_of_a_stack_gets_its_own_method():
    models = [random_model(jl.graphs.chain(5)), random_model(jl.graphs.complete(4))]
    solution = jl.solve(jl.stack(models), 1.0, jl.Auto(target=1e-3))
    close(solution.log_z, [enumerate_model(model).log_z for model in models])
    assert solution.method == jl.Auto(target=1e-3)
    assert solution.correlation_error.shape == (2, 6)


@pytest.mark.parametrize("target", [0, -1, np.nan, "tight"])
def test_a_target_is_a_positive_number(target):
    with pytest.raises(jl.InputError, match="target"):
        jl.Auto(target=target)


def test_rounding_can_miss_a_target(float32):
    with pytest.warns(jl.JaxloopWarning, match="auto: 1 of 1 .* target 1e-09"):
        solution = jl.solve(random_model(jl.graphs.square(3)), 1.0, jl.Auto(target=1e-9))
    assert not solution.converged


def test_max_cut_on_a_complete_graph():
    solution = jl.solve(jl.read(DATA / "maxcut_k24.txt", convention="plus"), 1.0)
    close(
        [solution.log_z, solution.energy, solution.entropy],
        [27.033713, -11.597234, 15.436479],
        1e-7,
    )
    close(jl.solve(jl.read(DATA / "maxcut_k24.txt"), 0.1).energy, -263.706270, 1e-8)


def curie_weiss(n_spins, beta, h):
    """ln Z for J = 1 / N, as a sum over the total spin."""
    up = np.arange(n_spins + 1)
    total, log_factorial = 2 * up - n_spins, jax.scipy.special.gammaln(up + 1.0)
    weight = beta * ((total**2 - n_spins) / (2 * n_spins) + h * total)
    return jax.nn.logsumexp(weight + log_factorial[-1] - log_factorial - log_factorial[::-1])


DENSE = jl.graphs.complete(32)


def dense(h):
    return jl.Ising(DENSE, 1 / 32, h)


def test_a_wide_graph_is_sampled_to_the_target():
    solution = jl.solve(dense(0.02), 1.5)
    assert solution.method == jl.MonteCarlo(target=5e-3)
    assert routes_of(dense(0.02))[0].n_runs == 2
    log_z, (by_beta, by_h) = jax.value_and_grad(curie_weiss, (1, 2))(32, 1.5, 0.02)
    assert abs(solution.log_z - log_z) < 4 * solution.log_z_error < 0.064
    assert abs(solution.energy + by_beta) < 4 * solution.energy_error
    assert rms(solution.magnetization, by_h / 48) < 3 * rms(solution.magnetization_error, 0) < 0.015


@slow
def test_a_uniform_dense_model_near_its_transition_takes_few_sweeps():
    betas = jnp.array([0.9, 1.1, 3])
    solution = jl.solve(jl.Ising(jl.graphs.complete(100), 0.01, 0.005), betas)
    log_z, by_h = jax.vmap(jax.value_and_grad(curie_weiss, 2), (None, 0, None))(100, betas, 0.005)
    assert solution.converged.all()
    assert solution.iterations.max() < 20_000
    assert (abs(solution.log_z - log_z) < 4 * solution.log_z_error).all()
    close(solution.magnetization.mean(axis=1), by_h / (100 * betas), 0.01)


@slow
def test_the_seed_decides_the_noise():
    first, again, other = (jl.log_z(dense(0.02), 1.5, jl.Auto(seed=k)) for k in (0, 0, 1))
    assert first == again != other


@slow
def test_the_stability_is_that_of_belief_propagation():
    default, belief = (jl.solve(dense(0.02), 1.5, x, stability=True) for x in ("auto", "lbp"))
    assert default.leading_eigenvalue == belief.leading_eigenvalue
    assert default.stable


@slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_sampled_derivatives_inside_jit_and_vmap(order):
    functions = [lambda h: jl.log_z(dense(h), 0.7), lambda h: curie_weiss(32, 0.7, h)]
    for k in range(order):
        functions = [(jax.jacfwd if k == 1 else jax.grad)(function) for function in functions]
    ours, exact = (jax.jit(jax.vmap(function))(jnp.array([0.2, 0.3])) for function in functions)
    np.testing.assert_allclose(ours, exact, rtol=[0.01, 0.04, 0.15][order - 1])


@slow
def test_a_stack_of_wide_graphs_is_sampled_whole():
    solution = jl.solve(jl.stack([jl.Ising(jl.graphs.complete(n), 1 / n) for n in (30, 32)]), 2.0)
    exact = np.array([curie_weiss(n, 2.0, 0.0) for n in (30, 32)])
    assert solution.method.name == "mc"
    assert (abs(solution.log_z - exact) < 4 * solution.log_z_error).all()


GRID = jl.graphs.square(4)
GLASSES = jl.Ising(GRID, np.sign(random_model(GRID, seed=1, batch=(8,)).J), random_model(GRID).h)
WARM_AND_COLD = np.array([0.3, 30.0])


@slow
def test_what_a_contraction_cannot_vouch_for_is_summed(contracts_first):
    assert [route.method.name for route in routes_of(GLASSES)] == ["mps", "exact"]
    solution = jl.solve(GLASSES, WARM_AND_COLD)
    assert solution.method == jl.Auto()
    for sample, k in np.ndindex(8, 2):
        exact = enumerate_model(GLASSES[sample], WARM_AND_COLD[k])
        assert_same(solution, exact, 1e-7, (sample, k))
    assert jl.solve(GLASSES, [0.3, 0.4]).method == jl.BoundaryMPS()


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_next_route_steps_in_under_transformations(contracts_first, transform):
    def by_fields(J, method):
        def log_z(h):
            return jl.log_z(jl.Ising(GRID, J, h), WARM_AND_COLD, method).sum()

        return jax.jvp(jax.value_and_grad(log_z), (GLASSES.h[0],), (jnp.cos(GLASSES.h[0]),))

    ours = transform(jax.vmap(lambda J: by_fields(J, "auto")))(GLASSES.J)
    exact = jax.vmap(lambda J: by_fields(J, "exact"))(GLASSES.J)
    jax.tree.map(lambda a, b: close(a, b, 1e-5), ours, exact)
    energy = transform(jax.grad(lambda model: jl.solve(model, WARM_AND_COLD).energy.sum()))
    expected = jax.grad(lambda model: jl.solve(model, WARM_AND_COLD, "exact").energy.sum())
    close(energy(GLASSES).J, expected(GLASSES).J, 1e-5)


def test_beyond_the_budget_the_answer_is_flagged_and_its_errors_are_bounds(monkeypatch):
    monkeypatch.setattr(budget, "WORK", 2**20)
    with pytest.warns(jl.JaxloopWarning, match="1 of 1 instances did not converge"):
        solution = jl.solve(dense(0.02), 1.5)
    log_z, (by_beta, by_h) = jax.value_and_grad(curie_weiss, (1, 2))(32, 1.5, 0.02)
    assert solution.method.name == "lbp"
    assert abs(solution.log_z - log_z) <= solution.log_z_error < np.inf
    assert abs(solution.energy + by_beta) <= solution.energy_error < np.inf
    assert (abs(solution.magnetization - by_h / 48) <= solution.magnetization_error).all()


@slow
@tolerate_flags
def test_a_million_spins_get_an_answer():
    solution = jl.solve(jl.Ising(jl.graphs.square(1000, periodic=True), 1.0), 0.2)
    exact = jl.closed_forms.kaufman_log_z(1000, 0.2)
    assert solution.converged
    assert abs(solution.log_z - exact) < min(solution.log_z_error, 1)


@slow
def test_the_ordered_square_ferromagnet():
    solution = jl.solve(jl.Ising(jl.graphs.square(16, periodic=True), 1.0), 0.5)
    truth = -jax.grad(lambda beta: jl.closed_forms.kaufman_log_z(16, beta))(0.5)
    assert abs(solution.energy - truth) < solution.energy_error < 1e-9


@slow
def test_the_cubic_ferromagnet_follows_its_field():
    solution = jl.solve(jl.Ising(jl.graphs.cubic(6, periodic=True), 1.0, 0.1), 0.3)
    assert rms(solution.magnetization, 0.92) < 0.01


@slow
def test_the_cubic_glass_gets_an_answer():
    graph = jl.graphs.cubic(5, periodic=True)
    model = jl.Ising(graph, np.sign(random_model(graph).J))
    solution, longer = (
        jl.solve(model, 0.5),
        jl.solve(model, 0.5, jl.MonteCarlo(seed=1, sweeps=40_000)),
    )
    assert rms(solution.correlation, longer.correlation) < 0.01
    assert solution.entropy > 0


def test_a_wide_lattice_is_contracted():
    model = jl.Ising(jl.graphs.square(20), 1.0)
    assert jax.eval_shape(lambda: jl.solve(model, 0.4)).truncation_error is not None


STANDARD = [
    pytest.param(case, id=case["name"], marks=optimized if "open" in case["name"] else slow)
    for case in reference("standard_models")
]


@pytest.mark.parametrize("case", STANDARD)
def test_standard_models(case):
    solution, n_spins = jl.solve(model_of(case), case["beta"]), case["n_spins"]
    for name, limit in (("log_z", 1e-3), ("energy", 1e-2)):
        gap = abs(getattr(solution, name) - np.array(case[name]))
        error = np.hypot(getattr(solution, f"{name}_error"), case[f"{name}_error"])
        assert (gap < np.minimum(limit * n_spins, 4 * error)).all(), name
    for name in ("magnetization", "correlation"):
        gap = rms(getattr(solution, name), case[name])
        error = np.hypot(rms(getattr(solution, f"{name}_error"), 0), case[f"{name}_error"])
        assert (gap <= np.minimum(0.01, 3 * error)).all(), name
