"""The programs that a GPU would get, run and lowered on the CPU."""

import functools
import re
import warnings

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from experiments.benchmarks.accelerator import count_steps
from jaxloop.disorder import chunk_job
from jaxloop.disorder.chunks import plain_chunks
from jaxloop.disorder.job import Study
from jaxloop.disorder.jobs.thermal import ThermalJob
from jaxloop.disorder.wanted import Wanted
from jaxloop.methods import METHODS
from jaxloop.methods.mps.projection import leading_subspace
from jaxloop.numerics import devices
from jaxloop.numerics.control import retiring_while
from jaxloop.sampling.layout import lay_out
from jaxloop.trees.contract import plan_contraction, tree_fields
from tests.methods.test_conformance import BETAS, CASES, GRID, assert_agrees, batch
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    optimized,
    random_model,
    slow,
    tolerate_flags,
)

pytestmark = pytest.mark.usefixtures("accelerator")
CHEAP = ("il", "lbp")


def on_the_cpu(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "cpu")
        jax.clear_caches()
        result = jax.block_until_ready(function(*arguments))
    jax.clear_caches()
    return result


def assert_fit_for_a_gpu(module):
    assert "_callback" not in module
    products = re.findall(r"stablehlo\.dot_general .*-> tensor<(?:\d+x)*f(?:32|64)>", module)
    assert [x for x in products if "HIGHEST" not in x] == []  # a GPU would round these to TF32
    adds = re.findall(r'"stablehlo\.scatter".*\n.*: tensor<f\d+>.*\n.*stablehlo\.add', module)
    assert [x for x in adds if "unique_indices = true" not in x] == []  # these have no fixed order


def test_a_float_scatter_add_is_found():
    def module(values):
        add = jax.jit(lambda x: x.at[np.array([0, 0, 1])].add(x))
        return jax.export.export(add, platforms=["cuda"])(values).mlir_module()

    assert_fit_for_a_gpu(module(np.ones(3, int)))
    with pytest.raises(AssertionError, match="scatter"):
        assert_fit_for_a_gpu(module(np.ones(3)))


@pytest.mark.parametrize("shape", [(3, 3), (3,)])
def test_a_product_with_default_precision_is_found(shape):
    def module(precision):
        product = jax.jit(lambda a: jnp.matmul(a, a, precision=precision))
        return jax.export.export(product, platforms=["cuda"])(np.ones(shape, "f")).mlir_module()

    assert_fit_for_a_gpu(module("highest"))
    with pytest.raises(AssertionError, match="dot_general"):
        assert_fit_for_a_gpu(module(None))


def test_the_tuning_is_forced():
    assert devices.tuning().is_accelerator


@pytest.mark.parametrize(
    "name", [name if name in CHEAP else pytest.param(name, marks=slow) for name in CASES]
)
def test_results_equal_the_cpus(name):
    method = CASES[name]
    expected = on_the_cpu(jl.solve, batch(method), BETAS, method)
    solution = jl.solve(batch(method), BETAS, method)
    assert_agrees(method, solution, vars(expected))
    assert (solution.iterations == expected.iterations).all()


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (x not in METHODS)) for x in CASES]
)
def test_value_and_gradient_lower_for_cuda(name):
    def total(J, h):
        return jl.log_z(jl.Ising(GRID, J, h), BETAS, CASES[name]).sum()

    both = jax.jit(jax.value_and_grad(total, argnums=(0, 1)))
    model = batch(CASES[name])
    module = jax.export.export(both, platforms=["cuda"])(model.J, model.h).mlir_module()
    assert_fit_for_a_gpu(module)
    assert "gesvd" not in module
    assert "orgqr" not in module


@pytest.mark.parametrize(
    "name", ["lbp", pytest.param("cl", marks=slow), pytest.param("tree_ep", marks=slow)]
)
def test_second_derivatives_on_one_loop(name):
    """BP is exact only without the loop."""
    graph = jl.graphs.chain(6, periodic=name != "lbp")
    models = random_model(graph, batch=(17,))
    matrices = jl.susceptibility(models, 0.9, name)
    for k in (0, 16):
        close(matrices[k], enumerate_model(models[k], 0.9).susceptibility, 1e-7)


