import numpy as np
import pytest

import jaxloop as jl
from tests.support import close, enumerate_model, model_of, random_model, reference, slow

TWELVE_LOOPS = jl.Graph(12, jl.graphs.square((3, 4), periodic=True).edges[:-1])
# Around the path 0-1-...-8, the loops form two trees.
LOOP_FOREST = jl.Graph(
    9, [*jl.graphs.chain(9).edges.tolist(), (0, 2), (2, 5), (2, 7), (5, 8), (1, 4), (4, 6)]
)
PATH = np.arange(14) < 8


@pytest.mark.parametrize("form", ["cosh_sinh", "+", "-", "frustration_free"])
def test_each_expansion_is_exact(form):
    model, betas = random_model(TWELVE_LOOPS), [0.4, 1.5]
    result = jl.loops.expansion(model, betas, form)
    assert result.terms.shape == (2, 2**12)
    exact = [enumerate_model(model, beta).log_z for beta in betas]
    np.testing.assert_allclose(result.log_z, exact, atol=1e-10, rtol=0)
    close(result.log_prefactor + np.log(result.terms.sum(axis=-1)), exact)
    assert (result.terms.min() > -1e-12) == (form == "frustration_free")


@pytest.mark.parametrize("kind", ["exact", "factorized"])
@pytest.mark.parametrize(
    "name", ["complete", *(pytest.param(x, marks=slow) for x in ("torus", "open", "two"))]
)
def test_even_and_odd_sums(name, kind):
    for case in [case for case in reference("small") if case["name"].startswith(name)]:
        result = jl.loops.expansion(
            model_of(case), case["beta"], "+", factorized=kind == "factorized"
        )
        close([result.even, result.odd], [case["plus_expansion"][kind][x] for x in ("even", "odd")])


@slow
@pytest.mark.parametrize("form", ["+", pytest.param("-", marks=slow)])
def test_message_passing_is_exact_on_a_forest_of_loops(form):
    model = random_model(LOOP_FOREST, batch=(3,))
    parts = jl.loops.even_odd(model, 1.1, form, PATH)
    summed = jl.loops.expansion(model, 1.1, form, PATH, factorized=True)
    close(np.exp(parts.log_even), summed.even)
    close(np.exp(parts.log_odd), summed.odd)
    close(parts.log_z, summed.log_z)


@slow
def test_the_presence_of_each_loop():
    model = random_model(LOOP_FOREST)
    terms = np.asarray(jl.loops.expansion(model, 1.1, tree=PATH, factorized=True).terms)
    present = np.arange(64)[:, None] >> np.arange(6) & 1
    expected = np.pad(terms @ present / terms.sum(), (8, 0))
    close(jl.loops.presence(model, 1.1, jl.CorrelatedLoops(tree=PATH)), expected)
