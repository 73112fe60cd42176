"""Both methods with a width, as users meet them."""

import json

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.cli import main
from jaxloop.disorder.settings import check_continues, describe
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    optimized,
    random_model,
    reference,
    rms,
    slow,
    tolerate_flags,
)

CLASSES = [jl.IndependentLoops, jl.LoopClusters]
GRID = jl.graphs.square(6)


def gap(solution, truth):
    truth = truth if isinstance(truth, dict) else vars(truth)
    names = ("magnetization", "correlation")
    return np.maximum(*(rms(getattr(solution, name), truth[name]) for name in names))


def stated(solution):
    return np.maximum(rms(solution.magnetization_error, 0), rms(solution.correlation_error, 0))


def standard(name):
    case = next(case for case in reference("standard_models") if case["name"] == name)
    return jl.Ising(jl.Graph(case["n_spins"], case["edges"]), case["J"], case["h"]), case


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize("width", [0, 21, 2.5, "4"])
def test_bad_widths(cls, width):
    with pytest.raises(jl.InputError, match="width"):
        cls(width=width)


def test_too_much_memory_is_refused():
    with pytest.raises(jl.InputError, match="GB.*smaller width"):
        jl.solve(jl.Ising(jl.graphs.cubic(8), 0.1), 1.0, jl.IndependentLoops(width=20))


@pytest.mark.parametrize("cls", CLASSES)
def test_a_width_that_covers_the_graph_is_exact(cls):
    model = random_model(jl.graphs.square((3, 4)))
    solution = jl.solve(model, 30.0, cls(width=3))
    assert_same(solution, enumerate_model(model, 30.0))
    assert solution.method == cls(width=3)
    assert 0 < solution.log_z_error < 1e-9


def test_width_one_is_the_tree():
    assert jl.IndependentLoops(width=1) == jl.IndependentLoops()


def test_a_checkpoint_without_a_width_goes_on_around_the_tree_alone():
    def record(method):
        return {"settings": {"method": method}, "fingerprints": {}}

    stored = record({"type": "IndependentLoops", "tree": "max_weight", "seed": 0})
    check_continues("a", stored, record(describe(jl.IndependentLoops())))
    with pytest.raises(jl.InputError, match="width was 1 and is now 4"):
        check_continues("a", stored, record(describe(jl.IndependentLoops(width=4))))


@slow
@tolerate_flags
@pytest.mark.parametrize(
    "method",
    [jl.LoopClusters(width=3), pytest.param(jl.IndependentLoops(width=3), marks=optimized)],
    ids=repr,
)
def test_errors_cover_glasses_magnets_and_hidden_phases(method):
    glass, one = random_model(GRID), np.ones(GRID.n_spins)
    cases = [
        (0.5 * glass.J, 0.5 * glass.h),
        (glass.J, 0 * one),
        (np.sign(glass.J) / 2, glass.h / 2),
        (0.44, 0 * one),
        (-0.3, 0.2 * one),
        (1.0, 0.01 * one),  # whose messages pick one of two phases
    ]
    J, h = (np.stack(x) for x in zip(*((J + 0 * glass.J, h) for J, h in cases), strict=True))
    solution, truth = (jl.solve(jl.Ising(GRID, J, h), 1.0, x) for x in (method, "exact"))
    assert (gap(solution, truth) <= stated(solution)).all()
    assert (abs(solution.log_z - truth.log_z) <= solution.log_z_error).all()
    assert (abs(solution.energy - truth.energy) <= solution.energy_error).all()
    assert gap(solution, truth)[0] < 2e-3
    assert stated(solution)[0] < 0.1


@slow
def test_clusters_miss_only_long_loops():
    """On a square lattice the first loops that width 4 misses have 12 edges."""
    model, betas = jl.Ising(jl.graphs.square(9), 1.0), np.array([0.1, 0.15])
    errors = jl.log_z(model, betas, "exact") - jl.log_z(model, betas, jl.LoopClusters(width=4))
    assert 12 <= np.log(errors[1] / errors[0]) / np.diff(np.log(np.tanh(betas)))[0] < 12.7


