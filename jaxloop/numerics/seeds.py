"""Seeds: an integer or a JAX key, traced or not, and the generators that are made from them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.errors import InputError, check_integer
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.hashing import scramble

Seed = int | Array

_LARGEST_SEED = 2**31 - 1  # larger seeds would give different streams with and without x64


def _key_words(seed: Any) -> Any | None:
    """Give the 32-bit words of a JAX key, new or legacy, or None if `seed` is not a key."""
    if not isinstance(seed, jax.Array | np.ndarray):
        return None
    if not jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed if seed.dtype == np.uint32 and seed.shape in [(2,), (4,)] else None
    if seed.shape:
        raise InputError(f"Give one key, not {seed.size}. For several, use jax.vmap.")
    return jax.random.key_data(seed)


def as_seed(seed: Any, name: str = "seed") -> Seed:
    """Check a user's integer or JAX key, and reduce it to an integer below 2^31.

    The result is traced only if `seed` is. `name` is the argument's name in error messages.
    """
    if isinstance(seed, int):
        return check_integer(name, seed, 0, _LARGEST_SEED)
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
        return seed.astype(jnp.uint32) & _LARGEST_SEED
    return check_integer(name, seed, 0, _LARGEST_SEED)


def concrete_seed(seed: Any) -> int:
    """Reduce a user's integer or JAX key to a Python int, or raise InputError if it is traced."""
    number = as_seed(seed)
    if not isinstance(number, int):
        raise InputError(
            "This seed is traced, but random graphs, fits and studies of sizes are made in Python. "
            "Make this call outside jit and vmap."
        )
    return number


def seed_array(seed: Seed) -> Any:
    """Convert a checked seed to a uint32 scalar, so that a compiled program takes it as data."""
    return np.uint32(seed) if isinstance(seed, int) else seed


def random_stream(seed: Any, purpose: str) -> np.random.Generator:
    """Make a NumPy generator from a seed and the name of its purpose.

    Unlike default_rng(seed), it is independent of data that a user drew with the same seed.
    """
    return np.random.default_rng([concrete_seed(seed), *purpose.encode()])


def random_key(seed: Any) -> Array:
    """Make a threefry JAX key from an integer seed, whatever JAX's default generator is.

    Under vmap, the numbers of an "rbg" key would depend on the whole batch.
    """
    return jax.random.key(seed, impl="threefry2x32")


def check_draws_from_key(name: str, draw: Callable[[Array], Any]) -> None:
    """Raise an InputError if a user's function gives different values for the same key.

    JAX calls it only once for a whole batch, so all samples would share any other randomness.
    """
    first, second = (jax.tree.leaves(draw(random_key(0))) for _ in range(2))
    if is_traced((first, second)):
        return
    if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(first, second, strict=True)):
        raise InputError(
            f"The {name} gives different values for the same key, as NumPy's random numbers do. "
            "All samples would then be alike. Draw from the key instead, as in "
            "jax.random.normal(key, shape)."
        )
