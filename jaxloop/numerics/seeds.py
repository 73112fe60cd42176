"""Seeds: an integer or a JAX key, traced or not, and the generators that are made from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.errors import InputError, check_integer
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.hashing import scramble

Seed = int | Array

_LARGEST = 2**31 - 1  # larger seeds would give different streams with and without x64


def _key_words(seed: Any) -> Any | None:
    """The 32-bit words of a JAX key, new or legacy. None for anything else."""
    if not isinstance(seed, jax.Array | np.ndarray):
        return None
    if not jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed if seed.dtype == np.uint32 and seed.shape in [(2,), (4,)] else None
    if seed.shape:
        raise InputError(f"Give one key, not {seed.size}. For several, use jax.vmap.")
    return jax.random.key_data(seed)


def as_seed(seed: Any, name: str = "seed") -> Seed:
    """Reduce a user's seed to an integer below 2^31, which is traced only if `seed` is."""
    if isinstance(seed, int):
        return check_integer(name, seed, 0, _LARGEST)
    with jax.ensure_compile_time_eval():
        if (words := _key_words(seed)) is not None:
            mixed = jnp.uint32(len(words))
            for word in words:
                mixed = scramble(scramble(mixed) + word)
            seed = mixed >> 1
    is_integer = not hasattr(seed, "dtype") or np.issubdtype(seed.dtype, np.integer)
    if not (is_integer and hasattr(seed, "__index__")) or np.ndim(seed):
        raise InputError(f"{name} must be an integer or a JAX key, got {seed!r}.")
    if is_traced(seed):
        return seed.astype(jnp.uint32) & _LARGEST
    return check_integer(name, seed, 0, _LARGEST)


def concrete_seed(seed: Any) -> int:
    """`as_seed`, for what is drawn on the host."""
    number = as_seed(seed)
    if not isinstance(number, int):
        raise InputError(
            "This seed is traced, but random graphs, fits and studies of sizes are made in Python. "
            "Make this call outside jit and vmap."
        )
    return number


def seed_array(seed: Seed) -> Any:
    """A seed from `as_seed` as data for a compiled program."""
    return np.uint32(seed) if isinstance(seed, int) else seed


def random_stream(seed: Any, purpose: str) -> np.random.Generator:
    """Unlike default_rng(seed), this is independent of data that a user drew with the same seed."""
    return np.random.default_rng([concrete_seed(seed), *purpose.encode()])


def random_key(seed: Any) -> Array:
    """Of a fixed kind: under vmap, the numbers of "rbg" would depend on the whole batch."""
    return jax.random.key(seed, impl="threefry2x32")
