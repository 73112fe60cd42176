"""Standard errors against the spread over repeated data sets."""

import numpy as np
import pytest

import jaxloop as jl
from tests.inverse.planted import EXACT, SAMPLES, TRUTH, draw, hide, vector
from tests.support import close, enumerate_model, slow

REPEATS = 300


def assert_matches_spread(result, rtol=0.15):
    assert result.converged.all()
    stated = np.sqrt(np.mean(vector(result.standard_errors()) ** 2, axis=0))
    np.testing.assert_allclose(stated, vector(result.model).std(axis=0), rtol=rtol)


def assert_covers(result):
    misses = np.abs(vector(result.model) - vector(TRUTH)) / vector(result.standard_errors())
    assert 0.93 < (misses < 1.96).mean() < 0.97


def weighted_draws(*shape):
    """Rows of a hotter model, with the weights that make them rows of the true one."""
    hot = enumerate_model(TRUTH, 0.3)
    rows = np.random.default_rng(0).choice(16, shape, p=hot.probabilities)
    return hot.states[rows], (EXACT.probabilities / hot.probabilities)[rows]


METHODS = ["exact", pytest.param("pseudolikelihood", marks=slow)]


@slow
@pytest.mark.parametrize("method", METHODS)
def test_importance_weights(method):
    samples, weights = weighted_draws(REPEATS, 1000)
    result = jl.fit(samples, method=method, weights=weights)
    assert_matches_spread(result)
    assert_covers(result)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_penalty(method):
    assert_matches_spread(jl.fit(draw(REPEATS, 1000), method=method, l2=0.3))


@slow
@pytest.mark.parametrize("method", ["exact", "pseudolikelihood"])
def test_missing_cells(method):
    result = jl.fit(hide(draw(REPEATS, 1000), 0.4), method=method)
    assert_matches_spread(result)
    assert_covers(result)


@slow
def test_all_three_at_once():
    samples, weights = weighted_draws(REPEATS, 1000)
    assert_matches_spread(jl.fit(hide(samples, 0.3), weights=weights, l2=0.1))


@slow
def test_the_bootstrap_keeps_importance_weights():
    samples, weights = weighted_draws(1000)
    result = jl.fit(samples, weights=weights)
    spread = vector(result.bootstrap(REPEATS).model).std(axis=0)
    np.testing.assert_allclose(spread, vector(result.standard_errors()), rtol=0.15)


@slow
def test_counts_that_were_rounded_on_the_way():
    states, counts = np.unique(SAMPLES, axis=0, return_counts=True)
    expected = vector(jl.fit(SAMPLES).standard_errors())
    for weights in (counts + 2e-13, (counts / 1000).astype(np.float32) * np.float32(1000)):
        close(vector(jl.fit(states, weights=weights).standard_errors()), expected, 1e-7)
