"""Disorder averages by Monte Carlo."""

import shutil

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus
from tests.support import DATA, close, slow, slow_in_ci, tolerate_flags

GRAPH = jl.graphs.square(3)
PACKED = jl.Ensemble(GRAPH, PlusMinus(0.8), dilution=0.1)
REAL = jl.Ensemble(GRAPH, Gaussian(0.5, 0.5), Gaussian(0.1, 0.2))
QUICK = jl.MonteCarlo(sweeps=100, burn_in=40)
EVERYTHING = {"specific_heat": True, "susceptibility": True, "keep_samples": True}

pytestmark = tolerate_flags


def average(ensemble, n_samples, method=QUICK, chunk_size=128, **options):
    betas = [0.9, 0.0, 0.4]
    return jl.disorder_average(
        ensemble, betas, n_samples, method, chunk_size=chunk_size, **EVERYTHING | options
    )


@slow
@pytest.mark.parametrize(
    "ensemble", [PACKED, pytest.param(REAL, marks=slow)], ids=["packed", "real"]
)
def test_few_short_chains_leave_no_bias(ensemble):
    sampled, exact = average(ensemble, 1024), average(ensemble, 1024, "exact")
    assert sampled.settings["method"]["chains"] == 4
    assert sampled.samples.keys() == exact.samples.keys()
    for name in exact.mean:
        close(sampled.mean[name][1], exact.mean[name][1])
        gaps = sampled.samples[name][:, ::2] - exact.samples[name][:, ::2]
        assert (abs(gaps.mean(axis=0)) <= 4 * gaps.std(axis=0) / 32 + 1e-9).all(), name


@slow_in_ci
def test_packed_errors_come_from_the_independent_words():
    result = average(PACKED, 1100)
    energy, k = result.samples["energy"], np.arange(1100)
    word = k // 1024 * 32 + k % 32
    sums = np.array([(energy - energy.mean(axis=0))[word == x].sum(axis=0) for x in range(64)])
    close(result.error["energy"], np.sqrt(64 / 63 * (sums**2).sum(axis=0)) / 1100)


@slow_in_ci
@pytest.mark.parametrize(
    "ensemble", [PACKED, pytest.param(REAL, marks=slow)], ids=["packed", "real"]
)
def test_an_extended_run_equals_a_whole_one(ensemble, tmp_path):
    average(ensemble, 128, checkpoint=tmp_path / "run.npz")
    extended, whole = (
        average(ensemble, 256, checkpoint=tmp_path / "run.npz"),
        average(ensemble, 256),
    )
    for name in ("energy", "specific_heat"):
        close(extended.samples[name], whole.samples[name], 0)
        close(extended.error[name], whole.error[name], 1e-13)
    with pytest.raises(jl.InputError, match="chains was 4"):
        average(
            ensemble,
            512,
            jl.MonteCarlo(sweeps=100, burn_in=40, chains=32),
            checkpoint=tmp_path / "run.npz",
        )


@slow
@pytest.mark.parametrize(
    "ensemble",
    [
        PACKED,
        REAL,
        jl.Ensemble(ErdosRenyi(40, 3.0), Gaussian(), 0.2),
        jl.ensembles.sherrington_kirkpatrick(20, h=0.1),
    ],
    ids=["packed", "real", "random graphs", "dense"],
)
def test_a_sample_depends_on_its_seed_and_index_alone(ensemble):
    whole = average(ensemble, 90, chunk_size=None).samples
    for count, size in [(90, 7), (3, 1)]:
        part = average(ensemble, count, chunk_size=size).samples
        close(part["energy"], whole["energy"][:count], 1e-6)