@slow
def test_clusters_of_width_one_are_belief_propagation():
    model = random_model(GRID)
    solution, truth = (jl.solve(model, 0.4, x) for x in (jl.LoopClusters(width=1), "exact"))
    assert gap(solution, jl.solve(model, 0.4, "lbp")) < 1e-4
    assert gap(solution, truth) < stated(solution)


@slow
@tolerate_flags
@pytest.mark.parametrize("cls", CLASSES)
def test_float32_is_right_or_flagged(cls, float32):
    model, betas = random_model(GRID), np.array([0.5, 1, 2, 4, 8, 30, 300])
    solution, truth = (jl.solve(model, betas, x) for x in (cls(width=4), "exact"))
    is_sound = np.asarray(solution.converged & solution.physical)
    assert is_sound[:2].all()
    assert (gap(solution, truth) <= stated(solution))[is_sound].all()


@slow
def test_traced_couplings_choose_the_same_subgraph():
    models, method = random_model(GRID, batch=(3,)), jl.IndependentLoops(width=3)
    traced = jax.jit(jax.vmap(lambda model: jl.log_z(model, 1.0, method)))(models)
    close(traced, jl.log_z(models, 1.0, method))


@slow
def test_random_graphs_share_a_program(compilations):
    def solve(seeds):
        graphs = [jl.graphs.random_regular(16, 4, seed=seed) for seed in seeds]
        models = [random_model(graph, seed) for seed, graph in enumerate(graphs)]
        values = jl.log_z(jl.stack(models), 0.5, jl.IndependentLoops(width=3))
        assert abs(np.asarray(values)[0] - enumerate_model(models[0], 0.5).log_z) < 0.02

    solve([0, 1])
    before = len(compilations)
    solve([2, 3])
    assert len(compilations) == before


@slow
@tolerate_flags
def test_independent_loops_at_width_6_on_the_reference_lattices():
    errors = {1: [], 2: []}
    for case in reference("libdai_10x10"):
        model = jl.Ising(jl.Graph(100, case["edges"]), case["J"], case["h"])
        m = jl.solve(model, float(case["beta"]), jl.IndependentLoops(width=6)).magnetization
        errors[case["beta"]].append(rms(m, case["methods"]["exact"]["magnetization"]))
    assert np.mean(errors[1]) < 2e-3
    assert np.mean(errors[2]) < 1e-2


@slow
@tolerate_flags
def test_clusters_at_width_8_where_belief_propagation_fails():
    models = random_model(jl.graphs.square(20), batch=(8,))
    solution, truth = (jl.solve(models, 2.0, x) for x in (jl.LoopClusters(width=8), "mps"))
    assert not jl.solve(models, 2.0, "lbp").converged.all()
    assert solution.converged.all()
    assert rms(solution.magnetization, truth.magnetization).mean() < 1e-3


@slow
@tolerate_flags
def test_clusters_at_width_8_are_within_the_noise_of_the_torus():
    model, case = standard("square torus, glass in fields")
    noise = np.maximum(case["magnetization_error"], case["correlation_error"])
    assert (gap(jl.solve(model, case["beta"], jl.LoopClusters(width=8)), case) < 1.2 * noise).all()


@slow
@tolerate_flags
def test_a_large_torus_agrees_with_its_closed_form():
    model = jl.Ising(jl.graphs.square(64, periodic=True), 1.0)
    solution = jl.solve(model, [0.25, 0.44, 1.0], jl.LoopClusters(width=6))
    truth = np.array([jl.closed_forms.kaufman_log_z(64, beta) for beta in (0.25, 0.44, 1.0)])
    assert (abs(solution.log_z - truth) <= solution.log_z_error).all()
    assert solution.log_z_error[0] < 0.02


@slow
@tolerate_flags
def test_a_subgraph_beats_the_message_passing_on_a_cold_sparse_glass():
    model, case = standard("sparse random, glass in fields")
    methods = (jl.IndependentLoops(width=10), "gbp", "tree_ep")
    own, *others = (
        rms(jl.solve(model, 2.0, x).magnetization, case["magnetization"][1]) for x in methods
    )
    assert own < min(others) / 3


