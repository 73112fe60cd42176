import numpy as np
import pytest

import jaxloop as jl
from tests.inverse.planted import EXACT, SAMPLES, draw
from tests.support import close, slow


@slow
def test_a_three_spin_interaction_shows():
    """Spins whose product is +1 have no pair correlations, so the model is uniform."""
    check = jl.fit([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]] * 50).check()
    close(check.data_activity, [0, 0.75, 0, 0.25])
    for binomial in (check.model_activity, check.independent_activity):
        close(binomial, np.array([1, 3, 3, 1]) / 8)
    close([check.data_triples[0], check.model_triples[0]], [1, 0])
    assert "the model misplaces 50.0% of the rows" in repr(check)


@slow
def test_the_errors_cover_the_truth():
    result = jl.fit(EXACT.states, weights=EXACT.probabilities)
    checks = [result.check(samples) for samples in draw(400, 500)]
    for name, error in [("activity", "activity_error"), ("triples", "triple_error")]:
        misses = [
            (getattr(x, f"data_{name}") - getattr(x, f"model_{name}")) / getattr(x, error)
            for x in checks
        ]
        assert 0.93 < (np.abs(misses) < 1.96).mean() < 0.97


def test_the_picture():
    pytest.importorskip("matplotlib")
    check = jl.fit(SAMPLES).check()
    close(check.plot()[1].lines[0].get_xydata(), np.c_[check.data_triples, check.model_triples])


@slow
def test_a_larger_model_is_sampled():
    chain = np.cumprod(np.random.default_rng(0).choice([1, -1], (20_000, 40), p=[0.8, 0.2]), axis=1)
    check = jl.fit(chain, jl.graphs.chain(40)).check()
    assert len(np.unique(check.triples, axis=0)) == 5000
    close(check.model_activity, check.data_activity, 0.008)
    assert np.std((check.model_triples - check.data_triples) / check.triple_error) < 1.3


def test_moments_cannot_be_checked():
    with pytest.raises(jl.InputError, match="needs samples"):
        jl.fit(jl.Moments([0, 0], [0.1])).check()
