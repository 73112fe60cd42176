"""The determinant, against elimination and Kaufman's formula."""

import warnings

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.graphs.graph import find_edges
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.planar.determinant import Determinant
from jaxloop.methods.planar.pfaffian import pfaffian
from jaxloop.methods.route import Route
from tests.methods.auto.hard_cases import exact_in_float64
from tests.methods.planar.cases import (
    BOUNDARIES,
    LATTICES,
    couplings,
    diluted,
    of_all_kinds,
    shuffled,
    triangulation,
)
from tests.support import close, enumerate_model, optimized, slow, slow_in_ci, tolerate_flags

BETAS = np.array([0, 0.3, 0.8])
CRITICAL = np.arcsinh(1) / 2
TORUS = jl.graphs.square((3, 4), periodic=True)
# A triangle with a tail, a square that touches it, a lone edge and a lone spin.
PIECES = jl.Graph(
    10,
    [(0, 1), (1, 2), (2, 0), (2, 3), (0, 5), (5, 6), (6, 8), (8, 0), (4, 7)],
    labels="abcdefghij",
)


def assert_equals_exact(model):
    solution, exact = (jl.solve(model, BETAS, x) for x in ("planar", "exact"))
    np.testing.assert_allclose(solution.log_z, exact.log_z, rtol=0, atol=1e-9)
    close(solution.correlation, exact.correlation, 1e-9)
    close(solution.energy, exact.energy, 1e-9)
    assert not solution.magnetization.any()


@pytest.mark.parametrize(
    "graph",
    [
        PIECES,
        pytest.param(jl.Graph(3, []), marks=slow),
        pytest.param(jl.graphs.chain(9, periodic=True), marks=slow),
        pytest.param(triangulation(60), marks=optimized),
        pytest.param(diluted(triangulation(150, 1), 0.4), marks=slow),
        pytest.param(shuffled(jl.graphs.square((5, 7))), marks=slow),
        pytest.param(shuffled(jl.graphs.triangular(5, (True, False))), marks=slow),
        pytest.param(diluted(jl.graphs.square(6, True), 0.3), marks=slow),
        pytest.param(jl.graphs.triangular((2, 5), True), marks=slow),
    ],
    ids=repr,
)
def test_graphs_equal_elimination(graph):
    if graph.n_edges:
        pytest.importorskip("networkx")
    assert_equals_exact(of_all_kinds(graph))


def twists_of(model, periodic):
    models = [model]
    for axis in np.flatnonzero(periodic):
        models += [x.twist(axis) for x in models]
    return jl.Ising(model.graph, np.stack([x.J for x in models]))


def test_a_torus_equals_elimination_under_all_twists():
    assert_equals_exact(twists_of(of_all_kinds(TORUS), (True, True)))


@slow
@pytest.mark.parametrize("periodic", BOUNDARIES, ids=str)
@pytest.mark.parametrize("name", LATTICES)
def test_each_lattice_with_each_boundary(name, periodic):
    graph = getattr(jl.graphs, name)(LATTICES[name], periodic)
    assert_equals_exact(twists_of(of_all_kinds(graph), periodic))


@pytest.mark.parametrize("side", [pytest.param(12, marks=optimized), pytest.param(128, marks=slow)])
def test_kaufmans_formula_at_and_around_the_critical_point(side):
    betas = CRITICAL * np.array([0.5, 0.999, 1, 1 + 1e-9, 1.001, 2])
    model = jl.Ising(jl.graphs.square(side, periodic=True), 1.0)

    def exact(beta):
        return jl.closed_forms.kaufman_log_z(side, beta)

    solution = jl.solve(model, betas, "planar")
    close(solution.log_z / side**2, exact(betas) / side**2, 1e-13)
    close(solution.energy / side**2, -jax.vmap(jax.grad(exact))(betas) / side**2, 1e-11)
    heat = betas**2 * jax.vmap(jax.hessian(exact))(betas)
    close(jl.specific_heat(model, betas, "planar") / side**2, heat / side**2, 1e-8)


