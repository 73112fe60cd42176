"""Sums at repeated indices that do not depend on the order of their terms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxloop.graphs.incidence import incidence_of, sum_rows
from jaxloop.numerics.arrays import add_rows, take
from jaxloop.numerics.integer_sums import sum_as_integers
from tests.support import close

summed = jax.jit(sum_as_integers, static_argnums=2)
INDEX = np.array([[0, 3, 3], [1, 3, 0]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_integer_sums_are_accurate_in_any_order(dtype, scale):
    rng = np.random.default_rng(0)
    index = rng.integers(0, 5, 3000)
    rows = (scale * rng.normal(size=3000) * 10.0 ** (index + rng.uniform(-5, 0, 3000))).astype(
        dtype
    )
    sums, order = summed(index, rows, 6), rng.permutation(3000)
    assert sums.dtype == dtype
    assert np.array_equal(sums, summed(index[order], rows[order], 6))
    for k in range(6):
        own = rows[index == k].astype(float)
        assert abs(float(sums[k]) - math.fsum(own)) <= np.finfo(dtype).eps * np.abs(own).sum()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_integer_sums_keep_what_is_not_finite_to_its_own_sum(dtype):
    largest, inf = np.finfo(dtype).max, np.inf
    pairs = [
        (1, inf),
        (-inf, 1),
        (inf, -inf),
        (np.nan, 1),
        (largest, largest),
        (largest, 0),
        (2, 3),
    ]
    sums = summed(np.arange(14) // 2, np.array(pairs, dtype).ravel(), 7)
    np.testing.assert_array_equal(sums, [inf, -inf, np.nan, np.nan, inf, largest, 5])


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize(
    "add",
    [
        lambda rows: add_rows(jnp.zeros((5, 2)), INDEX, rows),
        lambda rows: sum_rows(incidence_of(INDEX, 5), rows),
        lambda rows: jax.vjp(lambda x: take(x, INDEX), jnp.zeros((5, 2)))[1](rows)[0],
    ],
    ids=["add_rows", "sum_rows", "the gradient of take"],
)
def test_values_and_derivatives_of_any_order(add):
    rows, expected = np.random.default_rng(0).normal(size=(2, 3, 2)), np.zeros((5, 2))
    np.add.at(expected, INDEX, rows)
    close(jax.jit(jax.vmap(add))(np.stack([rows, 2 * rows])), [expected, 2 * expected])
    check_grads(jax.jit(lambda x: jnp.sin(add(x**2))), [rows], order=2)
