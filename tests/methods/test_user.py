"""Methods that are defined outside the package."""

import dataclasses
import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import Gaussian, RandomRegular
from tests.support import assert_same, close, enumerate_model, random_model, slow, tolerate_flags

GRAPH = jl.graphs.complete(4)
MODEL = random_model(GRAPH)
SETTINGS = {"scale": 1.0}


class Independent(jl.Method):
    name = "independent"

    def log_z(self, graph, B, K):
        return jnp.log(2 * jnp.cosh(B)).sum()


class Enumeration(jl.Method):
    name = "enumeration"

    def log_z(self, graph, B, K):
        states = np.array(list(itertools.product([-1.0, 1.0], repeat=graph.n_spins)))
        return jax.nn.logsumexp(states @ B + states[:, graph.edges].prod(axis=-1) @ K)


class Plain(jl.Method):
    name = "scaled"

    def __init__(self, scale):
        self.scale = scale

    def log_z(self, graph, B, K):
        return jnp.log(2 * jnp.cosh(self.scale * B)).sum()


@dataclasses.dataclass
class Mutable(Plain):
    scale: float


@dataclasses.dataclass(frozen=True)
class Uncompared(Plain):
    scale: float = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted(Plain):
    scale: float


class InnerJit(Plain):
    def log_z(self, graph, B, K):
        return jax.jit(lambda B: Plain.log_z(self, graph, B, K))(B)


class OwnRule(Plain):
    """Its option shows in the derivative alone."""

    def log_z(self, graph, B, K):
        total = jax.custom_jvp(lambda B: B.sum())
        total.defjvps(lambda change, _, B: (self.scale * jnp.tanh(self.scale * B) * change).sum())
        return total(B)


def assert_scaled(method, scale):
    close(jl.solve(MODEL, 1.0, method).magnetization, scale * np.tanh(scale * MODEL.h))


def test_a_batch_of_independent_spins(bits):
    models, betas = random_model(GRAPH, batch=(5,)), np.array([0.0, 0.5, 2.0])
    m, tol = np.tanh(betas[:, None] * models.h[:, None]), 1e-12 if bits == 64 else 1e-6
    solution = jl.solve(models, betas, Independent())
    close(solution.magnetization, m, tol)
    assert solution.method == Independent()
    assert solution.converged.all()
    close(jl.susceptibility(models, betas, Independent()), (1 - m**2)[..., None] * np.eye(4), tol)


def test_clamps_stacks_and_second_derivatives():
    models = [MODEL.clamp({1: -1}), random_model(jl.graphs.chain(4))]
    stacked = jl.solve(jl.stack(models), 0.7, Enumeration())
    close(stacked.log_z, [enumerate_model(model, 0.7).log_z for model in models])
    exact = enumerate_model(models[0], 0.7)
    assert_same(stacked, exact, index=0)
    close(jl.specific_heat(models[0], 0.7, Enumeration()), exact.specific_heat)
    curvature = jax.jit(jax.hessian(lambda beta: jl.log_z(models[0], beta, Enumeration())))
    close(0.7**2 * curvature(0.7), exact.specific_heat)


@tolerate_flags  # the value of OwnRule is no ln Z
@pytest.mark.parametrize("cls", [Plain, Mutable, Uncompared, Slotted, InnerJit, OwnRule])
def test_options_never_share_a_program(cls):
    for scale in (0.5, 0.5 + 1e-7, np.full(4, 0.25), np.full(4, 0.75), jnp.full(4, 0.3)):
        assert_scaled(cls(scale), scale)


@tolerate_flags
@pytest.mark.parametrize("cls", [Plain, OwnRule])
def test_options_may_change_after_a_call(cls):
    method = cls(0.5)
    jl.log_z(MODEL, 1.0, method)
    method.scale = np.full(4, 0.25)
    assert_scaled(method, 0.25)
    method.scale[:] = 0.75
    assert_scaled(method, 0.75)
    close(jax.grad(jl.log_z)(MODEL, 1.0, cls(0.5)).h, 0.5 * np.tanh(0.5 * MODEL.h))


def test_a_global_variable_may_change(monkeypatch):
    class FromGlobal(Independent):
        def log_z(self, graph, B, K):
            return super().log_z(graph, SETTINGS["scale"] * B, K)

    for scale in (0.5, 0.25):
        monkeypatch.setitem(SETTINGS, "scale", scale)
        assert_scaled(FromGlobal(), scale)


