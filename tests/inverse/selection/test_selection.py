"""Penalties that the data choose, sparse fits, and the network that is left."""

import numpy as np
import pytest
import scipy.sparse

import jaxloop as jl
from tests.inverse.planted import SAMPLES, draw, hide, rare_activity, sparse_truth, vector
from tests.support import close, enumerate_model, random_model, slow, tolerate_flags

GLASS = sparse_truth("glass")
EXACT = enumerate_model(GLASS)


def true_likelihood(result, exact=EXACT):
    return exact.probabilities @ np.log(enumerate_model(result.model).probabilities)


@slow
def test_few_rows_get_a_penalty_and_a_word_about_it():
    few = draw(150, exact=EXACT)
    with pytest.warns(jl.JaxloopWarning, match="150 rows are few for 78 parameters.*l2=0"):
        result = jl.fit(few)
    assert result.converged
    assert "held-out rows chose the penalty l" in result.message
    plain = jl.fit(few, l2=0)
    assert true_likelihood(result) > true_likelihood(plain) + 0.1
    for options in ({"l1": 0}, {"l1": 0.0, "l2": 0}, {"method": "exact"}):
        close(jl.fit(few, **options).model.J, plain.model.J)
    obeyed = jl.fit(few, l2=0.01)
    assert (obeyed.l1, obeyed.l2) == (0, 0.01)


def test_counted_rows_are_held_out_at_random():
    """Pure noise wants a strong penalty, unless the held-out rows copy the others."""
    counts = np.random.default_rng(0).multinomial(3000, np.full(64, 1 / 64), size=8)
    states = enumerate_model(jl.Ising(jl.graphs.complete(6), 0.0)).states
    result = jl.fit(states, method="pseudolikelihood", weights=counts, l2="cv")
    assert np.median(result.l2) > 1


@slow
def test_ample_data_and_whole_distributions_get_none():
    for result in (
        jl.fit(draw(400, exact=EXACT)),
        jl.fit(EXACT.states, weights=EXACT.probabilities),
    ):
        assert (result.l1, result.l2, result.message) == (0, 0, "Converged, by exact.")


@slow
@tolerate_flags
@pytest.mark.parametrize("kind", ["glass", "ferromagnet", "dense"])
@pytest.mark.parametrize("n_rows", [30, 200])
def test_the_chosen_penalty_is_nearly_the_best(kind, n_rows):
    dense = random_model(GLASS.graph)
    dense = jl.Ising(dense.graph, 0.4 * dense.J, dense.h)
    exact = enumerate_model(dense if kind == "dense" else sparse_truth(kind))
    sets = draw(6, n_rows, exact=exact)

    def scores(**options):
        models = jl.fit(sets, **options).model
        return [
            exact.probabilities @ np.log(enumerate_model(models[k]).probabilities) for k in range(6)
        ]

    tried = [scores(**{name: x}) for name in ("l1", "l2") for x in np.logspace(-2.5, 0.5, 10)]
    assert np.mean(np.max(tried, axis=0) - scores()) < 0.02 + 5 / n_rows


@slow
@tolerate_flags
def test_each_set_of_a_batch_chooses_for_itself():
    weights = np.array([[1] * 150 + [0] * 850, [1] * 1000])
    result = jl.fit(hide(draw(1000, exact=EXACT), 0.05), weights=weights)
    assert result.converged.all()
    assert (result.l1 + result.l2 > 0.005).tolist() == [True, False]


@slow
@pytest.mark.parametrize(
    "kind", ["glass", *(pytest.param(x, marks=slow) for x in ("ferromagnet", "antiferromagnet"))]
)
def test_the_ebic_recovers_a_planted_graph(kind):
    truth = sparse_truth(kind)
    samples = draw(3000, exact=enumerate_model(truth))
    result = jl.fit(samples, method="pseudolikelihood", l1="ebic")
    network = result.network()
    assert result.converged
    assert result.l1 > 0
    assert network.graph == jl.Graph(12, truth.graph.edges[truth.J != 0])
    close(network.J, jl.fit(samples, network.graph, "pseudolikelihood").model.J, 1e-5)
    close(enumerate_model(network).energies, enumerate_model(result.model).energies)


@slow
@pytest.mark.parametrize("method", ["auto", "pseudolikelihood"])
def test_intervals_after_the_ebic_cover_the_truth(method):
    result = jl.fit(draw(60, 3000, exact=EXACT), method=method, l1="ebic")
    edges = np.asarray(GLASS.J != 0)
    assert ((result.model.J != 0) == edges).all(axis=1).mean() > 0.9
    misses = (np.abs(result.model.J - GLASS.J) / result.standard_errors().J)[:, edges]
    assert 0.93 < (misses < 1.96).mean() < 0.97


@slow
def test_the_ebic_with_gaps_with_noise_and_with_gamma():
    gapped = jl.fit(hide(draw(4000, exact=EXACT), 0.2), l1="ebic")
    assert np.array_equal(gapped.model.J != 0, GLASS.J != 0)
    noise = np.random.default_rng(0).choice([-1, 1], (500, 12))
    assert jl.fit(noise, l1="ebic").network().graph.n_edges == 0
    few = draw(150, exact=EXACT)
    counts = [jl.fit(few, l1="ebic", gamma=x).network().graph.n_edges for x in (0, 5)]
    assert counts[0] > counts[1]


@slow
@pytest.mark.parametrize("options", [{"l1": "cv"}, {"l2": "cv"}, {"l1": "ebic"}])
def test_rare_activity_keeps_its_couplings(options, bits):
    states, counts = rare_activity(-6.5, 1.5, 2_000_000)
    J = jl.fit(states, method="pseudolikelihood", weights=counts, **options).model.J
    assert np.count_nonzero(J) >= 13
    assert abs(J.mean() - 1.5 / 4) < 0.09


@slow
@pytest.mark.parametrize("seed", range(4))
def test_the_ebic_with_a_column_that_is_rarely_seen(seed):
    chain = jl.Ising(jl.graphs.chain(6), 0.6)
    samples = draw(2000, seed=seed, exact=enumerate_model(chain)).astype(float)
    samples[100:, 0] = np.nan
    assert jl.fit(samples, method="pl", l1="ebic").network().graph == chain.graph


@slow
def test_screening_and_sparse_rows_change_nothing(monkeypatch):
    samples = draw(600, exact=EXACT)
    options = {"method": "pseudolikelihood", "l1": 0.25}
    plain = jl.fit(samples, **options)
    monkeypatch.setattr("jaxloop.inverse.optimizers.screening._SMALLEST", 4)
    monkeypatch.setattr("jaxloop.inverse.datasets.dataset._CELLS_AT_ONCE", 2000)
    monkeypatch.setattr(scipy.sparse.coo_array, "toarray", None)
    sparse = scipy.sparse.coo_array(samples > 0)
    screened = jl.fit(sparse, **options)
    assert screened.converged
    assert np.array_equal(screened.model.J == 0, plain.model.J == 0)
    close(vector(screened.model), vector(plain.model), 1e-5)
    close(screened.standard_errors().h, plain.standard_errors().h, 1e-5)
    close(screened.log_likelihood(sparse).value, plain.log_likelihood().value, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2": "ebic"}, "l2 must be a finite number or 'cv'"),
        ({"gamma": 0.5}, "l1='ebic'"),
        ({"l1": "ebic", "gamma": -1}, "gamma"),
        ({"l1": "ebic", "validation": SAMPLES}, "one penalty"),
        ({"l1": 0.1, "method": "tap"}, "is a formula"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(SAMPLES, **options)
