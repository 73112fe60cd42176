"""ln Z of many small regions at once, in which each spin couples only to the next few."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.bits import spin_values

_OFFSETS_IN_A_FACTOR = 5
_SAFE_RANGE = 0.9  # of the exponents that a float can hold


def _weights(field: Float[Array, "steps states R"], size: Float[Array, "steps R"]) -> Array:
    """Compute exp(+-field - size) for a spin that is up and down, on a new second axis.

    `size` bounds |field| at each step, so no weight exceeds 1.
    """
    return jnp.exp(jnp.stack([field, -field], axis=1) - size[:, None, None])


def _stays_in_range(offsets: tuple[int, ...], K: Float[Array, "steps offsets R"]) -> Array:
    """Tell for each region whether all entries of its tables stay within the range of a float.

    Two entries of a table differ by at most exp(2 sum |K|) over the edges that reach into it.
    """
    sizes = jnp.abs(lax.stop_gradient(K))
    ended = (jnp.pad(sizes[:-n, k], ((n, 0), (0, 0))) for k, n in enumerate(offsets) if n < len(K))
    crossing = jnp.cumsum(sizes.sum(axis=1) - sum(ended), axis=0)
    return 2 * crossing.max(axis=0) < _SAFE_RANGE * math.log(jnp.finfo(K.dtype).max)


def band_log_z(
    offsets: tuple[int, ...], B: Float[Array, "steps R"], K: Float[Array, "steps offsets R"]
) -> Float[Array, " R"]:
    """Compute the exact ln Z of R regions, in each of which a spin couples only to the next few.

    K[t, k] couples spin t to spin t + offsets[k]. The result is NaN where the weights could
    underflow.

    The table spans the next spins. At each step its highest bit leaves and a lowest one enters, so
    all regions share the same reshapes.
    """
    width, (n_steps, lanes) = offsets[-1], B.shape
    group_of = {offset: k // _OFFSETS_IN_A_FACTOR for k, offset in enumerate(offsets)}
    # Neighbouring bits that broadcast alike share an axis.
    runs = itertools.groupby(group_of.get(offset) for offset in range(1, width))
    axes = [(group, 2 ** len(list(run))) for group, run in runs]
    factors, sizes = [], lax.stop_gradient(jnp.abs(K).sum(axis=1) + jnp.abs(B))
    parts = jnp.split(K, np.arange(0, len(offsets), _OFFSETS_IN_A_FACTOR)[1:], axis=1)
    for group, couplings in enumerate(parts):
        spins = spin_values(couplings.shape[1], np.dtype(B.dtype))[:, ::-1, None]
        field = (spins * couplings[:, None]).sum(axis=2)
        factor = _weights(field, lax.stop_gradient(jnp.abs(couplings).sum(axis=1)))
        if group == 0:
            factor *= _weights(B[:, None], lax.stop_gradient(jnp.abs(B)))
        shape = [size if owner == group else 1 for owner, size in axes]
        factors.append(factor.reshape(n_steps, 2, *shape, 1 + (group == group_of[width]), lanes))

    def eliminate(table: Array, factors: list[Array]) -> tuple[Array, Array]:
        """Sum out one spin, and give the next table and the scale that it was divided by."""
        scale = lax.stop_gradient(table[0])
        *early, last = materialize(factors[0] / scale), *factors[1:]
        halves = table.reshape(2, *(size for _, size in axes), lanes)
        halves = functools.reduce(jnp.multiply, [x[..., 0, :] for x in early], halves)
        both = (halves * last[..., entering, :] for entering in (0, 1))
        return jnp.stack([x[0] + x[1] for x in both], axis=-2).reshape(table.shape), scale

    table, scales = lax.scan(eliminate, jnp.ones((2**width, lanes), B.dtype), factors)
    log_z = (sizes + jnp.log(scales)).sum(axis=0) + jnp.log(table[0])
    return log_z * jnp.where(_stays_in_range(offsets, K), jnp.ones_like(log_z), jnp.nan)