@pytest.mark.parametrize("size", [2, 70])
def test_the_pfaffian_has_its_sign(size):
    """Pf(Q A Q^T) is det Q times the product of the 2x2 blocks of A."""
    rng = np.random.default_rng(size)
    for _ in range(4):
        mixing, blocks = rng.normal(size=(size, size)), rng.normal(size=size // 2)
        matrix = mixing @ np.kron(np.diag(blocks), [[0, 1], [-1, 0]]) @ mixing.T
        close(jax.jit(pfaffian)(matrix) / (np.linalg.det(mixing) * blocks.prod()), 1)


@slow
@tolerate_flags
@pytest.mark.parametrize("periodic", [False, True])
def test_large_cold_glasses_do_not_depend_on_the_order_of_dissection(periodic):
    graph, betas = jl.graphs.square(64, periodic), np.array([2.0, 3.0, 4.0, 6.0])
    spins = np.roll(np.arange(64**2).reshape(64, 64).T, (5 * periodic, 11 * periodic), (0, 1))
    moved = find_edges(graph, *np.sort(spins.ravel()[graph.edges]).T)
    for kind in (jl.ensembles.PlusMinus(), jl.ensembles.Gaussian()):
        models = jl.Ensemble(graph, kind).draw(8)
        one, other = (
            jl.solve(x, betas, "planar") for x in (models, jl.Ising(graph, models.J[:, moved]))
        )
        is_trusted = np.asarray(one.converged & one.physical & other.converged & other.physical)
        gap = abs(one.log_z - other.log_z)
        assert gap[:, : 1 if periodic else 2].max() < 1e-5
        assert (gap <= one.log_z_error + other.log_z_error)[is_trusted].all()
        gaps = abs(one.correlation[..., moved] - other.correlation)
        assert (gaps <= one.correlation_error + other.correlation_error)[is_trusted].all()


@slow_in_ci
def test_derivatives_in_jit_and_what_is_unknown():
    model = jl.Ising(PIECES, couplings("gaussian", PIECES))
    hessian = jax.jit(jax.hessian(lambda x: jl.log_z(x, 0.7, "planar")))(model)
    close(hessian.J.J, jax.hessian(jl.log_z)(model, 0.7, "exact").J.J)
    assert np.isnan(hessian.h.h).all()
    value, error, converged = jl.specific_heat(model, 0.7, "planar", with_error=True)
    assert converged
    assert abs(value - enumerate_model(model, 0.7).specific_heat) < error < 1e-10


def test_a_traced_field_is_a_flagged_nan():
    model = jl.Ising(PIECES, 0.5, np.outer([0, 1e-9], np.ones(10)))
    solution = jax.jit(lambda x: jl.solve(x, 1.0, "planar"))(model)
    assert solution.converged.tolist() == [True, False]
    assert np.isnan(solution.log_z[1])
    close(solution.log_z[0], enumerate_model(model[0]).log_z)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.solve(jl.Ising(TORUS, 1.0, 0.1), 1.0, "planar"), "zero field.*'auto'"),
        (lambda: jl.solve(jl.Ising(TORUS, 1.0).clamp({0: 1}), 1.0, "planar"), "clamps"),
        (lambda: jl.solve(jl.Ising(jl.graphs.complete(5), 1.0), 1.0, "planar"), "neither.*'auto'"),
        (lambda: jl.solve(jl.Ising(jl.graphs.cubic(3), 1.0), 1.0, "planar"), "neither"),
        (lambda: jl.susceptibility(jl.Ising(TORUS, 1.0), 1.0, "planar"), "no susceptibility"),
        (lambda: jl.fit(np.eye(4), method="planar"), "fit has fields"),
        (
            lambda: jl.disorder_average(jl.Ensemble(TORUS, 1.0), 1.0, 2, "planar", overlaps=True),
            "no overlaps",
        ),
    ],
)
def test_what_it_cannot_take(call, message):
    with pytest.raises(jl.InputError, match=message):
        call()


@slow
def test_a_stack_of_diluted_lattices_shares_one_dissection():
    graphs = [diluted(jl.graphs.square(5, True), 0.25, seed) for seed in range(4)]
    models = jl.stack([jl.Ising(x, couplings("gaussian", x)) for x in graphs])
    assert jl.Planar().takes_stack(models.graph)
    assert_equals_exact(models)


@slow
def test_a_cancelled_domain_wall_is_flagged():
    model = jl.Ising(jl.graphs.square(10, periodic=True), 1.0)
    with pytest.warns(jl.JaxloopWarning, match="1 of 2 .* cancelled"):
        solution = jl.solve(model.twist(), [0.6, 3.0], "planar")
    assert solution.converged.tolist() == [True, False]
    with pytest.warns(jl.JaxloopWarning, match="1 of 2 .* cancelled"):
        close(jl.log_z(model.twist(), [0.6, 3.0], "planar")[0], solution.log_z[0])


@slow
@tolerate_flags
def test_errors_cover_the_rare_samples_in_which_the_gradient_cancels():
    """The transposed lattice has the same answers, and is dissected in another order."""
    graph, rng = jl.graphs.square(24), np.random.default_rng(0)
    moved = find_edges(graph, *np.sort(np.arange(24**2).reshape(24, 24).T.ravel()[graph.edges]).T)
    for kind, coldest in (("gaussian", 9), ("plus_minus", 4), ("nishimori", 4)):
        K = np.stack([couplings(kind, graph, seed) for seed in range(1500)])
        K *= rng.uniform(1, coldest, (len(K), 1))
        one, other = (jl.solve(jl.Ising(graph, x), 1.0, "planar") for x in (K, K[:, moved]))
        is_trusted = np.asarray(one.converged & other.converged)
        assert is_trusted.mean() > 0.9
        assert (abs(one.log_z - other.log_z) < one.log_z_error + other.log_z_error)[
            is_trusted
        ].all()
        gaps = abs(one.correlation[:, moved] - other.correlation)
        assert (gaps < one.correlation_error + other.correlation_error)[is_trusted].all()


