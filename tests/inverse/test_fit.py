import csv

import numpy as np
import optax
import pytest

import jaxloop as jl
from jaxloop.inverse.fitter import checked_fitter
from tests.inverse.planted import (
    EXACT,
    GRAPH,
    SAMPLES,
    TRUTH,
    draw,
    rare_activity,
    sparse_truth,
    vector,
)
from tests.support import (
    close,
    enumerate_model,
    random_model,
    rms,
    slow,
    slow_in_ci,
    tolerate_flags,
)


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


@slow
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


@slow
@pytest.mark.parametrize("method", ["exact", pytest.param("pseudolikelihood", marks=slow)])
def test_standard_errors_match_the_spread_of_a_batch_and_of_the_bootstrap(method):
    single = jl.fit(SAMPLES, method=method)
    errors = vector(single.standard_errors())
    for batch in (jl.fit(draw(200, 1000), method=method), single.bootstrap(200)):
        assert batch.converged.shape == (200,)
        np.testing.assert_allclose(vector(batch.model).std(axis=0), errors, rtol=0.25)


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
    with pytest.raises(jl.JaxloopWarning, match="spread is too small for constant columns"):
        result.bootstrap()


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


@slow_in_ci
def test_persistent_chains():
    result = jl.fit(SAMPLES, method=jl.MonteCarlo(rungs=2, sweeps=300, burn_in=50), max_iter=1000)
    assert result.converged
    close(enumerate_model(result.model).correlation, result.data_moments.correlation, 0.015)


@slow
def test_a_sampled_fit_has_the_zeros_of_the_exact_one():
    samples = draw(1000, exact=enumerate_model(sparse_truth("glass")))
    exact, sampled = (jl.fit(samples, method=method, l1=0.04) for method in ("exact", "mc"))
    assert sampled.converged
    close(sampled.model.J, exact.model.J, 0.02)
    assert np.count_nonzero((sampled.model.J == 0) != (exact.model.J == 0)) <= 3


@slow
def test_a_sampled_fit_of_rare_activity():
    states, counts = rare_activity(-5.0, 1.0, 200_000)
    exact, sampled = (jl.fit(states, method=x, weights=counts) for x in ("exact", "mc"))
    assert sampled.converged
    close(sampled.model.J, exact.model.J, 0.015)
    np.testing.assert_allclose(sampled.standard_errors().J, exact.standard_errors().J, rtol=0.1)


def test_a_long_default_fit_names_the_quick_way():
    with pytest.raises(jl.JaxloopWarning, match="124,750 couplings.*pseudolikelihood"):
        jl.fit(np.random.default_rng(0).choice([0, 1], (500, 500)))


def test_an_optimizer_that_needs_the_loss_cannot_sample():
    with pytest.raises(jl.InputError, match="needs the loss"):
        jl.fit(SAMPLES, method="mc", optimizer=optax.lbfgs())


def test_the_likelihood_aligns_numbered_columns_and_takes_weights():
    frame = pytest.importorskip("pandas").DataFrame(SAMPLES)
    result, weights = jl.fit(frame), np.linspace(0, 1, 1000) * (SAMPLES[:, 0] > 0)
    close(result.log_likelihood(frame[[1, 0, 3, 2]]).value, result.log_likelihood().value)
    rows = (SAMPLES[:, None] == EXACT.states).all(axis=-1)
    expected = np.average(
        np.log(rows @ enumerate_model(result.model).probabilities), weights=weights
    )
    close(result.log_likelihood(weights=weights).value, expected)
    close(result.log_likelihood(frame, weights=weights).value, expected)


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


@slow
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


def test_a_fit_takes_the_options_of_the_default():
    def chosen(method, graph, **options):
        settings = {"optimizer": None, "tol": None, "max_iter": None, "seed": 3} | options
        fitter = checked_fitter(method, graph, **settings)
        return fitter.method, fitter.tolerance

    wide, tight = jl.graphs.complete(30), jl.Auto(seed=5, target=1e-4)
    assert chosen("auto", wide) == (jl.MonteCarlo(seed=3), 0.01)
    assert chosen(jl.Auto(seed=5), wide) == (jl.MonteCarlo(seed=5), 0.01)
    assert chosen(tight, wide) == (jl.MonteCarlo(seed=5, target=1e-4), 2e-4)
    assert chosen(tight, wide, tol=0.1)[1] == 0.1
    assert chosen(tight, jl.graphs.square(24))[0] == jl.BoundaryMPS(bond_dim=16, tol=2e-4)
    assert chosen(jl.Auto(target=1e-8), jl.graphs.complete(5)) == (jl.Exact(), 1e-8)


@slow
def test_the_seed_and_the_target_of_the_default_reach_a_sampled_fit():
    rows = np.random.default_rng(0).choice([-1, 1], (3000, 26))
    first, second = (jl.fit(rows, method=jl.Auto(seed=k), l2=0) for k in (5, 6))
    assert not np.array_equal(first.model.J, second.model.J)
    assert first.converged
    with pytest.warns(jl.JaxloopWarning, match="did not converge"):
        jl.fit(rows, method=jl.Auto(seed=5, target=1e-6), l2=0, max_iter=2000)


@slow
def test_a_sampled_fit_of_moments_without_their_size():
    result = jl.fit(jl.Moments(EXACT.magnetization, EXACT.correlation), method="mc")
    assert result.converged
    close(vector(result.model), vector(TRUTH), 0.02)
