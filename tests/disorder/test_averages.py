import csv

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus, RandomRegular, Uniform
from tests.support import close, enumerate_model, slow, tolerate_flags

GRAPH = jl.graphs.square(3)
ENSEMBLE = jl.Ensemble(GRAPH, Gaussian(0.2, 1.0), Uniform(-0.5, 0.5), dilution=0.25)
BETAS = [0.3, 0.9]


@pytest.fixture(scope="module")
def result():
    observables = {"=first two": lambda solution: solution.magnetization[:2]}
    return jl.disorder_average(
        ENSEMBLE,
        BETAS,
        10,
        specific_heat=True,
        susceptibility=True,
        observables=observables,
        keep_samples=True,
        chunk_size=4,
    )


def test_every_observable_equals_enumeration(result):
    models = ENSEMBLE.draw(10)
    exact = [[enumerate_model(models[k], beta) for beta in BETAS] for k in range(10)]

    def each(name):
        return np.array([[getattr(x, name) for x in row] for row in exact])

    expected = {name: each(name) / 9 for name in ("energy", "entropy", "specific_heat")} | {
        "free_energy": -each("log_z") / BETAS / 9,
        "magnetization": each("magnetization").mean(axis=-1),
        "overlap": (each("magnetization") ** 2).mean(axis=-1),
        "susceptibility": each("susceptibility").sum(axis=(-2, -1)) / 9,
        "=first two": each("magnetization")[..., :2],
    }
    assert result.mean.keys() == expected.keys()
    for name, values in expected.items():
        close(result.samples[name], values)
        close(result.mean[name], values.mean(axis=0))
        close(result.error[name], values.std(axis=0, ddof=1) / np.sqrt(10))


def test_distributions():
    chain = jl.graphs.chain(20_001)
    models = jl.Ensemble(chain, PlusMinus(0.8, 2.0), Gaussian(1.0, 0.5), dilution=0.3).draw(1)
    close([np.mean(x == models.J) for x in (2, -2, 0)], [0.56, 0.14, 0.3], 0.01)
    close([models.h.mean(), models.h.std()], [1.0, 0.5], 0.01)
    J = jl.ensembles.sherrington_kirkpatrick(100, mean=2.0).draw(8).J
    close([100 * J.mean(), 10 * J.std()], [2, 1], 0.05)


def test_saving_and_csv(result, tmp_path):
    result.save(tmp_path / "r.npz")
    loaded = jl.Averages.load(tmp_path / "r.npz")
    assert repr(loaded) == repr(result)
    assert loaded.settings["ensemble"]["J"] == {"type": "Gaussian", "mean": 0.2, "std": 1.0}
    assert loaded.settings["versions"]["jax"] == jax.__version__
    close(loaded.samples["=first two"], result.samples["=first two"], 0)
    result.to_csv(tmp_path / "r.csv")
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    close([float(row["energy_error"]) for row in rows], result.error["energy"], 0)
    assert "'=first two[1]" in rows[0]


def test_tables_and_plot(result):
    pytest.importorskip("xarray")
    assert result.to_pandas().loc[0.9, "energy"] == result.mean["energy"][1]
    assert result.to_xarray()["entropy_samples"].sizes == {"sample": 10, "beta": 2}
    assert np.array_equal(result.plot("energy")[0].lines[0].get_ydata(), result.mean["energy"])


def test_the_energy_on_the_nishimori_line():
    beta = 0.7
    ensemble = jl.Ensemble(GRAPH, PlusMinus(1 / (1 + np.exp(-2 * beta))))
    average = jl.disorder_average(ensemble, beta, 4000, "exact")
    assert (
        abs(average.mean["energy"] + 12 / 9 * np.tanh(beta)) < 3 * average.error["energy"] < 0.015
    )


@slow
@tolerate_flags
def test_the_spin_glass_instability_on_random_regular_graphs():
    """The threshold is tanh^2 = 1/2. On 1000 spins, short cycles move some samples' by 0.05."""
    betas = np.arctanh(np.sqrt([0.3, 0.42, 0.54]))
    average = jl.disorder_average(jl.Ensemble(RandomRegular(1000, 3)), betas, 8, "lbp")
    close(average.mean["free_energy"], -(np.log(2) + 1.5 * np.log(np.cosh(betas))) / betas)
    assert average.unstable.tolist() == [0, 0, 1]


