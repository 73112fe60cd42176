"""Hidden spins, against sums over all states."""

import json

import numpy as np
import pytest
import scipy.optimize
from scipy.special import logsumexp

import jaxloop as jl
from jaxloop.cli import main
from tests.inverse.planted import draw, hide, vector
from tests.support import close, enumerate_model, slow, slow_in_ci, tolerate_flags

LAYERS = [(i, j) for i in range(5) for j in (5, 6)]
WIRINGS = {
    "restricted": jl.Graph(7, LAYERS),
    "deep": jl.Graph(7, [*((i, 5) for i in range(3)), (3, 6), (4, 6), (2, 6), (5, 6), (0, 4)]),
}


def planted(wiring, n_rows=4000, seed=0):
    graph, rng = WIRINGS[wiring], np.random.default_rng(4)
    J = rng.uniform(0.5, 0.9, graph.n_edges) * rng.choice([-1, 1], graph.n_edges)
    truth = jl.Ising(graph, J, rng.uniform(-0.3, 0.3, 7))
    return truth, draw(*np.atleast_1d(n_rows), seed=seed, exact=enumerate_model(truth))[..., :5]


def likelihood_function(graph, rows):
    """The mean log-likelihood of rows with NaN, as a function of h and J."""
    states = enumerate_model(jl.Ising(graph, 0.0)).states
    features = np.hstack([states, states[:, graph.edges].prod(axis=-1)])
    distinct, counts = np.unique(np.nan_to_num(rows), axis=0, return_counts=True)
    agrees = (distinct[:, None] * states[:, : rows.shape[1]] >= 0).all(axis=-1)
    return lambda x: (
        counts @ logsumexp(features @ x, b=agrees, axis=1) / len(rows) - logsumexp(features @ x)
    )


def maximum(graph, rows):
    likelihood, rng = likelihood_function(graph, rows), np.random.default_rng(0)
    starts = rng.normal(0, 0.5, (5, graph.n_spins + graph.n_edges))
    return -min(scipy.optimize.minimize(lambda x: -likelihood(x), x).fun for x in starts)


@pytest.fixture(scope="module")
def machine():
    rows = planted("restricted")[1]
    return jl.fit(rows, hidden=2), rows


def test_a_machine_reaches_the_maximum(machine):
    result, rows = machine
    assert result.converged
    assert result.matches_rates
    assert (result.n_hidden, result.model.graph) == (2, WIRINGS["restricted"])
    close(float(result.log_likelihood()), maximum(result.model.graph, rows), 1e-6)
    close(np.concatenate(result.moment_errors), 0, 1e-5)


def test_the_likelihood_of_new_rows_with_missing_cells(machine):
    result, fresh = machine[0], hide(planted("restricted", 200, seed=1)[1], 0.3)
    expected = likelihood_function(result.model.graph, fresh)(vector(result.model))
    close(float(result.log_likelihood(fresh)), expected)


def test_the_check_sees_only_the_visible_spins(machine):
    exact = enumerate_model(machine[0].model)
    activity = np.bincount((exact.states[:, :5] > 0).sum(axis=1), exact.probabilities)
    check = machine[0].check()
    close(check.model_activity, activity)
    assert check.triples.max() == 4
    assert check.missing == 0


@slow
@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("wiring", WIRINGS)
def test_any_wiring_reaches_the_maximum(wiring, share, bits):
    rows = hide(planted(wiring)[1], share)
    result = jl.fit(rows, WIRINGS[wiring], hidden=2)
    assert result.converged
    close(float(result.log_likelihood()), maximum(WIRINGS[wiring], rows), 2e-5)


@pytest.mark.parametrize(
    ("wiring", "share"),
    [pytest.param("deep", 0, marks=slow), pytest.param("restricted", 0.2, marks=slow)],
)
def test_monte_carlo_comes_close_to_the_maximum(wiring, share):
    rows = hide(planted(wiring)[1], share)
    result = jl.fit(rows, WIRINGS[wiring], "mc", hidden=2)
    assert result.converged
    assert float(result.log_likelihood()) > maximum(WIRINGS[wiring], rows) - 0.003


