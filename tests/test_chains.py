"""Chains that the user holds, and the energy of their states."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jaxloop as jl
from jaxloop.sampling.layout import lay_out
from tests.support import DATA, close, enumerate_model, random_model, slow

GRAPH = jl.graphs.triangular(3)
MODEL = random_model(GRAPH)
KEY = jax.random.key(0)
both_kinds = pytest.mark.parametrize("tempering", [False, True], ids=["plain", "tempered"])


def bipartite(n, m):
    return jl.Graph(n + m, list(itertools.product(range(n), range(n, n + m))))


def start(model=MODEL, beta=1.0, tempering=True, key=KEY, **options):
    return jl.Chains.start(key, model, beta, 4000, tempering=tempering, **options)


def assert_moments(spins, model, beta=1.0):
    """Within 4.5 standard errors of independent chains."""
    spins, exact = np.asarray(spins, float), enumerate_model(model, beta)
    bonds = spins[:, model.graph.edges].prod(axis=-1)
    for seen, truth in ((spins, exact.magnetization), (bonds, exact.correlation)):
        error = np.sqrt((np.abs(1 - truth**2) + 4 / len(seen)) / len(seen))
        assert (np.abs(seen.mean(axis=0) - truth) < 4.5 * error).all()


def couplings_of(model):
    matrix = np.zeros((model.graph.n_spins,) * 2)
    matrix[tuple(model.graph.edges.T)] = model.J
    return matrix + matrix.T


def order_in_the_manual(graph):
    is_linked = couplings_of(jl.Ising(graph, 1.0)) > 0
    steps = scipy.sparse.csgraph.shortest_path(is_linked)
    colours = steps[np.arange(len(steps)), np.isfinite(steps).argmax(axis=1)] % 2
    if (colours[graph.edges[:, 0]] == colours[graph.edges[:, 1]]).any():
        for i in range(graph.n_spins):
            colours[i] = min(set(range(i + 1)) - set(colours[:i][is_linked[i, :i]]))
    return np.argsort(colours, kind="stable")


@pytest.mark.parametrize(
    "edges",
    [
        [(0, 1), (1, 2), (2, 3), (0, 3)],
        [(0, 1), (0, 2), (1, 2), (0, 3)],
        pytest.param([(0, 2), (1, 3), (2, 3)], marks=slow),
        pytest.param(list(itertools.combinations(range(4), 2)), marks=slow),
    ],
    ids=["ring", "triangle with a leaf", "path", "complete"],
)
def test_a_sweep_has_the_transition_matrix_of_the_manual(edges):
    model, beta, count = random_model(jl.Graph(4, edges), 3), 0.8, 40_000
    states, matrix = enumerate_model(model).states, np.eye(16)
    for i in order_in_the_manual(model.graph):
        up = scipy.special.expit(2 * beta * (states @ couplings_of(model)[i] + model.h[i]))
        keeps_others = (np.delete(states[:, None] == states, i, axis=-1)).all(axis=-1)
        matrix = matrix @ (keeps_others * np.where(states[:, i] > 0, up[:, None], 1 - up[:, None]))
    first = np.repeat(states, count, axis=0)
    chains = jl.Chains.start(KEY, model, beta, len(first), first, tempering=False)
    numbers = (np.asarray(chains.advance(model, 1).spins) > 0) @ [8, 4, 2, 1]
    seen = np.array([np.bincount(row, minlength=16) for row in numbers.reshape(16, count)])
    assert scipy.stats.chisquare(seen.ravel(), count * matrix.ravel(), ddof=15).pvalue > 1e-4


def with_hubs():
    edges = {(k, j) for k in (7, 90) for j in range(100, 160)} | {(k, k + 1) for k in range(199)}
    return jl.Graph(200, sorted(edges))


@pytest.mark.parametrize(
    ("graph", "kind"),
    [
        (with_hubs(), "sparse"),
        (jl.graphs.erdos_renyi(30, 15.0), "dense"),
        (jl.Graph(40, np.random.default_rng(0).permutation(40)[bipartite(25, 15).edges]), "sides"),
        pytest.param(jl.graphs.square(5, True), "sparse", marks=slow),
    ],
    ids=["hubs", "dense", "bipartite", "odd torus"],
)
def test_every_kernel_updates_in_the_order_of_the_manual(graph, kind):
    """At T = 0 a sweep has no noise."""
    layout = lay_out(graph, True)
    assert (bool(layout.steps), layout.across is not None) == (kind == "sparse", kind == "sides")
    model = random_model(graph, field=0.2).clamp({3: 1})
    chains = jl.Chains.start(KEY, model, np.inf, 8, tempering=False)
    spins = np.array(chains.spins)
    for i in 2 * [k for k in order_in_the_manual(graph) if k != 3]:
        spins[:, i] = np.sign(spins @ couplings_of(model)[i] + model.h[i])
    assert np.array_equal(chains.advance(model, 2).spins, spins)


@slow
@pytest.mark.parametrize(
    "graph",
    [jl.graphs.random_regular(24, 8), jl.graphs.complete(101), bipartite(14, 14)],
    ids=["sparse", "dense", "bipartite"],
)
def test_a_tie_at_zero_temperature_is_a_fair_coin(graph):
    """Spin 0 is updated first. Its field cancels its neighbours, but only before rounding."""
    first = np.random.default_rng(0).choice([-1, 1], (8, 1, graph.n_spins))
    first[0, 0] = np.sign(np.arange(graph.n_spins) - graph.n_spins / 2 + 0.1)
    J = np.array([0.1, 0.7, 1 / 13, 1.0, -0.1, 1e-30, 0.3, 1e9])[:, None]
    h = -J * (first[:, 0] @ couplings_of(jl.Ising(graph, 1.0))) * np.eye(graph.n_spins)[0]
    models = jl.Ising(graph, J * np.ones(graph.n_edges), h)
    chains = start(models, np.inf, False, spins=first).advance(models, 1)
    close(chains.spins[..., 0].mean(axis=1), 0, 0.07)


@slow
@both_kinds
def test_huge_terms_leave_the_other_spins_right(tempering):
    J, h = np.zeros(GRAPH.n_edges), np.zeros(9)
    (i, j), J[0], J[-1], h[4] = GRAPH.edges[-1], 1e8, 1.0, 1e25
    model = jl.Ising(GRAPH, J, h)
    chains = start(model, tempering=tempering).advance(model, 300)
    close((chains.spins[:, i] * chains.spins[:, j]).mean(), np.tanh(1), 0.05)
    assert (chains.spins[:, 4] == 1).all()
    assert not tempering or chains.swap_rate < 0.02
    close(chains.advance(model, 5, beta=0.0).spins.mean(axis=0), 0, 0.08)


@slow
def test_clamps_that_weight_decay_has_shrunk_still_hold():
    model = jax.tree.map(lambda x: 0.999 * x, MODEL.clamp({4: -1}))
    assert_moments(start(model).advance(model, 60).spins, model)


@slow
def test_tempered_chains_recover_from_a_value_that_was_not_valid():
    broken = jl.Ising.tree_unflatten(GRAPH, (np.nan * MODEL.J, MODEL.h, MODEL.offset, None))
    chains = jax.jit(start)(broken)  # outside jit, the NaN would raise an InputError
    assert np.isnan(chains.swap_rate)
    chains = jax.jit(lambda chains, model: chains.advance(model, 70))(chains, broken)
    assert not chains.spins.any()
    assert np.isnan(chains.swap_rate)
    chains = chains.advance(MODEL, 100, beta=2.0)
    assert_moments(chains.spins, MODEL, 2.0)
    assert 0.2 < chains.swap_rate < 0.9


@both_kinds
def test_changed_chains_reach_the_new_moments_without_a_compilation(tempering, compilations):
    changes = [(random_model(GRAPH, 1), 0.6), (MODEL.clamp({4: -1}), 1.2), (MODEL, 0.0)]
    chains = start(tempering=tempering).advance(MODEL, 100, beta=1.0)
    assert_moments(chains.spins, MODEL)
    before = len(compilations)
    for k, (model, beta) in enumerate(changes):
        chains = chains.advance(model, 100 + k, beta)
        assert_moments(chains.spins, model, beta)
    assert len(compilations) == before
    assert (chains.sweeps, chains.beta) == (403, 0)


@pytest.mark.parametrize("tempering", [False, pytest.param(True, marks=slow)])
def test_a_bipartite_model_is_swept_to_its_exact_moments(tempering):
    graph = bipartite(14, 13)
    full = random_model(graph, field=0.5)
    model = jl.Ising(graph, 0.3 * full.J, full.h)
    assert lay_out(graph, not tempering).across is not None
    spins = np.asarray(start(model, tempering=tempering).advance(model, 60).spins, float)
    visible = np.array(list(itertools.product([-1, 1], repeat=14)))
    fields = visible @ couplings_of(model)[:14, 14:] + model.h[14:]
    p = scipy.special.softmax(visible @ model.h[:14] + np.log(np.cosh(fields)).sum(axis=1))
    close(spins.mean(axis=0), p @ np.hstack([visible, np.tanh(fields)]), 0.06)
    close(spins[:, :14].T @ spins[:, 14:] / 4000, (visible.T * p) @ np.tanh(fields), 0.07)
    if tempering:
        solution = jl.solve(model, 1.0, "mc")
        close(solution.magnetization[:14], p @ visible, 0.02)


@slow
def test_tempering_crosses_a_barrier_and_plain_dynamics_does_not():
    magnet = jl.Ising(GRAPH, 2.0, -0.03)
    assert start(magnet, 3.0, False, spins=1).advance(magnet, 100).spins.mean() > 0.99
    tempered = start(magnet, 3.0, spins=1)
    assert (tempered.spins == 1).all()
    tempered = tempered.advance(magnet, 100)
    assert_moments(tempered.spins, magnet, 3.0)
    assert 0.1 < tempered.swap_rate < 1


@slow
@both_kinds
def test_batches_of_models_and_temperatures(tempering):
    models, betas = random_model(GRAPH, batch=(2,)), np.array([[0.9, 0.0], [0.3, 0.9]])
    first = np.random.default_rng(0).choice([-1, 1], (2, 2, 2, 4000, 9))
    chains = start(models, betas, tempering, spins=first)
    assert np.array_equal(chains.spins, first)
    for beta in (betas, betas[::-1]):
        chains = chains.advance(models, 80, beta)
        for k, i, j in np.ndindex(2, 2, 2):
            assert_moments(chains.spins[k, i, j], models[k], beta[i, j])
    assert np.array_equal(jax.tree.map(lambda x: x[1], chains).spins, chains.spins[1])


@slow
@both_kinds
def test_a_stack_of_graphs(tempering):
    members = [random_model(jl.graphs.chain(4)), random_model(jl.graphs.complete(6))]
    models = jl.stack(members)
    spins = start(models, tempering=tempering).advance(models, 1000).spins
    assert not spins[0, :, 4:].any()
    for k, model in enumerate(members):
        assert_moments(spins[k, :, : model.graph.n_spins], model)
        close(models.energy(spins)[k], model.energy(spins[k, :, : model.graph.n_spins]))


@slow
@both_kinds
@pytest.mark.parametrize("J", [1.0, -1.0])
def test_long_runs_of_few_chains_on_uniform_models(J, tempering, bits):
    model = jl.Ising(jl.graphs.triangular(3, True), J)
    betas = [0.1, 0.25] if J > 0 and not tempering else [0.25, 2.0]

    def step(chains, _):
        chains = chains.advance(model, 2)
        return chains, model.energy(chains.spins)

    chains = jl.Chains.start(KEY, model, betas, 2, tempering=tempering)
    energies = np.asarray(jax.lax.scan(step, chains, length=200_100)[1][100:], float)
    blocks = energies.mean(axis=-1).reshape(100, -1, 2).mean(axis=1)
    exact = [enumerate_model(model, beta).energy for beta in betas]
    assert (abs(blocks.mean(axis=0) - exact) < 4 * blocks.std(axis=0) / 10 + 1e-4).all()


@pytest.mark.parametrize("tempering", [False, pytest.param(True, marks=slow)])
def test_jit_scan_and_vmap_give_the_states_of_a_plain_loop(tempering):
    fields = np.linspace(-1, 1, 5)

    def step(chains, h):
        chains = chains.advance(jl.Ising(GRAPH, MODEL.J, h), 9)
        return chains, chains.spins

    def scanned(key):
        return jax.lax.scan(step, start(key=key, tempering=tempering), fields)

    keys = jax.random.split(KEY)
    together, spins = jax.jit(jax.vmap(scanned))(keys)
    chains = start(key=keys[1], tempering=tempering)
    for k, h in enumerate(fields):
        chains, expected = step(chains, h)
        assert np.mean(spins[1, k] != expected) < 1e-3  # rounding may turn a rare decision
    later = together.advance(MODEL).spins
    assert np.mean(later[1] != chains.advance(MODEL).spins) < 1e-3
    assert np.mean(later[0] != later[1]) > 0.2


@both_kinds
def test_a_run_may_be_split_saved_and_pickled(tempering, tmp_path):
    chains = start(tempering=tempering)
    whole, part = chains.advance(MODEL, 90), chains.advance(MODEL, 37)
    part.save(tmp_path / "chains.npz")
    for resumed in (
        part,
        jl.Chains.load(tmp_path / "chains.npz"),
        pickle.loads(pickle.dumps(part)),
    ):
        assert np.array_equal(resumed.advance(MODEL, 53).spins, whole.spins)
    assert repr(whole) == f"Chains(shape=(4000, 9), tempering={tempering}, sweeps=90)"
    (tmp_path / "cut.npz").write_bytes((tmp_path / "chains.npz").read_bytes()[:-99])
    for path, cause in (
        (tmp_path / "cut.npz", "damaged"),
        (DATA / "model_v1.npz", "no jaxloop chains"),
    ):
        with pytest.raises(jl.InputError, match=cause):
            jl.Chains.load(path)


def test_a_version_1_file_opens_and_goes_on():
    """It holds 500 chains of MODEL after 50 sweeps."""
    chains = jl.Chains.load(DATA / "chains_v1.npz")
    assert (chains.sweeps, chains.beta.tolist()) == (50, [1.0, 0.5])
    for later in (chains, chains.advance(MODEL, 20)):
        for spins, beta in zip(later.spins, (1.0, 0.5), strict=True):
            assert_moments(spins, MODEL, beta)


def test_other_models_and_betas_get_other_noise():
    free = jl.Ising(GRAPH, 0.0)
    chains = start(free, tempering=False)
    runs = [
        (free, 1.0),
        (free, 1.001),
        (jl.Ising(GRAPH, 1e-3), 1.0),
        (jl.Ising(GRAPH, 0.0, 1e-3), 1.0),
    ]
    spins = [np.ravel(chains.advance(model, 1, beta).spins) for model, beta in runs]
    close(np.corrcoef(spins), np.eye(4), 0.025)


def test_a_released_clamp_starts_from_its_value():
    magnet = jl.Ising(GRAPH, 1.0)
    held = start(magnet, np.inf, False).advance(magnet.clamp(dict.fromkeys(range(9), -1)), 1)
    assert (held.advance(magnet, 3).spins == -1).all()


def test_a_traced_value_that_is_not_valid_gives_no_states():
    chains = start(tempering=False)

    @jax.jit
    def spins(J, beta):
        return chains.advance(jl.Ising(GRAPH, J, MODEL.h), 2, beta).spins

    assert [bool(spins(*x).any()) for x in [(1.0, 1.0), (np.nan, 1.0), (1.0, -1.0)]] == [1, 0, 0]
    assert not spins(1e37, 1.0).any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: start(key=jax.random.split(KEY)), "one key"),
        (lambda: start(key=0.5), "integer or a JAX key"),
        (lambda: start(beta=-1), "must not be negative"),
        (lambda: start(beta=np.inf), "tempering=False"),
        (lambda: start(beta=1e39, tempering=False), "below 3e38"),
        (lambda: start(beta=[]), "empty"),
        (lambda: start(spins=np.zeros(9)), r"2 \* x - 1"),
        (lambda: start(spins=np.ones((3, 9))), "does not broadcast"),
        (lambda: start(tempering=False, rungs=4), "belong to tempering"),
        (lambda: start().advance(jl.Ising(jl.graphs.chain(3), 1.0)), "have 9 spins"),
        (lambda: start().advance(random_model(GRAPH, batch=(2,))), "does not broadcast"),
        (lambda: start().advance(MODEL, beta=[1, 2]), "does not broadcast"),
        (lambda: start(tempering=False).advance(jl.Ising(GRAPH, 1.0, 1e31)), "below 1e30"),
        (lambda: start().advance(jax.tree.map(lambda x: x * np.nan, MODEL)), "not NaN"),
        (lambda: start(jl.Ising(GRAPH, 1e20)), "below 1e15"),
        (lambda: start().advance(MODEL, -1), "at least 0"),
        (lambda: jl.Chains.start(0, MODEL, n_chains=2**25), r"2\^31"),
        (lambda: MODEL.energy(np.eye(9)), r"2 \* x - 1"),
        (lambda: MODEL.energy(np.ones(8)), r"shape \(..., 9\)"),
        (lambda: random_model(GRAPH, batch=(2,)).energy(np.ones((3, 9))), "length 1"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(jl.InputError, match=cause):
        call()


@pytest.mark.parametrize("count", [3, 512], ids=["by gathers", "by a product"])
def test_energies_and_their_gradient(count):
    model = jl.Ising(GRAPH, MODEL.J, MODEL.h, 0.7)
    exact = enumerate_model(model)
    states = exact.states[-count:]
    close(model.energy(states.astype(np.int8)), exact.energies[-count:])
    slope = jax.grad(lambda x: x.energy(states).mean())(model)
    close(slope.h, -states.mean(axis=0))
    close(slope.J, -states[:, GRAPH.edges].prod(axis=-1).mean(axis=0))


def test_the_first_axes_of_states_are_the_batch():
    models = random_model(GRAPH, batch=(3,))
    table = np.array([enumerate_model(models[k]).energies[:9] for k in range(3)])
    states = jnp.asarray(enumerate_model(MODEL).states[:9])
    close(models.energy(states.reshape(3, 3, 9)), [table[k, 3 * k : 3 * k + 3] for k in range(3)])
    close(models.energy(states[None]), table)
    close(models.energy(states[4]), table[:, 4])


@both_kinds
def test_chains_and_samples_work_under_strict_promotion(tempering, float32):
    def run(model):
        chains = jl.Chains.start(0, model, [0.5, 1.0], spins=1, tempering=tempering)
        return model.energy(chains.advance(model).spins), jl.sample(model, 0.44)

    with jax.numpy_dtype_promotion("strict"):
        energy, states = jax.eval_shape(run, random_model(GRAPH).clamp({0: 1}))
    assert (energy.shape, energy.dtype.itemsize, states.shape) == ((2, 64), 4, (1000, 9))
