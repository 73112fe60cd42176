"""Pseudo-random numbers from a hash that compiles and runs faster than JAX's keys."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

# The multipliers of one of Wellons' "lowbias32" hashes.
FIRST_FACTOR, SECOND_FACTOR = np.uint32(0x21F0AAAD), np.uint32(0x735A2D97)


def scramble(x: Any) -> UInt32[Array, "*shape"]:
    """Hash each integer to a pseudo-random uint32."""
    x = jnp.asarray(x).astype(jnp.uint32)
    x = (x ^ (x >> 16)) * FIRST_FACTOR
    x = (x ^ (x >> 15)) * SECOND_FACTOR
    return x ^ (x >> 15)


def hashed_uniforms(shape: tuple[int, ...], seed: int, dtype: Any) -> Float[Array, "*shape"]:
    """Make an array of pseudo-random floats in (0, 1), fixed by its shape and a seed below 16."""
    word = scramble(lax.iota(jnp.uint32, math.prod(shape)) + np.uint32(1 + (seed << 28)))
    return ((word >> 9).astype(dtype).reshape(shape) + 0.5) / 2**23


def digest(numbers: Any, *arrays: Float[Array, "... n"]) -> UInt32[Array, "..."]:
    """Hash the last axis of each array, as float32, into `numbers`, and give the uint32 hashes.

    Zeros are ignored, so padding does not change a hash.
    """
    for values in arrays:
        bits = lax.bitcast_convert_type(lax.stop_gradient(values).astype(jnp.float32), jnp.uint32)
        mixed = scramble(bits + FIRST_FACTOR * (lax.iota(jnp.uint32, bits.shape[-1]) + 1))
        numbers = scramble(numbers) + jnp.where(bits << 1 == 0, 0, mixed).sum(-1, dtype=jnp.uint32)
    return numbers
