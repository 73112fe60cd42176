import csv

import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import jaxloop as jl
from tests.support import close, enumerate_model, random_model, rms, slow, tolerate_flags

GRAPH = jl.graphs.complete(4)
TRUTH = jl.Ising(GRAPH, [0.6, 0, -0.4, 0.3, 0, 0.5], [0.2, -0.3, 0, 0.4])
EXACT = enumerate_model(TRUTH)


def draw(*shape, seed=0):
    return np.random.default_rng(seed).choice(EXACT.states, shape, p=EXACT.probabilities)


def vector(parameters):
    return np.concatenate([parameters.h, parameters.J], axis=-1)


SAMPLES = draw(1000)


@pytest.mark.parametrize("method", ["auto", "pseudolikelihood"])
def test_the_exact_distribution_gives_back_the_model(method, bits):
    result = jl.fit(EXACT.states, method=method, weights=EXACT.probabilities)
    assert result.converged
    assert result.method == method.replace("auto", "exact")
    close(vector(result.model), vector(TRUTH), 1e-6 if bits == 64 else 1e-4)
    assert result.trace.loss[-1] < result.trace.loss[0]
    close(np.concatenate(result.moment_errors), 0, 1e-4)


def test_moments_alone():
    matrix = (EXACT.states.T * EXACT.probabilities) @ EXACT.states
    for correlation in (EXACT.correlation, matrix):
        close(
            vector(jl.fit(jl.Moments(EXACT.magnetization, correlation)).model), vector(TRUTH), 1e-6
        )


def test_any_optax_optimizer():
    result = jl.fit(SAMPLES, optimizer=optax.adam(0.03), tol=1e-4)
    assert result.converged
    close(vector(result.model), vector(jl.fit(SAMPLES).model), 1e-3)


def test_penalties_meet_their_optimality_conditions():
    ridge = jl.fit(SAMPLES, l2=0.1)
    close(ridge.moment_errors.correlation, -0.1 * ridge.model.J, 1e-6)
    lasso = jl.fit(SAMPLES, l1=0.06)
    J, slope = np.asarray(lasso.model.J), lasso.moment_errors.correlation
    assert np.array_equal(J == 0, TRUTH.J == 0)
    close(slope[J != 0], -0.06 * np.sign(J[J != 0]), 1e-6)
    assert (abs(slope[J == 0]) < 0.06).all()


@tolerate_flags
@pytest.mark.parametrize("method", ["exact", "pseudolikelihood"])
def test_held_out_data_choose_the_penalty(method):
    noise = np.random.default_rng(0).choice([-1, 1], (2, 1000, 4))
    assert jl.fit(noise[0], method=method, l2="cv", validation=noise[1]).l2 > 0.1
    assert jl.fit(SAMPLES, method=method, l1="cv").l1 < 0.05


@pytest.mark.parametrize("method", ["exact", pytest.param("pseudolikelihood", marks=slow)])
def test_standard_errors_match_the_spread_of_a_batch_and_of_the_bootstrap(method):
    single = jl.fit(SAMPLES, method=method)
    errors = vector(single.standard_errors())
    for batch in (jl.fit(draw(200, 1000), method=method), single.bootstrap(200)):
        assert batch.converged.shape == (200,)
        np.testing.assert_allclose(vector(batch.model).std(axis=0), errors, rtol=0.25)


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


@slow
def test_rows_with_many_gaps_are_completed_by_sampling(monkeypatch):
    hidden = np.where(np.random.default_rng(1).random(SAMPLES.shape) < 0.5, np.nan, SAMPLES)
    listed = jl.fit(hidden)
    monkeypatch.setattr("jaxloop.inverse.missing._MAX_CELLS", 0)
    sampled = jl.fit(hidden)
    assert (
        abs(vector(sampled.model) - vector(listed.model)) < vector(listed.standard_errors())
    ).all()