@tolerate_flags
def test_a_rule_or_a_callback_may_be_redefined():
    helpers = {}

    class Ruled(Independent):
        def log_z(self, graph, B, K):
            total = jax.custom_jvp(lambda B: B.sum())
            total.defjvp(lambda x, dx: (x[0].sum(), helpers["slope"](x[0]) @ dx[0]))
            return total(B)

    def on_host(B):
        return helpers["slope"](B).sum()

    class Hosted(Independent):
        def log_z(self, graph, B, K):
            return jax.pure_callback(on_host, B[0], B, vmap_method="sequential")

    for slope in (jnp.sin, jnp.tanh):
        helpers["slope"] = slope
        close(jl.solve(MODEL, 1.0, Ruled()).magnetization, slope(MODEL.h))
        helpers["slope"] = getattr(np, slope.__name__)
        close(jl.log_z(MODEL, 1.0, Hosted()), slope(MODEL.h).sum())


def test_a_solution_keeps_its_method_and_passes_through_jit():
    energy = jax.jit(lambda solution: solution.energy)
    for scale in (0.25, 0.5):
        method = Mutable(np.full(4, scale))
        solution = jl.solve(MODEL, 1.0, method)
        method.scale = 9.0
        close(solution.method.scale, scale)
        close(energy(solution), -scale * np.tanh(scale * MODEL.h) @ MODEL.h)


def test_equal_options_and_graphs_of_one_shape_compile_once(compilations):
    first, second = (random_model(jl.graphs.random_regular(6, 2, seed)) for seed in (0, 1))
    assert first.graph != second.graph

    class WithLibraryRules(Enumeration):
        def log_z(self, graph, B, K):
            return jnp.logaddexp(super().log_z(graph, B, K), -1000.0)

    jl.solve(first, 1.0, WithLibraryRules())
    before = len(compilations)
    solution = jl.solve(second, 1.0, WithLibraryRules())
    assert len(compilations) == before
    assert_same(solution, enumerate_model(second))


def test_traced_options():
    def solve(scale):
        return jl.solve(MODEL, 1.0, Plain(scale)).magnetization

    scales = np.array([[0.5], [0.25]])
    close(jax.jit(jax.vmap(solve))(scales), scales * np.tanh(scales * MODEL.h))
    with pytest.raises(jl.InputError, match="options cannot be differentiated"):
        jax.grad(lambda scale: jl.log_z(MODEL, 1.0, Plain(scale)))(0.5)
    with pytest.raises(jl.InputError, match="options cannot be differentiated"):
        jax.jacfwd(jax.jit(solve))(0.5)


@pytest.mark.parametrize("graph", [GRAPH, RandomRegular(6, 3)], ids=repr)
def test_a_disorder_average(graph):
    ensemble = jl.Ensemble(graph, Gaussian(), 0.3)
    models = ensemble.draw(4)
    energy = np.mean([enumerate_model(models[k]).energy for k in range(4)]) / graph.n_spins
    close(jl.disorder_average(ensemble, 1.0, 4, Enumeration()).mean["energy"], energy)


def test_a_checkpoint_knows_the_options(tmp_path):
    def average(method, count):
        ensemble = jl.Ensemble(GRAPH, 0.0, 0.3)
        return jl.disorder_average(ensemble, 1.0, count, method, checkpoint=tmp_path / "run.npz")

    def with_extras(scale):
        method = Plain(scale)
        method.notes = {"by": object(), "limit": np.inf, "names": ["a", "b"]}
        return method

    assert average(with_extras(0.5), 2).settings["method"]["scale"] == 0.5
    close(average(with_extras(0.5), 4).mean["magnetization"], 0.5 * np.tanh(0.15))
    with pytest.raises(jl.InputError, match="method.scale was 0.5"):
        average(with_extras(0.25), 6)
    edited = with_extras(0.5)
    edited.log_z = Independent().log_z
    with pytest.raises(jl.InputError, match="the method gives other values"):
        average(edited, 6)


def test_a_checkpoint_tries_the_method_at_its_own_temperatures(tmp_path):
    class Capped(Independent):
        cap = 2.0

        def log_z(self, graph, B, K):
            return super().log_z(graph, jnp.minimum(B, self.cap), K)

    ensemble, path = jl.Ensemble(GRAPH, 0.0, 1.0), tmp_path / "run.npz"
    jl.disorder_average(ensemble, 3.0, 2, Capped(), checkpoint=path)
    Capped.cap = 5.0
    with pytest.raises(jl.InputError, match="the method gives other values"):
        jl.disorder_average(ensemble, 3.0, 4, Capped(), checkpoint=path)


