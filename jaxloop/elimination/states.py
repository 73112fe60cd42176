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
_BITS_AT_ONCE = 17  # 2^17 states stay in a cache


class AllStates(NamedTuple):
    """The plan for summing over all 2^N states, which needs only the two spins of each edge."""

    ends: Int[Table, "2 E"]


def states_footprint(n_spins: int) -> int:
    """Estimate how many floats the sum over all states needs for one instance."""
    return 4 * 2 ** min(n_spins, _BITS_AT_ONCE) + 8 * n_spins * 2 ** (n_spins - n_spins // 2)


@jax.default_matmul_precision("highest")
def _instance_log_z(
    plan: AllStates, B: Float[Array, " N"], K: Float[Array, " E"]
) -> Float[Array, ""]:
    """Compute the exact ln Z of one instance by summing over all 2^N states.

    The spins are split into two halves, so the energy between the halves is a matrix product.
    """
    n_spins, sizes = len(B), lax.stop_gradient(jnp.abs(B))
    couplings = (
        jnp.zeros((n_spins, n_spins), B.dtype).at[tuple(plan.ends)].add(K, unique_indices=True)
    )
    couplings += couplings.T

    def half(part: slice) -> tuple[Array, Array]:
        """Give all states of these spins, and the log weight of each from these spins alone."""
        spins = spin_values(len(B[part]), np.dtype(B.dtype))
        bonds = (spins @ couplings[part, part] * spins).sum(axis=1) / 2
        # |B| is subtracted from each field's term, so that a huge one does not round the rest away.
        return spins, bonds + (spins * B[part] - sizes[part]).sum(axis=1)

    low, high = slice(n_spins // 2), slice(n_spins // 2, None)
    (inner, inner_weight), (outer, outer_weight) = half(low), half(high)

    @jax.checkpoint
    def sum_inner(local_fields: Float[Array, "rows n"]) -> Float[Array, " rows"]:
        """Sum out the inner half in log space, for each row of local fields from the outer half."""
        return jax.nn.logsumexp(local_fields @ inner.T + inner_weight, axis=1)

    n_groups = 2 ** max(0, n_spins - _BITS_AT_ONCE)
    local_fields = (outer @ couplings[high, low]).reshape(n_groups, -1, inner.shape[1])
    return jax.nn.logsumexp(lax.map(sum_inner, local_fields).ravel() + outer_weight) + sizes.sum()


def states_log_z(
    plan: AllStates, B: Float[Array, "N W"], K: Float[Array, "E W"]
) -> Float[Array, " W"]:
    """Compute the exact ln Z of each instance by summing over all 2^N states."""
    return jax.vmap(_instance_log_z, in_axes=(None, -1, -1))(plan, B, K)
