"""What every method must do. A new entry of METHODS joins by itself."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.methods import METHODS
from jaxloop.methods.mps.boundary_mps import BoundaryContraction
from jaxloop.methods.route import Route
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    optimized,
    random_model,
    slow,
    tolerate_flags,
)

GRID = jl.graphs.square((3, 4))
FOREST = jl.Graph(9, [(0, 1), (2, 1), (1, 3), (3, 4), (5, 4), (7, 6)])
N, BETAS = GRID.n_spins, np.array([0.3, 0.6])


class WideMPS(jl.BoundaryMPS):
    """Runs what `mps` runs on lattices that are too wide to enumerate."""

    def route(self, request):
        return Route(self, BoundaryContraction(self.bond_dim, 0, self.tol))


CASES = {name: cls() for name, cls in sorted(METHODS.items())} | {
    "mc": jl.MonteCarlo(sweeps=200, burn_in=40, rungs=3),
    "mps": WideMPS(),
    "mps-rows": jl.BoundaryMPS(),
    "mf": jl.MeanField(tol=1e-13),
    "il-subgraph": jl.IndependentLoops(width=2),
    "clusters": jl.LoopClusters(width=2),
    "clusters-whole": jl.LoopClusters(),
    "cl-pairs": jl.CorrelatedLoops(distance=2),
    "mfl-cavity": jl.MeanFieldLoops(cavity=True),
}
# These are slow. They compile for long, and share most of their code with another case.
VARIANTS = ["auto", "cl-pairs", "is", "mfl", "mfl-cavity", "mps-rows", "tree_ep"]
VARIANTS += ["il-subgraph", "clusters", "clusters-whole"]  # tests/methods/series is quicker
VARIANTS += ["mc", "cl"]  # and so are tests/methods/sampling and test_reference.py
VARIANTS += ["planar"]  # and tests/methods/planar
VARIANTS += ["gbp", "mps", "tree", "trw"]  # test_reference.py and test_accuracy.py run these
NOT_APPLICABLE = {
    ("mf", "trees"): "mean field ignores correlations, so on a tree it is only a bound",
    ("mfl", "gradient"): "its ln Z is not stationary: the moments are the self-consistent ones",
    ("mc", "differences"): "sampling noise swamps a difference quotient; see test_monte_carlo.py",
}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.xdist_group(name)] + [slow] * (name in VARIANTS))
        for name in CASES
    ],
)
def method(request):
    yield CASES[request.param]
    jax.clear_caches()


def require(method, point):
    if (method.name, point) in NOT_APPLICABLE:
        pytest.skip(NOT_APPLICABLE[method.name, point])


def assert_agrees(method, solution, expected):
    """Chains on a changed model draw other states, so they agree only within their errors."""
    if method.name != "mc":
        return assert_same(solution, expected, 1e-8)
    for name in ("log_z", "magnetization", "correlation"):
        gap = abs(getattr(solution, name) - np.asarray(expected[name]))
        assert (gap <= 6 * getattr(solution, f"{name}_error") + 1e-6).all(), name
    assert solution.log_z_error.max() < 0.04


def assert_same_sample(method, whole, alone, index):
    """Monte Carlo gives each sample of a batch its own noise, and all betas one ladder."""
    for name in ("log_z", "magnetization", "correlation"):
        expected = np.asarray(getattr(alone, name))
        actual = np.asarray(getattr(whole, name))[index]
        actual = actual[: len(expected)] if expected.ndim else actual
        if method.name == "mc":
            assert (abs(actual - expected) <= 7 * getattr(alone, f"{name}_error")).all()
        else:
            close(actual, expected)


def takes_fields(method):
    return method.name != "planar"


def batch(method, seed=0):
    return random_model(GRID, seed, (3,), takes_fields(method))


def test_exact_on_trees(method):
    require(method, "trees")
    graph = jl.graphs.chain(7) if method.name == "mps" else FOREST
    model = random_model(graph, field=takes_fields(method))
    assert_agrees(method, jl.solve(model, 1.3, method), vars(enumerate_model(model, 1.3)))


def test_a_batch_equals_a_loop(method):
    model = batch(method)
    whole = jl.solve(model, BETAS, method)
    assert whole.magnetization.shape == (3, 2, N)
    for sample, k in np.ndindex(3, 2):
        alone = jl.solve(model[sample], BETAS[k], method)
        assert_same_sample(method, whole, alone, (sample, k))
        assert whole.iterations[sample, k] == alone.iterations


def test_gauge_flips(method):
    model, flips = batch(method), np.random.default_rng(1).choice([-1, 1], N)
    signs = flips[GRID.edges].prod(axis=1)
    before = jl.solve(model, BETAS, method)
    after = jl.solve(jl.Ising(GRID, model.J * signs, model.h * flips), BETAS, method)
    expected = {
        "log_z": before.log_z,
        "magnetization": before.magnetization * flips,
        "correlation": before.correlation * signs,
    }
    assert_agrees(method, after, expected)


def test_relabelling(method):
    rng, model = np.random.default_rng(2), batch(method)
    spins, order = rng.permutation(N), rng.permutation(GRID.n_edges)
    edges = rng.permuted(spins[GRID.edges[order]], axis=1)
    if method.name == "trw":  # its forests depend on the order of the edges
        order, edges = np.arange(GRID.n_edges), spins[GRID.edges]
    back = np.argsort(spins)
    before = jl.solve(model, BETAS, method)
    after = jl.solve(
        jl.Ising(jl.Graph(N, edges), model.J[:, order], model.h[:, back]), BETAS, method
    )
    expected = {
        "log_z": before.log_z,
        "magnetization": before.magnetization[..., back],
        "correlation": before.correlation[..., order],
    }
    assert_agrees(method, after, expected)


@tolerate_flags
def test_new_couplings_compile_nothing(method, compilations):
    if method.name == "mc":
        method = dataclasses.replace(method, sweeps=2, burn_in=1)
    jl.solve(batch(method), BETAS, method)
    before = len(compilations)
    values = {
        float(np.asarray(jl.solve(batch(method, seed), BETAS, method).log_z)[0, 0])
        for seed in range(100)
    }
    assert len(values) == 100
    assert len(compilations) == before


def test_a_nan_instance_is_flagged_and_spoils_no_other(method):
    model = batch(method)
    spoiled = jax.tree.map(lambda x: x.at[1].set(jnp.nan), model)
    spoiled = jl.Ising.tree_unflatten(GRID, (spoiled.J, model.h, model.offset, None))
    with pytest.warns(jl.JaxloopWarning, match="2 of 6") as caught:
        solution = jl.solve(spoiled, BETAS, method)
    assert len(caught) == 1
    assert not solution.physical[1].any()
    assert not solution.converged[1].any()
    clean = jl.solve(model, BETAS, method)
    for sample in (0, 2):
        assert_same(solution, jax.tree.map(lambda x, k=sample: x[k], clean), index=sample)


def model_at(method, x):
    """x holds h, J and beta."""
    return jl.Ising(GRID, x[N:-1], x[:N] if takes_fields(method) else 0.0)


def log_z_at(method, x):
    return jl.log_z(model_at(method, x), x[-1], method)


@functools.cache
def derivatives(method):
    """jit over vmap over forward mode over reverse mode."""
    gradient = jax.value_and_grad(functools.partial(log_z_at, method))
    return jax.jit(jax.vmap(lambda x, direction: jax.jvp(gradient, (x,), (direction,))))


def point(field=1.0, beta=0.6):
    model = random_model(GRID, 3, field=field)
    return np.concatenate([model.h, model.J, [beta]])


@pytest.mark.parametrize("where", ["generic", "h=0", "beta=0", "J=0", "some J=0"])
def test_derivatives_match_differences(method, where):
    require(method, "differences")
    x = point(field=where != "h=0", beta=0.6 * (where != "beta=0"))
    direction = np.random.default_rng(4).uniform(-1, 1, len(x))
    direction[-1] = 1
    zero = N + np.arange(GRID.n_edges)[:: 1 if where == "J=0" else 2]
    if "J=0" in where:
        # From the ferromagnetic side, and in the order that breaks the tree's ties.
        x[zero], direction[zero] = 0, np.linspace(1, 0.5, len(zero))
        if method.name == "il" and method.width > 1:  # whose subgraph breaks them by the fields
            method = dataclasses.replace(method, tree="random")
    step = 1e-3
    points = x + step * np.arange(5)[:, None] * direction
    (values, gradients), (_, curvatures) = derivatives(method)(points, np.tile(direction, (5, 1)))
    one_sided = np.array([-25, 48, -36, 16, -3]) / (12 * step)
    close(gradients[0] @ direction, one_sided @ values, 1e-6)
    close(curvatures[0], one_sided @ gradients, 1e-5)


def test_moments_are_the_gradient(method):
    require(method, "gradient")
    x = point()
    (values, gradients), _ = derivatives(method)(np.tile(x, (5, 1)), np.ones((5, len(x))))
    m, c = np.split(gradients[0, :-1] / x[-1], [N])
    solution = jl.solve(model_at(method, x), x[-1], method)
    tol = 1e-6 if method.name == "mc" else 1e-9  # its chains work in float32
    assert_same(solution, {"log_z": values[0], "magnetization": m, "correlation": c}, tol)
    close(solution.energy, -gradients[0, -1], tol)


def test_infinite_temperature(method):
    solution = jl.solve(batch(method)[0], 0.0, method)
    assert_same(solution, {"log_z": N * np.log(2), "magnetization": 0, "correlation": 0})
    close(solution.entropy, N * np.log(2))


@slow
def test_all_modes_agree(method):
    x = point()
    direction = np.cos(np.arange(len(x)))
    function = functools.partial(log_z_at, method)
    _, (slopes, curvatures) = derivatives(method)(np.tile(x, (5, 1)), np.tile(direction, (5, 1)))
    close(jax.jvp(function, (x,), (direction,))[1], slopes[0])
    close(jax.grad(lambda x: jax.grad(function)(x) @ direction)(x), curvatures[0], 1e-7)


@slow
def test_moments_can_be_differentiated(method):
    require(method, "differences")

    def overlap(x):
        solution = jl.solve(model_at(method, x), x[-1], method)
        return (solution.magnetization**2).sum() + (solution.correlation**2).sum()

    x = point()
    step = 1e-4 * np.cos(np.arange(len(x)))
    close(
        2 * jax.grad(overlap)(x) @ step * 1e4, (overlap(x + step) - overlap(x - step)) * 1e4, 1e-5
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=optimized if name in ("auto", "il", "lbp", "mc") else slow)
        for name in CASES
        if takes_fields(CASES[name])
    ],
)
def test_clamps_and_stacks(name):
    method = CASES[name]
    models = [random_model(GRID).clamp({5: -1}), random_model(jl.graphs.square((2, 3)), 1)]
    stacked = jl.solve(jl.stack(models), 0.5, method)
    assert stacked.magnetization[0, 5] == -1
    for k, model in enumerate(models):
        alone = jl.solve(model, 0.5, method)
        assert_same_sample(method, stacked, alone, k)
        close(stacked.magnetization[k, model.graph.n_spins :], 0)


@slow
@pytest.mark.parametrize("n_spins", [1, 3])
def test_no_edges(method, n_spins):
    if method.name == "mps" and n_spins > 1:
        pytest.skip("lone spins are no lattice")
    method = jl.BoundaryMPS() if method.name == "mps" else method
    model = random_model(jl.Graph(n_spins, []), field=takes_fields(method))
    assert_same(jl.solve(model, 0.7, method), enumerate_model(model, 0.7))