@slow
def test_a_fit_whatever_the_name():
    class Misnamed(Enumeration):
        name = "mc"

    exact = enumerate_model(MODEL)
    moments = jl.Moments(exact.magnetization, exact.correlation, 1000)
    close(jl.fit(moments, method=Misnamed()).model.J, MODEL.J, 1e-5)
    result = pickle.loads(pickle.dumps(jl.fit(moments, method=Enumeration())))
    close(result.standard_errors().J, jl.fit(moments).standard_errors().J, 1e-5)


def test_compare():
    rows = jl.compare(MODEL, 1.0, [Enumeration(), Mutable(0.5), Mutable(1.0)]).rows
    labels = ["exact", "enumeration", "Mutable(scale=0.5)", "Mutable(scale=1.0)"]
    assert [row.method for row in rows] == labels
    close([row.log_z for row in rows[2:]], [Plain(x).log_z(GRAPH, MODEL.h, 0) for x in (0.5, 1)])
    close(rows[1].magnetization_error, 0)


@pytest.mark.parametrize(
    "inner",
    [jl.Auto(), pytest.param(jl.IndependentLoops(), marks=slow), jl.BoundaryMPS()],
    ids=repr,
)
def test_built_in_methods_have_the_same_function(inner):
    class Wrapper(jl.Method):
        name = "wrapper"

        def log_z(self, graph, B, K):
            return inner.log_z(graph, B, K)

    model = random_model(jl.graphs.square(2))
    assert_same(jl.solve(model, 0.8, Wrapper()), enumerate_model(model, 0.8))


def test_a_subclass_of_a_built_in_method_keeps_its_failures():
    class Shifted(jl.LoopyBP):
        def log_z(self, graph, B, K):
            return super().log_z(graph, B, K) + 1

    close(jl.log_z(MODEL, 0.3, Shifted()), jl.log_z(MODEL, 0.3, "lbp") + 1)
    with pytest.warns(jl.JaxloopWarning, match="1 of 1 instances did not converge"):
        assert not jl.solve(MODEL, 0.3, Shifted(max_iter=1)).converged


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"name": "x"}, "needs a function log_z"),
        ({"log_z": Independent.log_z}, "needs a name"),
        ({"name": "x", "log_z": lambda self, graph, B, K: B}, "one real number.*shape \\(4,\\)"),
        ({"name": "x", "log_z": lambda self, graph, B, K: None}, "one real number.*NoneType"),
        ({"name": "x", "log_z": lambda self, graph, B, K: 1j * B[0]}, "one real number.*complex"),
    ],
)
def test_mistakes_are_named(members, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.solve(MODEL, 1.0, type("Mine", (jl.Method,), members)())


def test_the_base_class_shows_only_what_a_user_writes():
    assert [name for name in dir(jl.Method) if not name.startswith("_")] == ["log_z"]


class MeanFieldByRoot(jl.Method):
    """`terms` appears only in the rule for the derivative."""

    name = "root"

    def __init__(self, terms):
        self.terms = terms

    def log_z(self, graph, B, K):
        i, j = graph.edges.T

        def residual(m):
            return m - jnp.tanh(B.at[i].add(K * m[j]).at[j].add(K * m[i]))

        def solve(function, m):
            return jax.lax.fori_loop(0, 100, lambda _, m: m - function(m), m)

        def neumann_series(linear, y):
            return functools.reduce(lambda x, _: x + y - linear(x), range(self.terms), y)

        m = jax.lax.custom_root(residual, jnp.zeros_like(B), solve, neumann_series)
        return jnp.log(2 * jnp.cosh(B)).sum() + (K * m[i] * m[j]).sum()


def test_an_option_inside_a_rule_of_jax_is_never_stale():
    model = jl.Ising(jl.graphs.chain(4), 0.3, 0.2)
    crude, converged = (jl.solve(model, 1.0, MeanFieldByRoot(n)).magnetization for n in (0, 20))
    close([crude[0], converged[0]], [0.302, 0.384], 1e-3)


@slow
@pytest.mark.parametrize("method", [jl.Auto(), jl.MonteCarlo(rungs=3)], ids=repr)
def test_the_log_z_of_a_built_in_method_works_outside_jit(method):
    value = method.log_z(jl.graphs.chain(2), [0.0, 0.0], [0.5])
    close(value, np.log(4 * np.cosh(0.5)), 0.01)
