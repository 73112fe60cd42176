"""A long sum whose gradient needs the memory of one part."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import over_rows, take

Values = tuple[Float[Array, "rows ... W"], ...]


class Part(NamedTuple):
    rows: tuple[Int[Array, "..."], ...]  # that it reads of each array
    value: Callable[..., Float[Array, " W"]]  # of those rows


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_of_parts(
    part: Callable[[Any, Array], Part], tables: Any, count: Int[Array, ""], values: Values
) -> Float[Array, " W"]:
    """The sum of part(tables, k) for k below `count`, which may be traced.

    Derivatives beyond the first must be taken in forward mode.
    """

    def add(number: Array, total: Array) -> Array:
        rows, function = part(tables, number)
        return total + function(*map(take, values, rows))

    return lax.fori_loop(jnp.int32(0), count, add, _nothing(values))


def _nothing(values: Values) -> Float[Array, " W"]:
    return jnp.zeros(values[0].shape[-1], values[0].dtype)


def _with_slopes(
    part: Callable[[Any, Array], Part], tables: Any, count: Array, values: Values
) -> tuple[Array, Values]:
    def add(number: Array, sums: tuple[Array, Values]) -> tuple[Array, Values]:
        rows, function = part(tables, number)
        value, pull_back = jax.vjp(function, *map(take, values, rows))
        slopes = zip(sums[1], rows, pull_back(jnp.ones_like(value)), strict=True)
        added = (total.at[at].add(slope, mode="promise_in_bounds") for total, at, slope in slopes)
        return sums[0] + value, tuple(added)

    start = (_nothing(values), tuple(map(jnp.zeros_like, values)))
    return lax.fori_loop(jnp.int32(0), count, add, start)


@sum_of_parts.defjvp
def _sum_of_parts_jvp(part: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, slopes = _with_slopes(part, *primals)
    changes = (over_rows(jnp.sum, x * y) for x, y in zip(slopes, tangents[2], strict=True))
    return value, functools.reduce(jnp.add, changes)
