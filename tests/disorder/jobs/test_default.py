"""Averages by the default method, and checkpoints from before it checked itself."""

import shutil

import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, RandomRegular
from tests.support import DATA, close, slow, slow_in_ci


@slow_in_ci
def test_an_earlier_checkpoint_extends_by_its_own_method(tmp_path):
    ensemble = jl.Ensemble(jl.graphs.square(12, periodic=True), Gaussian(), 0.2)
    path = shutil.copy(DATA / "average_default_v1.npz", tmp_path)
    with pytest.warns(jl.JaxloopWarning, match="made by 'gbp', and goes on with it"):
        extended = jl.disorder_average(ensemble, 0.3, 4, checkpoint=path, chunk_size=2)
    whole = jl.disorder_average(ensemble, 0.3, 4, "gbp", chunk_size=2)
    close(extended.mean["energy"], whole.mean["energy"])
    assert jl.Averages.load(path).settings["method"]["type"] == "GeneralizedBP"


@slow
def test_an_earlier_checkpoint_on_random_graphs(tmp_path):
    ensemble = jl.Ensemble(ErdosRenyi(5, 1), 1.0)
    path = shutil.copy(DATA / "average_graphs_v1.npz", tmp_path)
    with pytest.warns(jl.JaxloopWarning, match="each graph's own method"):
        extended = jl.disorder_average(ensemble, 0.3, 3, checkpoint=path)
    close(extended.mean["energy"], jl.disorder_average(ensemble, 0.3, 3).mean["energy"])


@slow_in_ci
def test_the_small_cubic_glass(tmp_path):
    """Enumeration is out of reach, so a long run of other chains is the reference."""
    ensemble, betas = (
        jl.Ensemble(jl.graphs.cubic(4, periodic=True)),
        1 / np.array([0.9, 1.1, 1.5, 2.5]),
    )
    options = {"keep_samples": True, "checkpoint": tmp_path / "run.npz", "chunk_size": 4}
    jl.disorder_average(ensemble, betas, 4, **options)
    result = jl.disorder_average(ensemble, betas, 8, **options)
    longer = jl.solve(ensemble.draw(8), betas, jl.MonteCarlo(seed=5, target=3e-3))
    assert not result.unconverged.any()
    assert abs(result.samples["energy"] - longer.energy / 64).max() < 0.01
    assert abs(betas * result.samples["free_energy"] + longer.log_z / 64).max() < 0.003
    with pytest.raises(jl.InputError, match="target was 0.005"):
        jl.disorder_average(ensemble, betas, 12, jl.Auto(target=0.01), **options)


@slow
def test_wide_random_graphs_are_sampled_whatever_the_chunks():
    ensemble = jl.Ensemble(RandomRegular(200, 4), Gaussian(), 0.2)
    one, other = (jl.disorder_average(ensemble, 0.3, 4, chunk_size=n).mean for n in (2, 4))
    close(one["energy"], other["energy"], 1e-6)
    close(one["energy"], jl.disorder_average(ensemble, 0.3, 4, "lbp").mean["energy"], 3e-3)


@slow
@pytest.mark.parametrize(
    ("method", "n_samples", "size"),
    [("lbp", 4, 4), *(pytest.param("auto", 12, size, marks=slow) for size in (1, 12))],
)
def test_observables_see_no_padding(method, n_samples, size):
    ensemble = jl.Ensemble(ErdosRenyi(12, 1), 1.0)
    observables = {"mean": lambda s: s.correlation.mean(), "each": lambda s: s.correlation}
    models = ensemble.draw(n_samples)
    padded = jl.solve(models, 0.3, method).correlation
    expected = padded.sum(axis=1) / np.array([models[k].graph.n_edges for k in range(n_samples)])
    result = jl.disorder_average(
        ensemble, 0.3, n_samples, method, observables=observables, chunk_size=size
    )
    close(result.mean["mean"], expected.mean())
    close(result.mean["each"], padded.mean(axis=0))
    # Short loops lift the exact value a little above Bethe's.
    close(expected.mean(), np.tanh(0.3), 1e-9 if method == "lbp" else 0.02)


@slow
def test_an_observable_that_fails_without_edges():
    ensemble, observables = (
        jl.Ensemble(ErdosRenyi(5, 0.5), 1.0),
        {"x": lambda s: s.correlation.min()},
    )
    has_edges = np.array([member.n_edges > 0 for member in ensemble.draw(6).graph.members])
    assert 0 < has_edges.sum() < 6
    with pytest.warns(jl.JaxloopWarning, match="'x' fails on a graph of 0 edges") as caught:
        result = jl.disorder_average(ensemble, 0.5, 6, "lbp", observables=observables)
    assert len(caught) == 1
    close(result.mean["x"], np.tanh(0.5) * has_edges.mean())


@pytest.mark.parametrize("default", [jl.Auto(), jl.Auto(target=1e-4)], ids=repr)
def test_the_default_does_not_resume_a_named_approximation(default, tmp_path):
    ensemble = jl.Ensemble(jl.graphs.complete(30), Gaussian(std=30**-0.5), 0.2)
    jl.disorder_average(ensemble, 0.3, 2, "lbp", checkpoint=tmp_path / "run.npz")
    with pytest.raises(jl.InputError, match="method.type was 'LoopyBP' and is now 'Auto'"):
        jl.disorder_average(ensemble, 0.3, 4, default, checkpoint=tmp_path / "run.npz")
    assert jl.Averages.load(tmp_path / "run.npz").n_samples == 2


@pytest.mark.parametrize(
    ("name", "ensemble"),
    [
        ("default", jl.Ensemble(jl.graphs.square(12, periodic=True), Gaussian(), 0.2)),
        ("graphs", jl.Ensemble(ErdosRenyi(5, 1), 1.0)),
    ],
)
def test_an_earlier_checkpoint_cannot_meet_a_target(name, ensemble, tmp_path):
    path = shutil.copy(DATA / f"average_{name}_v1.npz", tmp_path)
    with pytest.raises(jl.InputError, match="knows no Auto"):
        jl.disorder_average(ensemble, 0.3, 4, jl.Auto(target=1e-4), checkpoint=path)
