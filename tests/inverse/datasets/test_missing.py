import numpy as np
import pytest
from scipy.optimize import minimize

import jaxloop as jl
from tests.inverse.planted import EXACT, GRAPH, SAMPLES, draw, hide, vector
from tests.support import close, rms, slow, slow_in_ci

QUICK_CHAINS = jl.MonteCarlo(rungs=2, sweeps=300, burn_in=50)


@slow_in_ci
def test_missing_cells_maximise_the_likelihood_of_what_was_seen():
    hidden = np.where(np.random.default_rng(1).random(SAMPLES.shape) < 0.2, np.nan, SAMPLES)
    agrees = (np.nan_to_num(hidden)[:, None] * EXACT.states >= 0).all(axis=-1)
    features = np.concatenate([EXACT.states, EXACT.states[:, GRAPH.edges].prod(axis=-1)], axis=1)

    def loss(x):
        weights = np.exp(features @ x)
        return -np.log(agrees @ weights / weights.sum()).mean()

    result, best = jl.fit(hidden), minimize(loss, np.zeros(10), tol=1e-9)
    assert result.converged
    close(vector(result.model), best.x, 1e-4)
    close(float(result.log_likelihood()), -best.fun)
    steps = 1e-3 * np.eye(10)
    hessian = [
        [
            sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    close(vector(result.standard_errors()), np.sqrt(np.diag(np.linalg.inv(hessian)) / 1000), 1e-4)


@pytest.fixture
def never_listed(monkeypatch):
    return lambda: monkeypatch.setattr("jaxloop.inverse.datasets.missing._MAX_CELLS", 0)


@slow
@pytest.mark.parametrize(
    "method", ["exact", *(pytest.param(x, marks=slow) for x in ("pseudolikelihood", QUICK_CHAINS))]
)
def test_drawn_completions_give_the_listed_fit_and_errors(never_listed, method):
    hidden = hide(draw(3000), 0.65)
    listed = jl.fit(hidden, method="exact" if method is QUICK_CHAINS else method)
    errors = vector(listed.standard_errors())
    never_listed()
    drawn = jl.fit(hidden, method=method)
    assert listed.converged
    assert drawn.converged
    assert rms(vector(drawn.model) / errors, vector(listed.model) / errors) < 0.4
    np.testing.assert_allclose(vector(drawn.standard_errors()), errors, rtol=0.15)


@slow
@pytest.mark.parametrize("method", ["auto", "pseudolikelihood"])
def test_columns_that_are_never_seen_together(method):
    replaced = SAMPLES.astype(float)
    replaced[:500, 3] = replaced[500:, 2] = np.nan
    with pytest.warns(jl.JaxloopWarning, match=r"never seen together: \(2, 3\)") as caught:
        result = jl.fit(replaced, method=method)
    assert len(caught) == 1
    assert result.converged
    assert result.model.J[-1] == 0
    assert np.isnan(result.standard_errors().J).tolist() == [False] * 5 + [True]


@slow
def test_a_column_without_any_value():
    with pytest.warns(jl.JaxloopWarning, match="without any value: 3"):
        result = jl.fit(np.where([1, 1, 1, 0], SAMPLES, np.nan))
    assert result.converged
    close(result.model.J[np.array([0, 1, 3])], jl.fit(SAMPLES[:, :3]).model.J, 1e-5)
    assert result.model.h[3] == 0
