"""Tables over the states of a few spins, each of which owns one bit of the index."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import take


def flip_bit(table: Float[Array, "states ..."], bit: Array) -> Float[Array, "states ..."]:
    """Give table[state ^ bit] for each state, which flips the spin that has the bit mask `bit`.

    The swap is its own inverse and transpose. Stated as a linear solve, its derivative is the same
    gather, where autodiff would give a much slower scatter.
    """

    def swap(x: Array) -> Array:
        return take(x, jnp.arange(len(x), dtype=jnp.int32) ^ bit)

    return lax.custom_linear_solve(swap, table, lambda _, x: swap(x), symmetric=True)


def spin_values(n_bits: int, dtype: np.dtype) -> Float[Array, "states n_bits"]:
    """List all 2^n_bits states as rows of +1 and -1.

    Spin k is -1 if bit k of the row's index is set.
    """
    states = jnp.arange(2**n_bits, dtype=jnp.int32)[:, None]
    return (1 - 2 * ((states >> jnp.arange(n_bits, dtype=jnp.int32)) & 1)).astype(dtype)


def spin_at(bit: Array, like: Float[Array, "states ..."]) -> Float[Array, "states 1"]:
    """Give the value of the spin with the bit mask `bit` in each state (row) of the table `like`.

    It is -1 where that bit of the row's index is set, and +1 elsewhere.
    """
    is_up = jnp.arange(len(like), dtype=jnp.int32) & bit == 0
    return jnp.where(is_up, 1, -1)[:, None].astype(like.dtype)


def local_field_table(couplings: Float[Array, "n_bits W"]) -> Float[Array, "states W"]:
    """Compute the local field sum_k couplings[k] s_k in each of the 2^n_bits states s.

    It adds two tables that each cover half of the bits.
    """
    low_bits = len(couplings) // 2
    fast, slow = (
        jnp.matmul(spin_values(len(part), part.dtype), part, precision="highest")
        for part in (couplings[:low_bits], couplings[low_bits:])
    )
    return (slow[:, None] + fast).reshape(-1, couplings.shape[-1])
