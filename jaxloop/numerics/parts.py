"""A long sum whose gradient needs the memory of one part."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import add_rows, over_rows, take

Values = tuple[Float[Array, "rows ... W"], ...]


class Part(NamedTuple):
    """One term of a long sum: the rows that it reads, and the function that computes it."""

    rows: tuple[Int[Array, "..."], ...]  # the indices of the rows that it reads, for each array
    value: Callable[..., Float[Array, " W"]]  # computes the term from those rows


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_of_parts(
    part: Callable[[Any, Array], Part], tables: Any, count: Int[Array, ""], values: Values
) -> Float[Array, " W"]:
    """Sum `count` terms one after another in each lane, so that a gradient needs the memory of one.

    part(tables, k) says which rows of `values` term k reads, and how to compute it from them.
    `count` may be traced. Derivatives beyond the first must be taken in forward mode.
    """

    def add(number: Array, total: Array) -> Array:
        rows, function = part(tables, number)
        return total + function(*map(take, values, rows))

    return lax.fori_loop(jnp.int32(0), count, add, _zero_per_lane(values))


def _zero_per_lane(values: Values) -> Float[Array, " W"]:
    """Make one zero for each lane of these arrays, as the start of a sum."""
    return jnp.zeros(values[0].shape[-1], values[0].dtype)


def _with_slopes(
    part: Callable[[Any, Array], Part], tables: Any, count: Array, values: Values
) -> tuple[Array, Values]:
    """Compute the sum of all parts and its gradient with respect to `values`, part by part."""

    def add(number: Array, sums: tuple[Array, Values]) -> tuple[Array, Values]:
        rows, function = part(tables, number)
        value, pull_back = jax.vjp(function, *map(take, values, rows))
        return sums[0] + value, tuple(map(add_rows, sums[1], rows, pull_back(jnp.ones_like(value))))

    start = (_zero_per_lane(values), tuple(map(jnp.zeros_like, values)))
    return lax.fori_loop(jnp.int32(0), count, add, start)


@sum_of_parts.defjvp
def _sum_of_parts_jvp(part: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the sum of all parts and its tangent, from a gradient that is added up part by part."""
    value, slopes = _with_slopes(part, *primals)
    changes = (over_rows(jnp.sum, x * y) for x, y in zip(slopes, tangents[2], strict=True))
    return value, functools.reduce(jnp.add, changes)
