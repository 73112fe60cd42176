import dataclasses

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import Gaussian
from tests.support import DATA, close, slow

BOND = jl.Ensemble(jl.graphs.chain(2), Gaussian(1.0, 0.5))


def moments(models, key):
    return {"x": models.J[:, 0], "x2": models.J[:, 0] ** 2}


def ratio(mean):
    return mean["x2"] / mean["x"]


def test_it_is_the_jackknife():
    result = jl.average_of(moments, BOND, 200, chunk_size=64, keep_samples=True)
    x = result.samples["x"]
    left_out = ((x**2).sum() - x**2) / (x.sum() - x)
    value, error = result.derive(ratio)
    close(value, (x**2).sum() / x.sum())
    close(error / (left_out.std() * 199**0.5), 1, 1e-4)
    value, error = result.derive(lambda mean: {"both": (mean["x"], mean["x"] - mean["x"])})
    close([value["both"], error["both"]], [[x.mean(), 0], [result.error["x"], 0]])


@slow
@pytest.mark.parametrize("count", [40, 1000])
def test_two_errors_cover_the_exact_value(count):
    value, error = np.transpose(
        [jl.average_of(moments, BOND, count, seed=k).derive(ratio) for k in range(600)]
    )
    assert 0.92 < np.mean(np.abs(value - 1.25) < 2 * error) < 0.975


def test_a_large_observable_has_fewer_groups_and_the_same_error():
    result = jl.average_of(lambda m, key: moments(m, key) | {"big": np.tile(m.J, 5000)}, BOND, 30)
    close(result.derive(lambda mean: mean["big"][7] + mean["x"])[1], 2 * result.error["x"])


def test_built_in_ratios_are_recomputed():
    glass = jl.Ensemble(jl.graphs.square(3, periodic=True), Gaussian())
    result = jl.disorder_average(glass, [0.6, 0.9], 300, "exact", overlaps=True)
    value, error = result.derive(lambda mean: mean["correlation_length"])
    close(value, result.mean["correlation_length"])
    close(error / result.error["correlation_length"], 1, 0.05)


def test_inside_jit_it_is_the_same():
    def derived(mean):
        return jl.average_of(moments, jl.Ensemble(BOND.graph, Gaussian(mean, 0.5)), 50).derive(
            ratio
        )

    close(jax.jit(derived)(1.0), derived(1.0))
    close(
        jax.grad(lambda x: derived(x)[0])(1.0),
        (derived(1.001)[0] - derived(0.999)[0]) / 0.002,
        1e-5,
    )


def test_one_sample_has_no_error():
    assert np.isnan(jl.average_of(moments, BOND, 1).derive(ratio)[1])


def test_an_older_file_needs_its_samples(tmp_path):
    old = jl.Averages.load(DATA / "average_v1.npz")
    close(old.derive(lambda mean: mean["energy"])[1], old.error["energy"])
    without = dataclasses.replace(old, _tally=dataclasses.replace(old._tally, chunks=()))
    with pytest.raises(jl.InputError, match="no correlations"):
        without.derive(lambda mean: mean["energy"])


@pytest.mark.parametrize("function", ["x", lambda mean: None, lambda mean: "x", lambda mean: 1j])
def test_bad_functions_are_refused(function):
    with pytest.raises(jl.InputError, match="function of the means"):
        jl.average_of(moments, BOND, 30).derive(function)