@pytest.mark.parametrize("graph", [GRAPH, pytest.param(ErdosRenyi(12, 2.0), marks=slow)], ids=repr)
def test_the_chunk_size_changes_nothing(graph):
    ensemble = jl.Ensemble(graph, Gaussian(), 0.3)
    first, second = (
        jl.disorder_average(ensemble, 0.5, 9, "lbp", seed=4, chunk_size=n) for n in (2, 9)
    )
    close(list(first.mean.values()), list(second.mean.values()), 1e-13)
    close(list(first.error.values()), list(second.error.values()), 1e-13)


@slow
def test_auto_on_random_graphs_is_exact_where_it_can_be():
    ensemble = jl.Ensemble(ErdosRenyi(7, 1.8), Gaussian(), 0.3)
    models = ensemble.draw(6)
    expected = np.mean([enumerate_model(models[k]).energy for k in range(6)]) / 7
    close(jl.disorder_average(ensemble, 1.0, 6, chunk_size=3).mean["energy"], expected)


def test_flagged_instances_are_counted_and_kept():
    method = jl.LoopyBP(max_iter=3)
    with pytest.warns(jl.JaxloopWarning, match="of 10 instances, 5 are unconverged") as caught:
        average = jl.disorder_average(ENSEMBLE, [0.0, 2.0], 5, method, stability=False)
    assert len(caught) == 1
    assert average.unconverged.tolist() == [0, 1]
    assert np.isnan(average.unstable).all()
    assert "100.0%" in repr(average)


@tolerate_flags
def test_a_function_of_a_key():
    def ensemble(key):
        return jl.Ising(GRAPH, 0.0, jax.random.rademacher(key, (9,)) * 0.5)

    result = jl.disorder_average(ensemble, 1.0, 400, keep_samples=True)
    close(result.mean["overlap"], np.tanh(0.5) ** 2)
    # Each sample has nine independent signs of its own.
    close(result.error["magnetization"] * 20 / (np.tanh(0.5) / 3), 1, 0.06)
    assert abs(result.mean["magnetization"]) < 4 * result.error["magnetization"]
    other = jl.disorder_average(ensemble, 1.0, 400, seed=1, keep_samples=True)
    assert (other.samples["magnetization"] != result.samples["magnetization"]).mean() > 0.7


def test_samples_do_not_depend_on_the_kind_of_key():
    expected = ENSEMBLE.draw(4).J
    jax.clear_caches()
    with jax.default_prng_impl("rbg"):
        close(np.concatenate([ENSEMBLE.draw(2, first=k).J for k in (0, 2)]), expected, 0)
        close(ENSEMBLE.draw(4).J, expected, 0)


def test_derivatives_of_an_average():
    """On a chain in a weak field, the pair moment of a bond is tanh(beta J)."""

    def bond(beta, p, scale):
        ensemble = jl.Ensemble(jl.graphs.chain(3), PlusMinus(p, scale))
        observables = {"bond": lambda solution: solution.correlation.mean()}
        return jl.disorder_average(ensemble, beta, 4000, "exact", observables=observables).mean[
            "bond"
        ]

    value, (by_beta, by_p, by_scale) = jax.value_and_grad(bond, (0, 1, 2))(0.5, 0.7, 2.0)
    excess = value / np.tanh(1)
    close(excess, 0.4, 0.03)
    close([by_beta, by_scale], excess / np.cosh(1) ** 2 * np.array([2, 0.5]))
    close(by_p, 2 * np.tanh(1), 0.05)


def test_randomness_that_is_not_from_the_key_is_noticed():
    graph, rng = jl.graphs.chain(4), np.random.default_rng(0)
    ensemble = jl.Ensemble(graph, lambda key, shape: rng.normal(size=shape))
    for source in (ensemble, lambda key: jl.Ising(graph, rng.normal(size=3))):
        with pytest.raises(jl.InputError, match="different values for the same key"):
            jl.disorder_average(source, 1.0, 4)
    with pytest.raises(jl.InputError, match="function for J"):
        ensemble.draw(2)
    with pytest.warns(jl.JaxloopWarning, match="h does not use its key"):
        jl.Ensemble(graph, h=lambda key, shape: np.random.default_rng(0).random(shape)).draw(2)
    assert jl.Ensemble(graph, lambda key, shape: np.ones(shape)).draw(2).J.sum() == 6
