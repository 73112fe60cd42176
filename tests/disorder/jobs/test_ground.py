"""Averages at zero temperature."""

import shutil

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus
from jaxloop.ground import search
from tests.ground.cases import lowest
from tests.support import DATA, close, slow

GLASS = jl.Ensemble(jl.graphs.square(3, periodic=True), Gaussian(), h=0.25)


@pytest.mark.parametrize("ensemble", [GLASS, jl.Ensemble(ErdosRenyi(8, 3), dilution=0.1)])
def test_each_sample_equals_enumeration(ensemble):
    entropy = {"entropy_of_all": lambda found: found.entropy, "state": lambda found: found.spins}
    result = jl.disorder_average(
        ensemble, np.inf, 7, keep_samples=True, observables=entropy, chunk_size=3
    )
    models = ensemble.draw(7)
    truths, n_spins = [lowest(models[k]) for k in range(7)], models.graph.n_spins
    energies = np.array([truth.energy for truth in truths]) / n_spins
    close(result.samples["energy"], energies)
    close(result.samples["entropy_of_all"], np.log([truth.count for truth in truths]))
    close(result.error["energy"], energies.std(ddof=1) / np.sqrt(7))
    close([result.mean["proven"], result.unconverged], [1, 0])
    assert result.mean["state"].shape == (n_spins,)
    assert "7 samples by ground_state" in repr(result)


def test_a_checkpoint_resumes_and_refuses_other_settings(tmp_path):
    def average(n_samples, **options):
        return jl.disorder_average(
            GLASS, [np.inf], n_samples, checkpoint=tmp_path / "x.npz", **options
        )

    average(4, observables={"m": lambda found: found.spins.mean()})
    with pytest.raises(jl.InputError, match="observable 'm'"):
        average(9, observables={"m": lambda found: found.spins.std()})
    with pytest.raises(jl.InputError, match="route was 'auto' and is now 'exact'"):
        average(9, method="exact", observables={"m": lambda found: found.spins.mean()})
    longer = average(9, observables={"m": lambda found: found.spins.mean()})
    close(longer.mean["energy"], [jl.ground_state(GLASS.draw(9)).energy.mean() / 9])
    assert jl.Averages.load(tmp_path / "x.npz").beta.tolist() == [np.inf]


def test_the_stored_average_opens_and_extends(tmp_path):
    path, models = shutil.copy(DATA / "average_ground_v3.npz", tmp_path), GLASS.draw(8)
    energies = [lowest(models[k]).energy / 9 for k in range(8)]
    close(jl.Averages.load(path).mean["energy"], np.mean(energies[:5]))
    close(jl.disorder_average(GLASS, np.inf, 8, checkpoint=path).mean["energy"], np.mean(energies))


@slow
def test_searches_do_not_depend_on_chunks_and_survive_interrupts(tmp_path, monkeypatch):
    ensemble, path = jl.Ensemble(GLASS.graph), tmp_path / "x.npz"
    options = {"max_sweeps": 8, "keep_samples": True, "observables": {"s": lambda x: x.spins}}
    whole = jl.disorder_average(ensemble, np.inf, 4, "search", **options)
    run_rounds, calls = search._Rounds.run_rounds, iter(range(9))

    def play_until_interrupted(self, bar):
        if next(calls) == 1:
            raise KeyboardInterrupt
        run_rounds(self, bar)

    monkeypatch.setattr(search._Rounds, "run_rounds", play_until_interrupted)
    options |= {"checkpoint": path, "chunk_size": 2}
    with pytest.raises(KeyboardInterrupt):
        jl.disorder_average(ensemble, np.inf, 4, "search", **options)
    assert jl.Averages.load(path).n_samples == 2
    resumed = jl.disorder_average(ensemble, np.inf, 4, "search", **options)
    assert np.array_equal(resumed.samples["s"], whole.samples["s"])


def test_unsettled_samples_are_counted():
    with pytest.warns(jl.JaxloopWarning, match="are unconverged"):
        result = jl.disorder_average(GLASS, np.inf, 4, "max_product", max_sweeps=1)
    assert result.unconverged + result.mean["proven"] == 1


def test_derivatives():
    """The energy is linear in the scale. A triangle has -3, or -1 if an odd number of J is -1."""

    def energy(p, scale):
        ensemble = jl.Ensemble(jl.graphs.complete(3), PlusMinus(p, scale))
        return jl.disorder_average(ensemble, np.inf, 4000).mean["energy"]

    value, (by_p, by_scale) = jax.value_and_grad(energy, (0, 1))(0.8, 2.0)
    close(by_scale, value / 2)
    assert abs(value + 2 * (2 + 0.6**3) / 3) < 0.04
    assert abs(by_p + 2 * 2 * 0.6**2) < 0.2


@pytest.mark.parametrize(
    ("beta", "options", "message"),
    [
        ([1.0, np.inf], {}, "call of its own"),
        (-np.inf, {}, "infinite"),
        (np.inf, {"method": "lbp"}, "one of: auto, exact"),
        (np.inf, {"overlaps": True}, "finite beta"),
        (np.inf, {"observables": {"proven": abs}}, "reserved"),
    ],
)
def test_bad_requests(beta, options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.disorder_average(GLASS, beta, 2, **options)


@slow
def test_derivatives_that_would_miss_the_jumps_are_nan():
    """Lone spins in fields of +-1: m = 2 p - 1."""

    def means(p, scale):
        ensemble = jl.Ensemble(jl.graphs.chain(4), 0.0, PlusMinus(p, scale))
        own = {"m": lambda found: found.spins.mean(), "square": lambda found: found.energy**2}
        return jl.disorder_average(ensemble, np.inf, 4000, observables=own).mean

    by_scale = jax.jacfwd(means, 1)(0.7, 1.0)
    assert np.isnan(by_scale["m"])
    close([by_scale["energy"], by_scale["square"]], [-1, 32])
    assert abs(jax.grad(lambda p: means(p, 1.0)["m"])(0.7) - 2) < 0.2
    assert np.isnan(jax.hessian(lambda scale: means(0.7, scale)["energy"])(1.0))


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("J", [PlusMinus(), 1.0])
def test_diluted_samples_do_not_depend_on_their_chunk(J):
    ensemble = jl.Ensemble(jl.graphs.square(14, periodic=True), J, dilution=0.75)
    own = {"state": lambda found: found.spins, "count": lambda found: found.count**4}
    first, second = (
        jl.disorder_average(
            ensemble, np.inf, 4, observables=own, keep_samples=True, chunk_size=size
        )
        for size in (1, 4)
    )
    assert 1e39 < first.mean["count"] < np.inf
    for name in own:
        assert np.array_equal(first.samples[name], second.samples[name])