@slow_in_ci
def test_a_version_2_checkpoint_opens_and_extends(tmp_path):
    stored = jl.Averages.load(DATA / "average_v2.npz")
    energy = stored.samples["energy"]
    sums = (energy - energy.mean(axis=0)).reshape(2, 32, 3).sum(axis=0)
    close(stored.error["energy"], np.sqrt(32 / 31 * (sums**2).sum(axis=0)) / 64)
    extended = average(PACKED, 200, checkpoint=shutil.copy(DATA / "average_v2.npz", tmp_path))
    close(extended.samples["energy"][:64], energy, 0)
    close(extended.mean["energy"], average(PACKED, 200, "exact").mean["energy"], 0.01)


@slow_in_ci
def test_a_version_1_checkpoint_of_monte_carlo_opens_and_extends(tmp_path):
    path, ensemble = shutil.copy(DATA / "average_mc_v1.npz", tmp_path), jl.Ensemble(GRAPH)
    stored = jl.Averages.load(path)
    for count in (8, 12):
        with pytest.warns(jl.JaxloopWarning, match="shared their noise"):
            result = jl.disorder_average(
                ensemble, 0.5, count, "mc", keep_samples=True, checkpoint=path
            )
    close(result.samples["energy"][:4], stored.samples["energy"], 0)
    close(result.samples["energy"], jl.solve(ensemble.draw(12), 0.5).energy / 9, 0.01)
    assert result.settings["method"]["chains"] == 32


@slow
def test_an_average_that_still_relaxes_is_flagged():
    ensemble, method = jl.Ensemble(jl.graphs.cubic(6, True)), jl.MonteCarlo(sweeps=100, burn_in=10)
    with pytest.warns(jl.JaxloopWarning, match="still drifts"):
        result = jl.disorder_average(ensemble, [0.2, 1.5], 1024, method)
    assert result.unconverged[0] < 0.05
    assert result.unconverged[1] == 1


@slow
@pytest.mark.parametrize(("h", "n_samples"), [(Gaussian(0, 0.01), 40), (0.0, 40), (0.0, 1024)])
def test_errors_cover_where_the_samples_hardly_differ(h, n_samples):
    ensemble, gaps = jl.Ensemble(jl.graphs.square(4), 1.0, h), []
    exact = jl.disorder_average(ensemble, 0.5, 4000, "exact", seed=1000, **EVERYTHING).mean
    close(exact["energy"], -0.9325, 5e-4)
    for seed in range(200):
        result = jl.disorder_average(ensemble, 0.5, n_samples, QUICK, seed=seed, **EVERYTHING)
        names = ["free_energy", "energy", "entropy", "specific_heat", "susceptibility"]
        gaps.append([(result.mean[name] - exact[name]) / result.error[name] for name in names])
    close(np.mean(np.abs(gaps) < 2, axis=0), 0.95, 0.025)


@slow
def test_observables_and_derivatives_get_all_moments():
    def energy(beta, method):
        return jl.disorder_average(REAL, beta, 20, method).mean["energy"]

    close(jax.grad(energy)(0.5, "mc"), jax.grad(energy)(0.5, "exact"), 0.01)
    observables = {"squares": lambda solution: (solution.correlation**2).mean()}
    sampled, exact = (
        jl.disorder_average(PACKED, 0.5, 20, x, observables=observables) for x in ("mc", "exact")
    )
    close(sampled.mean["squares"], exact.mean["squares"], 2e-3)


@slow
def test_the_critical_ferromagnet_in_a_short_run():
    """The benchmark's section "generator" makes this test with 1e11 updates."""
    beta, ensemble = np.arcsinh(1) / 2, jl.Ensemble(jl.graphs.square(16, periodic=True), 1.0)
    result = jl.disorder_average(ensemble, beta, 2048, "mc", specific_heat=True)
    slope = jax.grad(lambda beta: jl.closed_forms.kaufman_log_z(16, beta) / 256)
    exact = {"energy": -slope(beta), "specific_heat": beta**2 * jax.grad(slope)(beta)}
    for name, value in exact.items():
        assert abs(result.mean[name] - value) < 4 * result.error[name] < 0.02
