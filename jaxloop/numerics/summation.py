"""Sums of very many float32 terms, which would otherwise all round the same way."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import Table, add_rows
from jaxloop.numerics.integer_sums import sum_as_integers

HUB_DEGREE = 128  # a spin with more neighbours is a hub


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hubs:
    """A static entry of a kernel's tables, which says whether the graph has a hub."""

    is_present: bool = False

    @classmethod
    def of(cls, edges: np.ndarray) -> "Hubs":
        """Tell from a graph's edges whether it has a hub."""
        return cls(bool(np.bincount(edges.ravel()).max(initial=0) > HUB_DEGREE))

    def need_care(self, like: Array) -> bool:
        """Tell whether sums in the precision of `like` must be compensated."""
        return self.is_present and jnp.finfo(like.dtype).bits < 64


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Give a + b, and exactly what rounding took from it. The second has no derivative."""
    total = a + b
    a, b, rounded = lax.stop_gradient((a, b, total))
    from_b = rounded - a
    return total, (a - (rounded - from_b)) + (b - from_b)


def _exact_unit(size: Array) -> Array:
    """Give a power of two whose multiples add up exactly in float32, if their sizes sum to this."""
    power = lax.bitcast_convert_type(jnp.maximum(size, 1e-25), jnp.int32) & 0x7F800000
    return lax.bitcast_convert_type(power, jnp.float32) * 2.0**-21


def sum_accurately(values: Array, axis: int = 0) -> Array:
    """Sum over one axis. In float32, only what `_exact_unit` leaves over is rounded.

    Sums of products need this most, since XLA may add those up one by one.
    """
    if jnp.finfo(values.dtype).bits == 64:
        return values.sum(axis)
    fixed = lax.stop_gradient(values)
    unit = _exact_unit(jnp.abs(fixed).sum(axis, keepdims=True))
    coarse = jnp.round(fixed / unit) * unit
    return coarse.sum(axis) + (values - coarse).sum(axis)


@jax.custom_jvp
def add_accurately(
    array: Float[Array, "n ..."], index: Table, rows: Float[Array, "k ..."]
) -> Float[Array, "n ..."]:
    """Give array.at[index].add(rows), with an error of one rounding however many rows are added.

    In float64, plain sums are accurate enough.
    """
    if jnp.finfo(array.dtype).bits == 64:
        return add_rows(array, index, rows)
    return array + sum_as_integers(jnp.asarray(index), rows, len(array), len(rows).bit_length())


@add_accurately.defjvp
def _add_accurately_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the accurate sum, and the plain sum of the tangents."""
    return add_accurately(*primals), add_rows(tangents[0], primals[1], tangents[2])