def test_finished_members_leave_a_vmapped_loop():
    def count_to(goal):
        return retiring_while(lambda x: x < goal, lambda x: jnp.minimum(x + 1, goal), 0 * goal, 4)

    goals = np.random.default_rng(0).integers(0, 9, 128)
    goals[[5, 77, 100]] = 400, 40, 39
    assert (jax.vmap(count_to)(goals) == goals).all()
    assert (jax.vmap(jax.vmap(count_to))(goals.reshape(4, 32)).ravel() == goals).all()
    counts = count_steps(jax.vmap(count_to), goals)
    assert counts["waits"] == 400 // 4 + 3
    widths = re.findall(r"i64\[(\d+)\] = while", str(jax.make_jaxpr(jax.vmap(count_to))(goals)))
    assert widths == ["128", "16", "2"]


@slow
@tolerate_flags
@pytest.mark.parametrize("is_stack", [False, True])
def test_stragglers_change_no_other_instance(is_stack):
    uniform = jl.ensembles.Uniform(-1, 1)
    graph = jl.ensembles.RandomRegular(12, 5) if is_stack else jl.graphs.complete(6)
    models = jl.Ensemble(graph, uniform, uniform).draw(140)
    strength = np.where(np.arange(140) % 50 == 3, 8, 0.4)[:, None]
    models = jl.Ising.tree_unflatten(
        models.graph, (strength * models.J, models.h, models.offset, None)
    )
    solve = functools.partial(jl.solve, models, 1.0, jl.LoopyBP(max_iter=300, damping=0.1))
    expected, solution = on_the_cpu(solve), solve()
    assert 0 < np.count_nonzero(~expected.converged) <= 3
    assert (solution.iterations == expected.iterations).all()
    assert (solution.converged == expected.converged).all()
    close(solution.magnetization[expected.converged], expected.magnetization[expected.converged])


def test_a_tree_that_needs_more_rounds_than_usual():
    """Each level is a spin with two chains below it, so few spins go in a round."""
    parent = [0]

    def grow(above, levels):
        for _ in range(3):
            parent.append(above)
            above = len(parent) - 1
        for _ in range(2 * (levels > 0)):
            grow(above, levels - 1)

    grow(0, 6)
    rng = np.random.default_rng(0)
    B, K = rng.uniform(-1, 1, (2, len(parent), 1))
    K[:2] = 0
    subtree = B[:, 0].copy()
    for node in range(len(parent) - 1, 0, -1):
        subtree[parent[node]] += np.arctanh(np.tanh(K[node, 0]) * np.tanh(subtree[node]))

    def fields(parent):
        return tree_fields(plan_contraction(parent), B, K).subtree

    close(jax.jit(fields)(np.array(parent, np.int32))[1:, 0], subtree[1:])


@pytest.mark.parametrize("name", [pytest.param("tree_ep", marks=optimized)])
def test_a_sweep_of_tree_ep_seldom_waits(name):
    model = random_model(jl.graphs.square(12))

    def waits(sweeps):
        method = jl.TreeEP(tol=1e-300, max_iter=sweeps)
        return count_steps(lambda x: jl.log_z(x, 1.0, method), model)["waits"]

    assert waits(16) - waits(8) <= 8 * 2.25


def test_sweeps_run_in_loops_of_fixed_length():
    def advance(model):
        return jl.Chains.start(0, model, tempering=False).advance(model, 1500).spins

    assert count_steps(advance, random_model(jl.graphs.square(3)))["waits"] < 1500 / 10


def test_a_few_sweeps_never_wait():
    def advance(model):
        return jl.Chains.start(0, model, tempering=False).advance(model, 10).spins

    assert count_steps(advance, random_model(jl.graphs.square(3)))["waits"] == 0


SAMPLED_GRAPHS = {
    "odd torus": jl.graphs.square(3, periodic=True),
    "hub": jl.Graph(90, [(0, k) for k in range(1, 90)] + [(k, k + 1) for k in range(1, 89, 2)]),
    "dense": jl.graphs.complete(35),
    "stack": jl.ensembles.RandomRegular(16, 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (x != "odd torus")) for x in SAMPLED_GRAPHS]
)
def test_plain_chains_take_the_cpus_steps(name):
    """The manual states the order of their updates, and the noise belongs to the spins."""
    models = jl.Ensemble(SAMPLED_GRAPHS[name], jl.ensembles.PlusMinus(), 0.5).draw(2)

    def spins():
        return jl.Chains.start(0, models, 0.5, tempering=False).advance(models, 70).spins

    assert (spins() == on_the_cpu(spins)).all()