@slow
@pytest.mark.parametrize("wiring", WIRINGS)
def test_standard_errors_cover_the_truth(wiring):
    truth, rows = planted(wiring, (100, 40_000))
    states = enumerate_model(jl.Ising(jl.graphs.chain(5), 0.0)).states
    counts = [np.bincount((x > 0) @ 2 ** np.arange(5)[::-1], minlength=32) for x in rows]
    result = jl.fit(states, hidden=2, init=truth, weights=counts)
    misses = np.abs(vector(result.model) - vector(truth)) / vector(result.standard_errors())
    assert 0.92 < (misses < 1.96).mean() < 0.98


@slow
@tolerate_flags
def test_many_coupled_hidden_spins_are_summed_by_the_solver():
    graph = jl.Graph(40, [*((i, 20 + i) for i in range(20)), *((i, i + 1) for i in range(20, 39))])
    truth = jl.Ising(graph, np.repeat([1.0, 0.7], [20, 19]), 0.1)
    rows = np.asarray(jl.sample(truth, 1.0, 3000))[:, :20]
    result = jl.fit(rows, graph, hidden=20, l2=0)

    def by_transfer_matrices(model):
        """The hidden chain's sum for each row, over that for all rows."""
        h, J, t = np.asarray(model.h), np.asarray(model.J), np.array([-1, 1])
        seen = np.exp(rows[..., None] * (h[:20, None] + J[:20, None] * t))
        weights = np.vstack([seen, 2 * np.cosh(h[None, :20, None] + J[:20, None] * t)])
        weights, total = weights * np.exp(h[20:, None] * t), 1
        for k in range(19):
            total = (total * weights[:, k]) @ np.exp(J[20 + k] * np.outer(t, t))
        logs = np.log((total * weights[:, 19]).sum(axis=1))
        return logs[:-1].mean() - logs[-1]

    close(float(result.log_likelihood()), by_transfer_matrices(result.model), 1e-8)
    assert by_transfer_matrices(result.model) > by_transfer_matrices(truth)


@slow_in_ci
def test_the_command_line_saves_a_machine_that_samples_like_the_data(tmp_path, capsys):
    rows, table, saved = planted("restricted")[1], tmp_path / "rows.csv", tmp_path / "model.npz"
    np.savetxt(table, rows, "%d", ",", header="a,b,c,d,hidden_0", comments="")
    assert main(["fit", str(table), "--hidden", "2", "-o", str(saved), "--json", "--no-cache"]) == 0
    report, model = json.loads(capsys.readouterr().out), jl.read(saved)
    assert model.graph.labels[4:] == ("hidden_0", "hidden_1", "hidden_2")
    close(report["log_likelihood"], likelihood_function(model.graph, rows)(vector(model)))
    fresh = jl.fit(table, hidden=2, init=model).sample(20_000).astype(float)
    close(fresh.T @ fresh / len(fresh), rows.T @ rows / len(rows), 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": -1}, "hidden"),
        ({"graph": WIRINGS["deep"]}, "set hidden=2"),
        ({"graph": WIRINGS["deep"], "hidden": 1}, "of which 1 are hidden"),
        ({"hidden": 2, "method": "pseudolikelihood"}, "every spin to be visible"),
        ({"hidden": 2, "method": "tap"}, "every spin to be visible"),
        ({"hidden": 2, "l1": "ebic"}, "every spin to be visible"),
        ({"hidden": 1, "samples": jl.Moments(np.zeros(2), np.eye(2))}, "need samples"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(**{"samples": planted("deep", 50)[1]} | options)


@pytest.mark.parametrize("J", [0.0, 0.3])
def test_a_start_at_a_saddle_is_left(machine, J):
    result = jl.fit(machine[1], hidden=2, init=jl.Ising(WIRINGS["restricted"], J))
    close(float(result.log_likelihood()), float(machine[0].log_likelihood()), 1e-6)
