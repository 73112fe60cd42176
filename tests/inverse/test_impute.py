"""`Fit.impute` against conditioning by enumeration."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import binom

import jaxloop as jl
from jaxloop.inverse import imputation
from jaxloop.inverse.datasets.dataset import load_data, make_dataset, table_for
from tests.inverse.planted import SAMPLES, hide, vector
from tests.support import close, enumerate_model, random_model, slow, tolerate_flags


def conditioned(model, rows):
    exact, result = enumerate_model(model), np.zeros(rows.shape)
    states = exact.states[:, : rows.shape[1]]
    for k, spin in np.ndindex(rows.shape):
        agrees = np.delete(states * np.nan_to_num(rows[k]) >= 0, spin, axis=1).all(axis=1)
        result[k, spin] = np.average(states[:, spin] > 0, weights=agrees * exact.probabilities)
    return result


def imputed(model, rows):
    n_hidden, loaded = model.graph.n_spins - rows.shape[1], load_data(rows)
    data, table = (
        make_dataset(loaded, model.graph, None, n_hidden),
        table_for(loaded, model.graph, n_hidden),
    )
    return imputation.impute(data, vector(model), table, 0)


def gappy_rows(n_columns):
    rows = hide(np.random.default_rng(0).choice([-1.0, 1.0], (12, n_columns)), 0.55)
    return np.vstack([rows, np.full(n_columns, np.nan), np.ones(n_columns)])


def test_a_fit_imputes_rows_in_any_form():
    result, rows = jl.fit(SAMPLES), gappy_rows(4)
    expected = conditioned(result.model, rows)
    close(result.impute(rows), expected)
    close(result.impute((rows + 1) / 2), expected)
    close(result.impute(rows[0]), expected[0])
    close(result.impute(rows.reshape(2, 7, 4)), expected.reshape(2, 7, 4))
    frame = pytest.importorskip("pandas").DataFrame(rows)
    close(result.impute(frame[[2, 0, 3, 1]]), expected[:, [2, 0, 3, 1]])


@pytest.mark.parametrize("strength", [1, 8])
@pytest.mark.parametrize("n_hidden", [0, 3])
@pytest.mark.parametrize(
    "graph", [jl.graphs.complete(9), jl.graphs.square(3)], ids=["dense", "sparse"]
)
def test_listing_is_exact(graph, n_hidden, strength):
    model, rows = random_model(graph), gappy_rows(9 - n_hidden)
    model = jl.Ising(graph, strength * model.J, model.h)
    close(imputed(model, rows), conditioned(model, rows))


@slow
def test_elimination_is_exact(monkeypatch):
    monkeypatch.setattr(imputation, "_LISTING_WORK", 0)
    model, rows = random_model(jl.graphs.square(3)), gappy_rows(7)
    close(imputed(model, rows), conditioned(model, rows))


@pytest.mark.parametrize("n_hidden", [0, 3])
def test_sampled_rows_have_the_errors_that_the_warning_gives(n_hidden, monkeypatch):
    for name in ("_LISTING_WORK", "_MOST_CHAINS"):
        monkeypatch.setattr(imputation, name, 64)
    monkeypatch.setattr(imputation, "is_instantly_summed", lambda _: False)
    model, rows = random_model(jl.graphs.complete(10)), gappy_rows(10 - n_hidden)
    with pytest.warns(jl.JaxloopWarning, match="were sampled") as caught:
        errors = imputed(model, rows) - conditioned(model, rows)
    stated = float(str(caught[0].message).split("RMS error of ")[1].split(",")[0])
    assert 0.3 < np.sqrt(np.mean(errors**2)) / stated < 2


@slow
@tolerate_flags
@pytest.mark.parametrize(("J", "h"), [(0.06, 0.0), (0.06, -0.04), (0.04, -0.04), (0.15, 0.01)])
def test_rows_that_leave_the_phase_open(J, h):
    """Curie-Weiss, whose states are summed by their number of spins at +1."""
    rows = np.full((3, 40), np.nan)
    rows[1:, 0] = 1, -1

    def up(field, n):
        total = 2 * np.arange(n + 1) - n
        return (
            1
            + softmax(binom.logpmf(np.arange(n + 1), n, 0.5) + J * total**2 / 2 + field * total)
            @ total
            / n
        ) / 2

    expected = np.array([[up(h, 40)] * 40, *([up(h, 40)] + [up(h + x, 39)] * 39 for x in (J, -J))])
    close(imputed(jl.Ising(jl.graphs.complete(40), J, h), rows), expected, 0.025)


def test_a_fit_remembers_the_levels_of_a_data_frame():
    pandas = pytest.importorskip("pandas")
    words = pandas.DataFrame(np.where(SAMPLES > 0, "burst", "quiet"), columns=list("abcd"))
    result = jl.fit(words.astype(pandas.CategoricalDtype(["quiet", "burst"])))
    close(result.log_likelihood(words).value, result.log_likelihood(SAMPLES).value)
    close(result.impute(words.iloc[0]), result.impute(SAMPLES[0]))
    with pytest.raises(jl.InputError, match="not binary"):
        result.impute(words.replace("quiet", "silent"))
