"""The energies of given states."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.compiling import bounded_jit

# From this many states and this share of all pairs, a matrix product is cheaper than gathers.
_MANY_STATES, _DENSE_SHARE = 8, 1 / 32


def _sample_energies(
    edges: Int[Table, "E 2"],
    J: Float[Array, " E"],
    h: Float[Array, " N"],
    spins: Float[Array, "n N"],
) -> Float[Array, " n"]:
    """Compute the energy -sum J s s - sum h s of each of n states, for one sample's J and h."""
    (i, j), n_spins = edges.T, len(h)
    if len(spins) >= _MANY_STATES and len(J) > _DENSE_SHARE * n_spins**2:
        upper = jnp.zeros((n_spins, n_spins), J.dtype).at[i, j].add(J, unique_indices=True)
        return -(spins * (h + jnp.matmul(spins, upper, precision="highest"))).sum(axis=1)
    bonds = take(spins.T, i) * take(spins.T, j)
    return -(J[:, None] * bonds).sum(axis=0) - (h * spins).sum(axis=1)


@bounded_jit
def energies(
    edges: Int[Table, "*S E 2"],
    is_edge: Bool[Table, "S E"] | None,
    J: Float[Array, "*batch E"],
    h: Float[Array, "*batch N"],
    offset: Float[Array, "*batch"],
    spins: Float[Table, "*states N"],
) -> Float[Array, "*states"]:
    """Compute the energy, offset - sum J s s - sum h s, of each state in `spins`.

    The first axes of `spins` broadcast against the batch. A stack of graphs has `edges` for each
    sample, and `is_edge` marks those that are not padding. It is None for a single graph.
    """
    batch, size = offset.shape, math.prod(offset.shape)
    shape = batch + spins.shape[len(batch) : -1]
    states = jnp.broadcast_to(spins, (*shape, h.shape[-1]))
    states = states.reshape(size, math.prod(shape[len(batch) :]), h.shape[-1])
    J, h = (x.reshape(size, x.shape[-1]) for x in (J if is_edge is None else J * is_edge, h))
    values = jax.vmap(_sample_energies, (None if is_edge is None else 0, 0, 0, 0))(
        edges, J, h, states
    )
    return (values + offset.reshape(size, 1)).reshape(shape)
