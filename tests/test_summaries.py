"""What printing a result shows."""

import re

import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import enumerate_model, random_model, tolerate_flags

MODEL = random_model(jl.graphs.square(3))
ROWS = np.random.default_rng(0).choice([-1, 1], (500, 3))
ROWS[:400, 2] = -ROWS[:400, 0]


def in_a_notebook(result):
    formatters = pytest.importorskip("IPython.core.formatters")
    return formatters.DisplayFormatter().format(result)[0]["text/plain"]


def test_a_solution_shows_its_values():
    solution = jl.solve(MODEL, [0.0, 0.7], "exact")
    text, exact = str(solution), enumerate_model(MODEL, 0.7)
    assert re.search(r"^\[0\] +0 +6.238325 ", text, re.M)  # 9 ln 2
    assert re.search(rf"^\[1\] +0.7 +{exact.log_z:.7g} +{exact.energy:.7g} ", text, re.M)
    assert "exact, up to rounding" in text
    assert in_a_notebook(solution) == text


@tolerate_flags
def test_a_flag_says_what_went_wrong_and_what_to_try():
    with pytest.warns(jl.JaxloopWarning) as caught:
        solution = jl.solve(MODEL, [0.0] * 20 + [1.0] * 20, jl.LoopyBP(max_iter=3))
    text = str(solution)
    for words in (text.replace("\n", " "), str(caught[0].message)):
        assert re.search("20 of 40 instances did not converge.*had not settled.*max_iter", words)
    assert "states no errors" in text
    assert re.search(r"and 32 more\n\[36\].* unconverged\n", text)
    assert len(text.splitlines()) < 18


def test_what_holds_no_results_can_be_printed_too():
    solution, found = jl.solve(MODEL, [0.0, 0.7], "exact"), jl.ground_state(MODEL)
    for change in (np.shape, np.sum, lambda x: x[:0] if np.ndim(x) else x):
        assert str(jax.tree.map(change, solution))
        assert str(jax.tree.map(change, found))
    seen = []
    jax.eval_shape(lambda x: seen.append(str(jl.solve(x, 1.0, "exact"))), MODEL)
    assert seen == ["Solution(Exact())"]


@tolerate_flags
def test_a_ground_state_says_what_is_proven():
    found = jl.ground_state(jl.Ising(jl.graphs.complete(3), -1.0))
    assert re.search(r"^-1 +-1 +yes +yes +6\nNo state has a lower", str(found), re.M)
    assert in_a_notebook(found) == str(found)
    models = random_model(jl.graphs.complete(6), batch=(2,))
    text = str(jl.ground_state(models, "max_product", max_sweeps=1))
    assert re.search(r"Not proven.*2 of 2 samples\)\nNot converged.*max_sweeps", text)


def test_a_fit_lists_its_strongest_pairs():
    fit = jl.fit(ROWS, jl.Graph(3, [(0, 1), (0, 2)], labels=["a", "b", "c"]))
    J = np.arctanh(np.mean(ROWS[:, 0] * ROWS[:, 2]))  # the fields are nearly 0
    assert float(re.search(r"strongest pairs.*\na, c +(\S+)", str(fit))[1]) == pytest.approx(
        J, 0.01
    )
    assert "3 spins and 2 couplings to 500 rows" in str(fit)
    assert in_a_notebook(fit) == str(fit)


def test_a_parametrized_fit_lists_its_parameters():
    graph = jl.Graph(3, [(0, 2)])
    fit = jl.fit(ROWS, parametrize=lambda x: jl.Ising(graph, x["J"]), init={"J": 0.1})
    assert f"params['J']: {np.arctanh(np.mean(ROWS[:, 0] * ROWS[:, 2])):.4g}" in str(fit)


@tolerate_flags
def test_an_average_explains_its_flags():
    ensemble = jl.Ensemble(MODEL.graph, jl.ensembles.Gaussian(), 0.3)
    average = jl.disorder_average(ensemble, 1.0, 4, jl.LoopyBP(max_iter=3), stability=False)
    assert re.search(
        r"100.0%(.|\n)*unconverged: .*\n?.*max_iter(.|\n)*part of the means", str(average)
    )
    assert in_a_notebook(average) == str(average)


def test_a_ground_state_from_jit_is_shown_in_full():
    found = jax.jit(lambda h: jl.ground_state(jl.Ising(jl.graphs.chain(2), 1.0, h), "exact"))(0.5)
    assert re.search(r"^-2 +-2 +yes", str(found), re.M)


def test_a_fit_says_which_level_is_up():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(np.where(ROWS > 0, "disagree", "agree"), columns=list("abc"))
    assert "+1 means a = 'disagree', b" in str(jl.fit(frame))
    assert "l1 =" not in str(jl.fit(frame, method="pseudolikelihood", l1="ebic"))
