import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxloop as jl
from tests.inverse.planted import SAMPLES, TRUTH, draw, hide, vector
from tests.support import close, enumerate_model, random_model, slow

METHODS = ["nmf", "tap", "bethe"]


def moments(model, beta=1.0):
    exact = enumerate_model(model, beta)
    return exact.magnetization, (exact.states.T * exact.probabilities) @ exact.states


def error(result, model, beta=1.0):
    matrix = beta * jl.interop.to_scipy(model).toarray()
    return np.abs(result.J + np.diag(result.h) - matrix).max()


def test_bethe_is_exact_on_a_tree(bits):
    tree = random_model(jl.Graph(6, [(0, 1), (1, 2), (1, 3), (3, 4), (3, 5)]))
    for graph in (None, tree.graph):
        result = jl.invert(*moments(tree), "bethe", graph)
        assert result.valid
        assert error(result, tree) < (1e-9 if bits == 64 else 1e-4)


@pytest.mark.parametrize(("method", "order"), [("nmf", 2), ("tap", 3), ("bethe", 3)])
def test_the_order_in_weak_couplings(method, order):
    full = random_model(jl.graphs.complete(5))
    models = [jl.Ising(full.graph, scale * full.J, full.h) for scale in (0.02, 0.01)]
    errors = [error(jl.invert(*moments(model), method), model) for model in models]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_batches_and_derivatives(method):
    m, c = map(np.array, zip(*(moments(TRUTH, beta) for beta in (0.3, 0.6)), strict=True))
    batch = jl.invert(m, c, method)
    close(batch.J[1], jl.invert(m[1], c[1], method).J)

    def total(t):
        # The singular set beside it must not spoil the derivative.
        pairs = jnp.stack([c[0] + t * (c[1] - c[0]), jnp.ones((4, 4))])
        result = jl.invert(jnp.stack([m[0] * (1 + t), 0 * m[0]]), pairs, method)
        return (result.J[0] ** 2).sum() + result.h[0].sum()

    total = jax.jit(total)
    close(jax.grad(total)(0.0), (total(1e-5) - total(-1e-5)) / 2e-5, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_fit_takes_samples_in_any_form(method):
    m, c = SAMPLES.mean(axis=0), SAMPLES.T @ SAMPLES / len(SAMPLES)
    expected, chain = jl.invert(m, c, method), jl.graphs.chain(4)
    for data in (SAMPLES, scipy.sparse.csr_array(SAMPLES > 0), jl.Moments(m, c)):
        result = jl.fit(data, method=method)
        assert (result.method, result.converged) == (method, True)
        close(result.model.J, expected.J[np.triu_indices(4, 1)])
        close(jl.fit(data, chain, method).model.h, jl.invert(m, c, method, chain).h)
    many = draw(40_000)
    whole, gapped = (vector(jl.fit(x, method=method).model) for x in (many, hide(many, 0.3)))
    close(gapped, whole, 0.04)
    assert jl.fit(SAMPLES, method=method).bootstrap(5).model.J.std(axis=0).min() > 0


def test_where_a_formula_has_no_solution(bits):
    m, c = moments(jl.Ising(jl.Graph(3, [(0, 1)]), -1.0, [1.5, 1.5, 0.2]))
    with pytest.warns(jl.JaxloopWarning, match="tap has no solution for 1 pairs"):
        result = jl.invert(m, c, "tap")
    assert not result.valid
    assert np.isnan(result.h).tolist() == [True, True, False]
    assert np.isnan(result.J).sum() == 2
    with pytest.warns(jl.JaxloopWarning, match="no solution for 1 pairs. They hold the naive"):
        assert not jl.fit(jl.Moments(m, c), method="tap").converged


@pytest.mark.parametrize("method", METHODS)
def test_a_singular_covariance(method, bits):
    for data in (SAMPLES[:, [0, 1, 2, 2]], np.where([1, 1, 1, 0], SAMPLES, 1), SAMPLES[:3]):
        with pytest.warns(jl.JaxloopWarning, match="singular"):
            assert not jl.fit(data, method=method).converged
        with warnings.catch_warnings(action="ignore"):  # such a model may miss the data's rates
            assert jl.fit(data, method="nmf", l2=0.1).converged


def test_what_the_data_do_not_show():
    apart = SAMPLES.astype(float)
    apart[:500, 0] = apart[500:, 1] = np.nan
    with pytest.warns(jl.JaxloopWarning, match="never seen together"):
        assert not jl.fit(apart, method="nmf").converged
    with pytest.warns(jl.JaxloopWarning, match="no solution for 1 pairs"):
        assert not jl.fit([[1, 1], [1, -1], [-1, 1]], method="bethe", weights=[5, 4, 3]).converged


def test_shrinking_couples_nothing():
    close(jl.invert(*moments(jl.Ising(TRUTH.graph, 0.0, -2.0)), "bethe", l2=0.01).J, 0)


def test_refusals():
    for arguments, message in [
        (([0.6, 0.6], np.eye(2)), "No distribution"),
        (([0, 0], [0.5]), "shapes"),
        (([0.5, 0.5], [[0.75, 0.1], [0.1, 0.75]]), "not covariances"),
        (([0, 0], np.eye(2), "mf"), "Unknown method"),
    ]:
        with pytest.raises(jl.InputError, match=message):
            jl.invert(*arguments)
    with pytest.raises(jl.InputError, match="all pairs"):
        jl.fit(jl.Moments([0, 0, 0], [0.1, 0.1]), jl.graphs.chain(3), "nmf")
    with pytest.raises(jl.InputError, match="bootstrap"):
        jl.fit(SAMPLES, method="nmf").standard_errors()
