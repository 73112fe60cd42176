"""The search, its bounds, and max-product."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ground import runs, search
from jaxloop.ground.findings import Findings
from jaxloop.ground.landscape import Landscape, ModelArrays
from jaxloop.ground.population import _survivors, merge
from jaxloop.ground.records import first_record
from jaxloop.numerics import devices
from jaxloop.sampling.kernels import real_kernel
from jaxloop.sampling.layout import lay_out
from tests.ground.cases import KINDS, assert_sound, draw, energy_of, glass, lowest
from tests.support import close, slow, slow_in_ci, tolerate_flags

SMALL, DENSE = jl.graphs.triangular((3, 4), periodic=True), jl.graphs.complete(12)
TORUS = jl.graphs.square(8, periodic=True)
QUICK = {"max_sweeps": 100}


@pytest.mark.parametrize("graph", [SMALL, DENSE], ids=["sparse", "dense"])
def test_the_search_finds_what_enumeration_does(graph):
    for kind in KINDS:
        for clamps in (False, True):
            model = draw(graph, kind, 1, clamps)
            found, truth = jl.ground_state(model, "search", **QUICK), lowest(model)
            assert_sound(model, found, truth)
            close(found.energy, truth.energy)
            assert found.converged and 1 <= found.hits <= found.runs
            assert found.proven or found.hits >= 8


@tolerate_flags
@pytest.mark.usefixtures("bits")
def test_bounds_hold_for_poor_states_too():
    """One sweep of max-product leaves most states wrong, and none of those may be proven."""
    n_wrong = 0
    for graph in (SMALL, DENSE):
        models = [draw(graph, kind, seed, seed == 3) for kind in KINDS for seed in range(4)]
        found = jl.ground_state(jl.stack(models), "max_product", max_sweeps=1)
        for k, model in enumerate(models):
            truth = lowest(model)
            assert_sound(model, jax.tree.map(lambda x, k=k: x[k], found), truth)
            assert found.lower_bound[k] > truth.energy - 0.4 * abs(truth.energy - model.offset)
            n_wrong += found.energy[k] > truth.energy + 1e-5
    assert n_wrong > 20


def test_a_bound_that_meets_the_energy_is_a_proof():
    """Each triangle of an antiferromagnet breaks an edge, and n spins sum to at least 0."""
    found = jl.ground_state(jl.Ising(DENSE, -0.1), "search", **QUICK)
    assert (found.proven, found.runs) == (True, 4)
    close([found.energy, found.lower_bound], [-0.6, -0.6])
    with pytest.warns(jl.JaxloopWarning):
        lattice = jl.ground_state(
            jl.Ising(jl.graphs.triangular(60, periodic=True), -1.0), "max_product", max_sweeps=1
        )
    close(lattice.lower_bound, -3600)


@slow
@pytest.mark.parametrize("scale", [2.0**-400, 2.0**300])
def test_the_scale_changes_nothing(scale):
    model = glass(TORUS)
    plain = jl.ground_state(model, "search", **QUICK)
    scaled = jl.ground_state(jl.Ising(TORUS, scale * model.J), "search", **QUICK)
    assert (scaled.spins == plain.spins).all()
    assert (scaled.energy, scaled.hits) == (scale * plain.energy, plain.hits)
    close(plain.energy, jl.ground_state(model, "exact").energy)


@slow
def test_couplings_of_many_scales():
    rng = np.random.default_rng(0)
    J = rng.choice([-1, 1], (3, TORUS.n_edges)) * np.exp(3 * rng.normal(size=(3, TORUS.n_edges)))
    models = jl.Ising(TORUS, J, 0.1 * rng.normal(size=64))
    close(jl.ground_state(models, "search").energy, jl.ground_state(models, "exact").energy)


@tolerate_flags
def test_the_seed_and_not_the_cores_decides(monkeypatch):
    model, options = jl.Ising(TORUS, np.sign(glass(TORUS).J)), {"max_sweeps": 1, "runs": 2}
    first, other = (jl.ground_state(model, "search", seed=seed, **options) for seed in (1, 2))
    monkeypatch.setattr(search, "count_cores", lambda: 1)
    assert (jl.ground_state(model, "search", seed=1, **options).spins == first.spins).all()
    assert (first.spins != other.spins).any()


def test_too_few_hits_are_flagged():
    with pytest.warns(jl.JaxloopWarning, match="only [0-3] of 3 runs reached"):
        found = jl.ground_state(glass(TORUS), "search", runs=1, **QUICK)
    assert not found.converged and not found.proven
    assert "converged=False, hits=" in repr(found)
    assert jl.ground_state(glass(TORUS), "search", min_hits=None, **QUICK).runs == 12


def test_hits_count_only_the_lowest_energy():
    """Two pairs: each run solves one, and only together they solve both."""
    landscape = Landscape(jl.Graph(4, [(0, 1), (2, 3)]), np.array([-1.0, -2]), np.zeros(4))
    record, seen = first_record(landscape), []
    for spins in ([1, -1, 1, 1], [-1, 1, 1, 1], [1, 1, 1, -1], [1, -1, 1, -1], [1, 1, 1, 1]):
        record = record.after(landscape, np.array(spins, np.int8), 0.0)
        seen.append(record[1:])
    assert seen == [(1, 1, 1), (1, 2, 2), (-3, 0, 3), (-3, 1, 4), (-3, 1, 5)]


@tolerate_flags
@pytest.mark.parametrize("seconds", [0, 0.3])
def test_a_time_limit_ends_an_endless_search(seconds):
    models = glass(TORUS, batch=(2,))
    found = jl.ground_state(models, "search", time_limit=seconds, min_hits=None)
    assert (found.runs >= 1).all() and (found.energy < -64).all()


def test_an_interrupt_returns_the_best_so_far(monkeypatch, capsys):
    advance, calls = runs.advance_group, iter(range(10**6))

    def interrupting(*arguments):
        if next(calls) == 8:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(*arguments)

    monkeypatch.setattr(runs, "advance_group", interrupting)
    model, usual = glass(TORUS), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(jl.JaxloopWarning, match="interrupted"):
            found = jl.ground_state(model, "search", max_sweeps=10**9, min_hits=None, progress=True)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert found.interrupted
    close(found.energy, jl.ground_state(model, "exact").energy)
    assert f"energy {found.energy:.10g} in" in capsys.readouterr().err


@pytest.mark.parametrize("tuning", ["_CPU", pytest.param("_ACCELERATOR", marks=slow)])
def test_stacks(tuning, monkeypatch):
    monkeypatch.setattr(devices, "_CPU", getattr(devices, tuning))
    models = [draw(jl.graphs.erdos_renyi(n, 4, n), "gaussian", n, n == 11) for n in (9, 11, 12)]
    found = jl.ground_state(jl.stack(models), "search", **QUICK)
    close(found.energy, [lowest(model).energy for model in models])
    assert np.abs(found.spins).sum(axis=1).tolist() == [9, 11, 12]


@slow
def test_an_accelerator_gets_runs_side_by_side(monkeypatch):
    models = glass(SMALL, batch=(3,))
    one_by_one = jl.ground_state(models, "search", **QUICK)
    monkeypatch.setattr(devices, "_CPU", devices._ACCELERATOR)
    assert runs.group_size(SMALL, 12) == 16
    assert runs.group_size(jl.graphs.cubic(8), 10**6) >= 512
    close(jl.ground_state(models, "search", **QUICK).energy, one_by_one.energy)


@slow_in_ci
def test_each_sample_takes_its_own_route():
    graph = jl.graphs.cubic(5, periodic=True)
    J = np.asarray(glass(graph).J)
    found = jl.ground_state(jl.Ising(graph, [J, abs(J), J * (np.arange(len(J)) % 4 == 0)]))
    assert (found.method, found.converged.all()) == ("auto", True)
    assert (found.runs > 0).tolist() == (~found.proven).tolist() == [True, False, False]
    close(found.energy[1], -abs(J).sum())


@slow_in_ci
@pytest.mark.usefixtures("float32")
def test_the_defaults_on_wide_glasses():
    rng, graph = np.random.default_rng(0), jl.graphs.square((12, 40))
    J = rng.normal(size=(4, graph.n_edges))
    J[2], J[3] = np.sign(J[2]), J[3] * np.where(rng.random(graph.n_edges) < 0.3, 100, 1)
    models = jl.Ising(graph, J)
    close(jl.ground_state(models, "search").energy, jl.ground_state(models, "exact").energy)


@pytest.mark.usefixtures("bits")
@pytest.mark.parametrize("kind", KINDS)
def test_max_product_is_exact_on_trees(kind):
    rng = np.random.default_rng(0)
    tree = jl.Graph(200, [(k, rng.integers(max(0, k - 3), k)) for k in range(1, 200)])
    models = jl.stack([draw(tree, kind, seed, clamps=seed == 2) for seed in range(3)])
    found = jl.ground_state(models, "max_product")
    assert found.method == "max_product" and found.converged.all()
    close(found.energy, jl.ground_state(models, "exact").energy, 1e-7)


def test_max_product_says_when_it_fails():
    model = glass(TORUS)
    with pytest.warns(jl.JaxloopWarning, match="did not settle"):
        found = jl.ground_state(model, "max_product")
    assert not found.converged and not found.proven
    close(found.energy, energy_of(model, found.spins))


@tolerate_flags
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("scale", [1, 2.0**-23])
def test_a_last_digit_is_enough_to_deny_a_proof(scale):
    """The best of all even splits gains a little on each edge that it cuts."""
    best, (i, j) = np.arange(12) % 2 * 2 - 1, DENSE.edges.T
    model = jl.Ising(DENSE, -scale * (1e7 + (best[i] != best[j])))
    for seed in range(4):
        found = jl.ground_state(model, "max_product", seed=seed)
        assert not found.proven or found.energy == energy_of(model, best)
    findings = Findings.unsolved(
        DENSE, ModelArrays(*(np.asarray(x)[None] for x in (model.J, model.h, 0.0, 0 * best)))
    )
    assert not findings.landscapes.tighten(2 * scale / findings.landscapes.scale)[1]


@slow
def test_merges_take_the_better_side_of_each_cluster():
    """On a ring cut into arcs that are long, so that labels must travel far."""
    graph, rng = jl.graphs.chain(600, periodic=True), np.random.default_rng(0)
    model = jl.Ising(graph, rng.normal(size=600), 1 + rng.normal(size=600))
    old = np.where(rng.random((600, 8)) < 0.5, 1, -1).astype(np.int8)
    arcs = [slice(1, 100), slice(101, 240), slice(590, 599)]
    new, expected = old.copy(), old.copy()
    for arc in arcs:
        new[arc] *= -1
        for lane in range(8):
            trial = expected[:, lane].copy()
            trial[arc] *= -1
            expected[:, lane] = min(trial, expected[:, lane], key=lambda s: energy_of(model, s))
    layout = lay_out(graph)
    kernel = real_kernel(layout, model.h, model.J)
    merged = merge(kernel, *(jnp.asarray(x[layout.spin]) for x in (old, new)))
    assert np.array_equal(merged[layout.row], expected)


@pytest.mark.parametrize("island", [8, 32])
def test_resampling_copies_each_state_by_its_weight_within_its_island(island):
    rng = np.random.default_rng(0)
    logs = 2 * rng.normal(size=64)
    copies = np.bincount(
        _survivors(jnp.asarray(logs), rng.random(64), jnp.int32(island)), minlength=64
    )
    weights = np.exp(logs).reshape(-1, island)
    assert (abs(copies - (island * weights / weights.sum(1, keepdims=True)).ravel()) < 1).all()


def test_only_short_runs_on_random_graphs_breed_less():
    def island(graph, sweeps):
        return runs.timetable_for(graph, sweeps, 10**6).island[0]

    expander, lattice = jl.graphs.erdos_renyi(1000, 6, 0), jl.graphs.cubic(10, periodic=True)
    assert [island(expander, 500), island(expander, 2000), island(lattice, 500)] == [32, 8, 8]