@slow
@pytest.mark.parametrize("h", [0.0, 0.3])
@pytest.mark.parametrize("J", [1.0, -1.0, jl.ensembles.PlusMinus(), jl.ensembles.Gaussian()])
def test_sampling_in_whole_colours_equals_enumeration(J, h):
    model = jl.Ensemble(jl.graphs.erdos_renyi(14, 4.0, seed=1), J, h).draw(1)[0]
    solution, exact = jl.solve(model, 0.7, jl.MonteCarlo(sweeps=4000)), enumerate_model(model, 0.7)
    assert solution.converged
    close(solution.correlation, exact.correlation, 0.02)
    close(solution.magnetization, exact.magnetization, 0.03)


@pytest.mark.parametrize(
    ("graph", "most"),
    [
        (jl.graphs.square(33, periodic=True), 4),
        (jl.graphs.cubic(7, periodic=True), 6),
        (jl.graphs.erdos_renyi(1000, 3.0, seed=0), 8),
    ],
)
def test_a_sweep_has_few_steps(graph, most):
    steps = lay_out(graph).steps
    assert sum(len(x.spin) for x in steps) <= most
    assert sorted(np.concatenate([x.spin.ravel() for x in steps])) == list(range(graph.n_spins))
    for own in steps:
        assert not np.isin(graph.edges, own.spin).all(axis=1).any()


@slow
def test_further_sweeps_of_a_solve_seldom_wait():
    """The last rounds of each stage wait one by one, however long the run."""

    def waits(sweeps):
        method = jl.MonteCarlo(sweeps=sweeps, interval=4)
        model = random_model(jl.graphs.square(3))
        return count_steps(lambda x: jl.log_z(x, 1.0, method), model)["waits"]

    assert waits(1000 + 6400) - waits(1000) < 6400 / 20


@slow
def test_a_whole_solve_waits_at_most_once_in_ten_sweeps():
    model = random_model(jl.graphs.square(3, periodic=True))
    assert count_steps(lambda x: jl.log_z(x, 1.0, "mc"), model)["waits"] <= 1500 / 10


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_projection_by_qr(rank):
    rng = np.random.default_rng(rank)
    left, right = (np.linalg.qr(rng.normal(size=(16, 16)))[0] for _ in range(2))
    values = 0.3 ** np.arange(16) * (np.arange(16) < (rank or 16))
    matrix = left * values @ right
    basis, lost = leading_subspace(jnp.asarray(matrix), 8, 8)
    close(basis @ basis.T, np.eye(8))
    least = (values[8:] ** 2).sum() / (values**2).sum()
    assert least * (1 - 1e-6) <= lost <= 2 * least + 1e-28


@slow
def test_mps_on_a_critical_ferromagnet():
    model = jl.Ising(jl.graphs.square(10), 1.0)
    solution = jl.solve(model, 0.44, jl.BoundaryMPS(bond_dim=8))
    assert_same(solution, jl.solve(model, 0.44, "exact"), 1e-6)
    assert 0 < solution.truncation_error < 1e-8


@slow
@pytest.mark.parametrize("shape", [(7, 5), (9, 10), (3, 13)])
@pytest.mark.parametrize("J", [1.0, -1.0, jl.ensembles.PlusMinus(), jl.ensembles.Gaussian()])
def test_mps_on_any_width_and_cold(shape, J, bits):
    model = jl.Ensemble(jl.graphs.square(shape), J, jl.ensembles.Uniform(-0.1, 0.1)).draw(1)[0]
    betas = np.array([0.44, 1.5, 4.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxloopWarning)
        solution = jl.solve(model, betas, jl.BoundaryMPS(bond_dim=32))
    exact, is_trusted = jl.solve(model, betas, "exact"), np.asarray(solution.converged)
    assert is_trusted[:2].all()
    tolerance = 1e-6 if bits == 64 else 2e-3
    close(solution.correlation[is_trusted], exact.correlation[is_trusted], tolerance)
    close(solution.log_z[is_trusted], exact.log_z[is_trusted], tolerance)


@slow
@pytest.mark.usefixtures("float32")
def test_mps_on_a_single_instance():
    model, method = random_model(jl.graphs.square((7, 9))), jl.BoundaryMPS(bond_dim=6)
    exact = jl.solve(model, 0.6, "exact")
    close(jl.solve(model, 0.6, method).magnetization, exact.magnetization, 1e-4)
    curvature = jax.jit(jax.grad(jax.grad(lambda beta: jl.log_z(model, beta, method))))(0.6)
    close(0.36 * curvature, jl.specific_heat(model, 0.6, "exact"), 0.02)


def test_a_chunk_of_random_graphs_is_short_however_large_the_device():
    class Device:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 40 * 2**30}

    def chunk_limit(graph):
        ensemble, betas = jl.Ensemble(graph), np.ones(16)
        study = Study(ensemble, None, 0, betas, 1, ensemble.draw(2), (Device(),), False, None, None)
        return ThermalJob(study, jl.LoopyBP(), Wanted((), ()), stability=True).chunk_limit()

    assert 500 < chunk_limit(jl.ensembles.RandomRegular(100, 3)) < 2000
    assert chunk_limit(jl.graphs.square(10)) > 10_000


