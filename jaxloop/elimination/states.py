"""The sum over all states, as a matrix product: for small graphs too dense to gain by an order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import Table
from jaxloop.numerics.bits import spin_values

MOST_SPINS = 24
_BITS_AT_ONCE = 17  # so many states stay in a cache


class AllStates(NamedTuple):
    ends: Int[Table, "2 E"]


def states_footprint(n_spins: int) -> int:
    return 4 * 2 ** min(n_spins, _BITS_AT_ONCE) + 8 * n_spins * 2 ** (n_spins - n_spins // 2)


@jax.default_matmul_precision("highest")
def _log_z(plan: AllStates, B: Float[Array, " N"], K: Float[Array, " E"]) -> Float[Array, ""]:
    n_spins, sizes = len(B), lax.stop_gradient(jnp.abs(B))
    couplings = jnp.zeros((n_spins, n_spins), B.dtype).at[tuple(plan.ends)].add(K)
    couplings += couplings.T

    def half(part: slice) -> tuple[Array, Array]:
        spins = spin_values(len(B[part]), np.dtype(B.dtype))
        bonds = (spins @ couplings[part, part] * spins).sum(axis=1) / 2
        # Each field is taken less its size, so that a huge one does not swallow the rest.
        return spins, bonds + (spins * B[part] - sizes[part]).sum(axis=1)

    low, high = slice(n_spins // 2), slice(n_spins // 2, None)
    (inner, inner_weight), (outer, outer_weight) = half(low), half(high)

    @jax.checkpoint
    def sum_inner(pulls: Float[Array, "rows n"]) -> Float[Array, " rows"]:
        return jax.nn.logsumexp(pulls @ inner.T + inner_weight, axis=1)

    n_blocks = 2 ** max(0, n_spins - _BITS_AT_ONCE)
    pulls = (outer @ couplings[high, low]).reshape(n_blocks, -1, inner.shape[1])
    return jax.nn.logsumexp(lax.map(sum_inner, pulls).ravel() + outer_weight) + sizes.sum()


def states_log_z(
    plan: AllStates, B: Float[Array, "N W"], K: Float[Array, "E W"]
) -> Float[Array, " W"]:
    return jax.vmap(_log_z, in_axes=(None, -1, -1))(plan, B, K)