def test_degenerate_columns_are_named():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {"a": SAMPLES[:, 0] > 0, "twin": SAMPLES[:, 0], "b": SAMPLES[:, 1], "flat": 1}
    )
    with pytest.warns(
        jl.JaxloopWarning,
        match="constant columns: 'flat'; perfectly correlated pairs: \\('a', 'twin'\\)",
    ):
        result = jl.fit(frame)
    assert result.converged
    assert np.abs(vector(result.model)).max() < 10


def test_data_frames_and_what_is_written(tmp_path):
    pandas = pytest.importorskip("pandas")
    up = SAMPLES > 0
    frame = pandas.DataFrame(
        {
            "=cmd()": np.where(up[:, 0], "Yes", "no"),
            "b": pandas.Categorical(np.where(up[:, 1], "high", "low"), ["low", "high"]),
            "c": pandas.array(up[:, 2], "boolean"),
            "d": SAMPLES[:, 3],
        }
    )
    result = jl.fit(frame)
    close(vector(result.model), vector(jl.fit(SAMPLES).model))
    close(float(result.log_likelihood(frame[frame.columns[::-1]])), float(result.log_likelihood()))
    result.save(tmp_path / "model.npz")
    assert jl.read(tmp_path / "model.npz").graph.labels == result.names == tuple(frame.columns)
    result.to_csv(tmp_path / "table.csv")
    assert list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))[1][0] == "'=cmd()"
    assert len(result.plot_moments().lines) == 3
    frame.loc[5, "d"] = 3
    with pytest.raises(jl.InputError, match="row 5, column 3 \\('d'\\)"):
        jl.fit(frame)


def test_likelihood_and_the_binary_basis():
    result, fresh = jl.fit(SAMPLES), draw(50, seed=1)
    probabilities = enumerate_model(result.model).probabilities
    likelihood = result.log_likelihood(fresh)
    assert likelihood.log_z_method == "exact"
    close(
        likelihood.value,
        np.log((fresh[:, None] == EXACT.states).all(axis=-1) @ probabilities).mean(),
    )
    x, (h, J) = (EXACT.states + 1) / 2, result.binary_parameters
    weights = np.exp(x @ h + x[:, GRAPH.edges].prod(axis=-1) @ J)
    close(weights / weights.sum(), probabilities)


def test_persistent_chains():
    result = jl.fit(SAMPLES, method=jl.MonteCarlo(rungs=2, sweeps=300, burn_in=50), max_iter=1000)
    assert result.converged
    close(enumerate_model(result.model).correlation, result.data_moments.correlation, 0.015)


def test_too_few_steps_are_not_convergence():
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        assert not jl.fit(SAMPLES, max_iter=1).converged


def lattice_fit(temperature, method):
    truth = random_model(jl.graphs.square(6))
    exact = jl.solve(truth, 1 / temperature, "exact")
    result = jl.fit(jl.Moments(exact.magnetization, exact.correlation), truth.graph, method)
    return result, rms(temperature * result.model.J, truth.J) / rms(truth.J, 0)


@slow
def test_cl_recovers_couplings_better_than_lbp():
    (cl, cl_error), (lbp, lbp_error) = lattice_fit(2.0, "cl"), lattice_fit(2.0, "lbp")
    assert cl.converged
    assert lbp.converged
    assert 3 * cl_error <= lbp_error


@tolerate_flags
@pytest.mark.parametrize(
    "method", ["il", *(pytest.param(x, marks=slow) for x in ("is", "cl", "lbp", "gbp", "tree_ep"))]
)
def test_a_cold_fit_is_sound_or_flagged(method):
    result, error = lattice_fit(0.7, method)
    assert np.isfinite(vector(result.model)).all()
    if result.converged:
        assert error < 0.5
    else:
        assert ("ran away" in result.message) == bool(result.ran_away)
        assert ("did not converge" in result.message) != bool(result.ran_away)
    assert result.ran_away or method != "il"