@slow
@tolerate_flags
@pytest.mark.parametrize(
    "graph",
    [
        jl.graphs.square(14),
        jl.graphs.square(7, True),
        jl.graphs.triangular(6, True),
        jl.graphs.triangular((10, 6), (False, True)),
        jl.graphs.honeycomb(5, True),
        triangulation(100),
    ],
    ids=repr,
)
def test_results_are_within_their_errors_or_flagged(graph, bits):
    betas = np.float32([0.2, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 12, 20])
    for seed in range(4):
        model = of_all_kinds(graph, seed)
        solution = jl.solve(model, betas, "planar")
        truth = exact_in_float64(jl.solve, model, betas)
        is_trusted = np.asarray(solution.converged & solution.physical)
        assert is_trusted[:, :2].all()
        for name in ("log_z", "energy", "entropy", "correlation"):
            gap = abs(np.asarray(getattr(solution, name), float) - getattr(truth, name))
            of_truth = 4e-15 * abs(truth.log_z.T)  # elimination rounds too
            allowed = (np.asarray(getattr(solution, f"{name}_error"), float).T + of_truth).T
            assert (gap <= allowed)[is_trusted].all(), name


@slow
@tolerate_flags
@pytest.mark.parametrize(
    "graph", [jl.graphs.square((5, 4), True), jl.graphs.triangular((4, 3), True)], ids=repr
)
def test_diluted_tori_whose_terms_cancel_exactly_or_underflow(graph, bits):
    rng, shape = np.random.default_rng(0), (20_000, graph.n_edges)

    def of_each(choices):
        return rng.choice(choices, (shape[0], 1))

    K = np.where(rng.random(shape) < of_each([0, 0.5, 0.9]), 1.0, -1.0)
    K *= (rng.random(shape) < of_each([0.4, 0.7, 0.9, 1])) * of_each(np.geomspace(1, 70, 500))
    K *= 1 + of_each([0, 0, 0.5]) * rng.uniform(-1, 1, shape)
    model = jl.Ising(graph, K)
    solution, truth = jl.solve(model, 1.0, "planar"), exact_in_float64(jl.solve, model, 1.0)
    is_trusted = np.asarray(solution.converged & solution.physical)
    assert is_trusted.mean() > 0.2
    gaps = abs(np.asarray(solution.correlation, float) - truth.correlation)[is_trusted].max(axis=1)
    assert gaps.max() < 1e-3
    assert (gaps > solution.correlation_error[is_trusted, 0] + 1e-11).mean() < 1e-3


@slow
@tolerate_flags
def test_errors_cover_a_sample_whose_runs_often_agree_by_chance():
    J = [1.0 if sign == "+" else -1.0 for sign in "--+-+-+----+-+----+-+++++--"]
    model, beta = jl.Ising(jl.graphs.honeycomb(3, periodic=True), J), np.linspace(7, 11, 2000)
    found, exact = (jl.solve(model, beta, method) for method in ("planar", "exact"))
    gaps = np.abs(found.correlation - exact.correlation).max(axis=1)[found.converged]
    assert len(gaps) > 300
    assert np.mean(gaps > found.correlation_error[found.converged, 0]) < 0.01
    assert gaps.max() < 2e-3


@slow
def test_log_z_alone_warns_where_two_runs_agree_by_chance():
    graph = jl.graphs.triangular((4, 3), True)
    model = jl.Ising(graph, [float(f"{x}1") for x in "---++++---+----+----+-+--+--+-+---++"])
    betas = np.arange(4, 20, 0.1)
    for beta, truth in zip(betas, jl.log_z(model, betas, "exact"), strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert abs(jl.log_z(model, beta, "planar") - truth) < 1e-3 or caught


@slow
@tolerate_flags
def test_a_flagged_sample_is_solved_in_another_order():
    graph = jl.graphs.square(24)
    models = jl.Ensemble(graph, jl.ensembles.PlusMinus()).draw(300)
    once, twice = (f(lambda x: jl.solve(x, 4.0, "planar"))(models) for f in (jax.jit, lambda f: f))
    is_mended = np.asarray(twice.converged & twice.physical & ~once.converged)
    assert is_mended.sum() > (~once.converged).sum() / 2
    # No contraction converges this cold. The transposed lattice is dissected in yet another order.
    moved = find_edges(graph, *np.sort(np.arange(24**2).reshape(24, 24).T.ravel()[graph.edges]).T)
    other = jl.solve(jl.Ising(graph, models.J[:, moved]), 4.0, "planar")
    is_known = is_mended & np.asarray(other.converged & other.physical)
    assert is_known.sum() >= 3
    close(twice.correlation[is_known][:, moved], other.correlation[is_known], 2e-3)


@slow
@pytest.mark.parametrize(
    "graph", [PIECES, jl.graphs.honeycomb(3, True), jl.graphs.triangular((3, 4), True)], ids=repr
)
def test_the_second_order_equals_elimination(graph):
    route = Route(jl.Planar(), Determinant(1e-3, is_reversed=True))
    model, method = of_all_kinds(graph), Rerouted(jl.Planar(), lambda _: route)
    close(*(jl.solve(model, BETAS, x).correlation for x in (method, "exact")), 1e-9)
