"""Sums of floats at repeated indices, whose result does not depend on the order of the terms.

A GPU adds the terms of a scatter in whatever order its threads arrive. Floats would round
differently each time, but integers add up exactly. So each term is written in fixed point, in
units of the largest term of its own sum, as a few integer digits that are summed separately.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_GUARD_BITS = 3  # kept below the last bit of a sum's largest term


def _times_power_of_two(values: Array, power: Array) -> Array:
    """Multiply exactly by 2^power, in two steps since that factor alone may be out of range."""
    info = jnp.finfo(values.dtype)
    for part in (power >> 1, power - (power >> 1)):
        values *= lax.bitcast_convert_type((part + info.maxexp - 1) << info.nmant, values.dtype)
    return values


def sum_as_integers(
    index: Int[Array, " k"], rows: Float[Array, "k ..."], size: int, extra_bits: int = 0
) -> Float[Array, "size ..."]:
    """Give zeros(size).at[index].add(rows), with the same bits for any order of the rows.

    It is at least as accurate as adding floats one by one, and more so by `extra_bits`. It has no
    derivative.
    """
    if rows.dtype.itemsize < 4:
        return sum_as_integers(index, rows.astype(jnp.float32), size).astype(rows.dtype)
    info, integer = jnp.finfo(rows.dtype), np.dtype(f"i{rows.dtype.itemsize}")
    digit_bits = max(1, info.bits - 2 - len(rows).bit_length())  # so that no sum can overflow
    n_digits = math.ceil((info.nmant + 1 + _GUARD_BITS + extra_bits) / digit_bits)

    # The exponent of each term. Above all finite ones come inf, then -inf, then NaN.
    infinite = 2 * info.maxexp - 1
    rank = (lax.bitcast_convert_type(rows, integer) >> info.nmant) & infinite
    rank += (rows == -np.inf).astype(integer) + 2 * jnp.isnan(rows).astype(integer)
    top = jnp.zeros((size, *rows.shape[1:]), integer).at[index].max(rank, **_IN_BOUNDS)  # type: ignore[arg-type]
    own_top = top.at[index].get(**_IN_BOUNDS)[:, None]  # type: ignore[arg-type]

    places = 2.0 ** (digit_bits * np.arange(n_digits, dtype=rows.dtype))
    places = places.reshape(-1, *[1] * (rows.ndim - 1))
    first_unit = info.maxexp - 2 + digit_bits  # the largest term fills the first digit
    scaled = _times_power_of_two(rows[:, None], first_unit - own_top)
    earlier = jnp.round(scaled * np.where(places > 1, places / 2.0**digit_bits, 0 * places))
    digits = jnp.round(scaled * places) - earlier * 2.0**digit_bits
    n_positive = (rows[:, None] == np.inf).astype(integer)  # tells inf - inf from -inf
    digits = jnp.where(own_top < infinite, digits.astype(integer), n_positive)
    sums = jnp.zeros((size, *digits.shape[1:]), integer).at[index].add(digits, **_IN_BOUNDS)  # type: ignore[arg-type]

    parts = jnp.unstack(sums.astype(rows.dtype) * (1 / places), axis=1)
    total = _times_power_of_two(sum(parts[-2::-1], parts[-1]), top - first_unit)
    is_negative = (top == infinite + 1) & (sums[:, 0] == 0)
    not_finite = jnp.where(top == infinite, np.inf, jnp.where(is_negative, -np.inf, np.nan))
    return jnp.where(top < infinite, total, not_finite.astype(rows.dtype))
