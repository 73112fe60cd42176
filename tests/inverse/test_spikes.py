"""Rare, correlated spikes: the default fit, and the check of the phase after every fit."""

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

import jaxloop as jl
from experiments import spikes
from jaxloop.inverse.checks.products import feature_covariance
from jaxloop.inverse.datasets.dataset import features
from tests.inverse.planted import rare_activity
from tests.support import (
    close,
    enumerate_model,
    random_model,
    rms,
    slow,
    slow_in_ci,
    tolerate_flags,
)


def test_the_independent_sampler_finds_both_phases():
    n, J, h, active = 20, 0.2, -0.1, np.arange(21)
    total = 2 * active - n
    logs = (
        gammaln(n + 1)
        - gammaln(active + 1)
        - gammaln(n - active + 1)
        + J * (total**2 - n) / 2
        + h * total
    )
    close(spikes.log_z_by_activity(jl.Ising(jl.graphs.complete(n), J, h), 2, 3)[0], logsumexp(logs))
    model = random_model(jl.graphs.complete(8))
    model = jl.Ising(model.graph, 0.3 * model.J, model.h)
    close(spikes.log_z_by_activity(model, 200)[0], enumerate_model(model).log_z, 0.003)


@pytest.mark.parametrize("rate", [0.03, 0.97, 0.4])
def test_covariances_of_sparse_and_dense_rows(rate):
    rng, graph = np.random.default_rng(0), jl.graphs.complete(7)
    rows, (weights, centring) = (
        np.where(rng.random((500, 7)) < rate, 1.0, -1.0),
        rng.dirichlet(np.ones(500), 2),
    )
    basis = rng.normal(size=(28, 3)) * (rng.random((28, 1)) < 0.7)
    stats = features(graph.edges, rows) @ basis
    deviations = stats - centring @ stats
    close(
        feature_covariance(graph, rows, weights / 9, basis, centring),
        (weights / 9 * deviations.T) @ deviations,
    )


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("method", ["nmf", pytest.param("pseudolikelihood", marks=slow)])
def test_a_model_in_another_phase_gets_a_warning(method):
    training = spikes.common_input(200)[0]
    with pytest.warns(
        jl.JaxloopWarning, match=r"does not stay in the data's phase: \d\d+\.\d% .* 2\.0%.*auto"
    ):
        result = jl.fit(training, method=method, l2=0.036)
    assert not result.matches_rates
    assert "phase" in result.message


@slow
@tolerate_flags
@pytest.mark.usefixtures("float32")
def test_the_likelihood_does_not_miss_that_phase():
    training, test, _ = spikes.common_input(200)
    result = jl.fit(training, method="pseudolikelihood", l2=0.036)
    likelihood = result.log_likelihood(test)
    assert likelihood.value < -400
    assert (
        abs(likelihood.value - spikes.pairwise_likelihood(result.model, test))
        < 0.1 + 3 * likelihood.log_z_error
    )


@slow
@pytest.mark.parametrize("method", ["pseudolikelihood", "bethe", "lbp"])
@pytest.mark.parametrize(("J", "h"), [(0.25, 0.0), (-0.25, 0.0), (0.2, -0.4)])
def test_sound_fits_get_no_warning(method, J, h):
    graph = jl.graphs.square(6, periodic=True)
    assert jl.fit(jl.sample(jl.Ising(graph, J, h), 1.0, 5000), graph, method).matches_rates


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("n_neurons", "seed", "least"), [(120, 1, -11.25), (200, 1, -19.1), (80, 5, None)]
)
def test_the_default_fits_common_input(n_neurons, seed, least):
    training, test, of_generator = spikes.common_input(n_neurons, seed)
    with pytest.warns(jl.JaxloopWarning, match="held-out rows chose"):
        result = jl.fit(training)
    assert result.converged
    assert result.matches_rates
    independent, value = (
        spikes.independent_likelihood(training, test),
        spikes.pairwise_likelihood(result.model, test),
    )
    assert (least or independent + 0.33 * (of_generator - independent)) < value < of_generator
    stated = result.log_likelihood(test)
    assert abs(stated.value - value) < 0.01 + 3 * stated.log_z_error
    assert logsumexp(spikes.log_z_by_activity(result.model)[1][n_neurons // 2 :]) < np.log(1e-4)


@slow
@tolerate_flags
@pytest.mark.usefixtures("float32")
def test_hidden_spins_fit_common_input():
    training, test, of_generator = spikes.common_input(120)
    result = jl.fit(training, hidden=10)
    value = spikes.machine_likelihood(result.model, test)
    assert result.converged
    assert -10.9 < value < of_generator
    close(float(result.log_likelihood(test)), value, 1e-4)


@slow
@tolerate_flags
@pytest.mark.usefixtures("float32")
def test_the_default_recovers_a_planted_network():
    raster, W = spikes.planted_network()
    result = jl.fit(raster)
    assert result.converged
    assert rms(result.binary_parameters.J, W[tuple(result.model.graph.edges.T)]) < 0.18
    assert np.isfinite(result.standard_errors().J[result.model.J != 0]).all()


@slow_in_ci
@tolerate_flags
@pytest.mark.usefixtures("float32")
def test_a_start_in_another_phase_is_left():
    training, test, _ = spikes.common_input(60, n_bins=5000)
    all_on = jl.Ising(jl.graphs.complete(60), 0.06, 0.1)
    result = jl.fit(training, init=all_on, l2=0.1)
    assert result.converged
    assert (
        spikes.pairwise_likelihood(result.model, test)
        > spikes.independent_likelihood(training, test) + 0.1
    )


@slow
@tolerate_flags
@pytest.mark.parametrize(
    "options", [{}, {"hidden": 3}, {"method": jl.Auto(seed=1), "n_neurons": 40}]
)
def test_the_default_is_no_worse_than_independent_spins_on_noise(options):
    shape = (2, 3000, options.pop("n_neurons", 12))
    training, test = (np.random.default_rng(0).random(shape) < 0.03).astype(int)
    value = float(jl.fit(training, **options).log_likelihood(test))
    assert value > spikes.independent_likelihood(training, test) - 0.01


@slow
@tolerate_flags
def test_rare_pairs_get_a_penalty_although_rows_are_many():
    states, counts = rare_activity(-4.5, 0.5, 10_000)
    result = jl.fit(states, weights=counts)
    assert result.converged
    assert "10000 rows, which say as much as" in result.message
    assert result.l1 + result.l2 > 2e-4