def test_the_next_chunk_starts_before_this_one_is_fetched(monkeypatch):
    events, gathered = [], chunk_job._gathered
    monkeypatch.setattr(chunk_job, "_gathered", lambda *x: events.append("fetch") or gathered(*x))
    ensemble, chunks = jl.Ensemble(jl.graphs.square(3)), plain_chunks
    monkeypatch.setattr(
        "jaxloop.disorder.chunk_job.plain_chunks",
        lambda *x: (events.append("start") or chunk for chunk in chunks(*x)),
    )
    result = jl.disorder_average(ensemble, 0.7, 11, "exact", chunk_size=4, keep_samples=True)
    assert events == ["start", "start", "fetch", "start", "fetch", "fetch"]
    models = ensemble.draw(11)
    close(result.samples["energy"], [enumerate_model(models[k], 0.7).energy / 9 for k in range(11)])


FURTHER_JOBS = (
    *("sampled fit", "hidden spins", "sparse fit", "ground state", "tabu search", "overlaps"),
    *("second derivatives", "clamps", "the default", "cluster moves", "energy", "population"),
)


@tolerate_flags
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "job",
    [
        "fit",
        "average",
        *(pytest.param(job, marks=slow) for job in FURTHER_JOBS),
    ],
)
def test_all_programs_of_a_call_are_fit_for_a_gpu(job, tmp_path):
    spins = np.random.default_rng(0).choice([-1, 1], (200, 5))
    torus = jl.graphs.square(4, periodic=True)

    def energy(p):
        ensemble = jl.Ensemble(jl.graphs.square(2), jl.ensembles.PlusMinus(p))
        return jl.disorder_average(ensemble, BETAS, 4, "exact").mean["energy"].sum()

    jobs = {
        "fit": lambda: [jl.fit(spins, method=x, max_iter=3) for x in ("exact", "pseudolikelihood")],
        "average": lambda: jax.grad(energy)(0.3),
        "sampled fit": lambda: jl.fit(spins, method="mc", max_iter=3),
        "ground state": lambda: jl.ground_state(random_model(torus), "search", max_sweeps=50),
        "hidden spins": lambda: jl.fit(spins, hidden=2, max_iter=3).impute(
            np.where(np.eye(5), np.nan, spins[:5])
        ),
        "sparse fit": lambda: [
            jl.fit(np.tile(spins, 8)[:, :36], jl.graphs.square(6), x, max_iter=3, l2=0.1)
            for x in ("lbp", "pseudolikelihood")
        ],
        "tabu search": lambda: jl.ground_state(random_model(jl.graphs.complete(40)), "search"),
        "second derivatives": lambda: [
            f(random_model(torus), 0.4, method)
            for method in ("lbp", "il", "cl", "gbp", "exact", "clusters", "mf", "mc")
            for f in (jl.susceptibility, jl.specific_heat)
        ],
        "clamps": lambda: jl.solve(random_model(torus).clamp({0: 1}), 0.4, "lbp", stability=True),
        "the default": lambda: [
            jl.solve(jl.Ising(graph, 1.0, 0.1), 0.3)
            for graph in (jl.graphs.cubic(6), jl.graphs.erdos_renyi(200, 3.0), jl.graphs.square(40))
        ],
        "cluster moves": lambda: [
            jl.sample(jl.Ensemble(jl.graphs.square(8), J).draw(1), beta, 8, method="mc")
            for J, beta in [(1.0, 0.44), (jl.ensembles.Gaussian(), 2.0)]
        ],
        "energy": lambda: jax.grad(lambda s: random_model(torus).energy(s))(np.ones(16, "f")),
        "population": lambda: jl.population_dynamics(
            jl.Ensemble(jl.ensembles.RandomRegular(100, 3), jl.ensembles.PlusMinus()), 0.5, size=200
        ),
        "overlaps": lambda: jl.disorder_average(
            jl.Ensemble(torus, jl.ensembles.Gaussian()), BETAS, 4, CASES["mc"], overlaps=True
        ),
    }
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        jobs[job]()
    finally:
        jax.config.update("jax_dump_ir_to", "")
    modules = [path.read_text() for path in tmp_path.glob("*.mlir")]
    assert modules
    assert_fit_for_a_gpu("\n".join(modules))