@slow
@tolerate_flags
@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize("name", [case["name"] for case in reference("standard_models")])
def test_errors_on_the_standard_models(name, cls):
    model, case = standard(name)
    solution = jl.solve(model, case["beta"], cls(width=6))
    is_sound = np.asarray(solution.converged & solution.physical)
    noise = 2 * np.maximum(case["magnetization_error"], case["correlation_error"])
    assert (gap(solution, case) <= 2 * stated(solution) + noise)[is_sound].all()
    allowed = 2 * solution.log_z_error + 4 * np.array(case["log_z_error"])
    assert (abs(solution.log_z - np.array(case["log_z"])) <= allowed)[is_sound].all()
    jax.clear_caches()


@slow
@tolerate_flags
@pytest.mark.parametrize(("cls", "most_flagged"), [(jl.IndependentLoops, 0), (jl.LoopClusters, 1)])
def test_a_cold_fit_recovers_the_couplings(cls, most_flagged):
    errors = []
    for model in (random_model(GRID, seed) for seed in range(5)):
        truth = jl.solve(model, 1 / 0.7, "exact")
        result = jl.fit(jl.Moments(truth.magnetization, truth.correlation), GRID, cls(width=4))
        errors += [rms(0.7 * result.model.J, model.J)] if result.converged else []
    assert len(errors) >= 5 - most_flagged
    assert max(errors) < 0.01


@slow
@pytest.mark.parametrize("cls", CLASSES)
def test_averages_and_comparisons(cls):
    ensemble = jl.Ensemble(GRID, jl.ensembles.Uniform(-1, 1), jl.ensembles.Uniform(-1, 1))
    own, truth = (jl.disorder_average(ensemble, [0.7], 4, x) for x in (cls(width=4), "exact"))
    close(own.mean["energy"], truth.mean["energy"], 1e-3)
    rows = jl.compare(random_model(GRID), 0.7, ["lbp", cls(width=4)]).rows
    assert rows[2].method == f"{cls.__name__}(width=4)"
    assert rows[2].magnetization_error < rows[1].magnetization_error / 10


@pytest.mark.parametrize("name", ["il", "clusters"])
def test_the_command_line(name, tmp_path, capsys):
    model = random_model(jl.graphs.square((3, 4)))
    jl.write(model, tmp_path / "model.uai")
    assert not main(["solve", str(tmp_path / "model.uai"), "-m", name, "--width", "3", "--json"])
    close(json.loads(capsys.readouterr().out)["log_z"], enumerate_model(model).log_z, 1e-6)
    arguments = ["compare", str(tmp_path / "model.uai"), "--width", "3", "--json", "-m"]
    assert not main([*arguments, name])
    assert "width=3" in json.loads(capsys.readouterr().out)["rows"][1]["method"]
    assert main([*arguments, "lbp"]) == 2


def rings(graph, side):
    """The couplings of frustrated rings along the last axis of a torus, and no others."""
    gaps = np.diff(np.sort(graph.edges), axis=1)[:, 0]
    return 1.0 * (gaps == 1) - (gaps == side - 1)


@slow
@tolerate_flags
@pytest.mark.parametrize(
    ("graph", "side"), [(jl.graphs.square(32, True), 32), (jl.graphs.cubic(10, True), 10)], ids=repr
)
def test_errors_cover_strong_loops_that_no_window_holds(graph, side):
    betas = np.array([0.8, 1.5, 2, 3.5])
    model, t = jl.Ising(graph, rings(graph, side)), np.tanh(betas)[:, None]
    solution = jl.solve(model, betas, jl.LoopClusters(width=4))
    correlation = np.asarray(model.J) * (t - t ** (side - 1)) / (1 - t**side)
    log_z = graph.n_spins * (np.log(2 * np.cosh(betas)) + np.log1p(-(t[:, 0] ** side)) / side)
    assert (rms(solution.correlation, correlation) <= stated(solution)).all()
    assert (abs(solution.log_z - log_z) <= solution.log_z_error).all()


@slow
@tolerate_flags
def test_errors_on_an_antiferromagnet_whose_odd_period_forces_walls():
    graph = jl.graphs.square(7, periodic=True)
    models = jl.Ising(graph, -0.9, 0.5 * np.random.default_rng(1).normal(size=(120, 49))[80:])
    solution, truth = (jl.solve(models, 1.0, x) for x in (jl.IndependentLoops(width=6), "exact"))
    ratios = (gap(solution, truth) / stated(solution))[np.asarray(solution.physical)]
    assert len(ratios) > 30
    assert ratios.max() < 2
