"""The index tables with which one `scan` eliminates the spins of a subgraph."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxloop.methods.subgraph.selection import Subgraph
from jaxloop.numerics.arrays import take


class EliminationSteps(NamedTuple):
    """The steps that sum out a subgraph's spins, one row for each step.

    They walk the elimination tree depth first, large subtrees first, and end at an added root that
    is a free spin. The spins of a table own distinct bits of its index, and each keeps its bit in
    all tables.
    """

    spin: Int[Array, " N+1"]
    bit: Int[Array, " N+1"]
    edge: Int[Array, "N+1 width+1"]  # from this step's spin to the owner of each bit, or E
    first: Int[Array, " N+1"]  # the first step of the subtree that ends here
    level: Int[Array, " N+1"]  # in the stack of waiting tables, which stays below log2 N + 2
    parent_level: Int[Array, " N+1"]


def _sibling_offsets(parent: Int[Array, " N"], size: Int[Array, " N"]) -> Int[Array, " N"]:
    """Count for each node of a tree the nodes in the subtrees of the siblings that precede it.

    `size` holds the size of each subtree. Larger siblings come first.
    """
    order = jnp.lexsort((-size, parent))
    before = jnp.cumsum(size[order], dtype=jnp.int32) - size[order]
    is_first_child = jnp.diff(parent[order], prepend=-1) != 0
    offsets = before - lax.cummax(jnp.where(is_first_child, before, 0))
    return jnp.zeros_like(size).at[order].set(offsets)


def lay_out_steps(ends: Int[Array, "E 2"], subgraph: Subgraph) -> EliminationSteps:
    """Build the steps that sum a subgraph: their order, and each spin's bit, edges and table."""
    n_spins, width = subgraph.scope.shape
    parent = jnp.append(subgraph.scope.min(axis=1), jnp.int32(n_spins))
    ones = jnp.ones(n_spins + 1, jnp.int32)
    size = lax.fori_loop(0, n_spins, lambda k, size: size.at[parent[k]].add(size[k]), ones)
    offset = _sibling_offsets(parent[:-1], size[:-1])

    def descend(count: Array, known: Int[Array, "N+1 3"]) -> Array:
        """Set one spin's first step, stack level and bit, going from the root down."""
        k = n_spins - 1 - count
        scope, (first, level, _) = subgraph.scope[k], known[parent[k]]
        taken = jnp.where(scope < n_spins, known[scope, 2], -1)
        slot = jnp.argmin((jnp.arange(width + 1)[:, None] == taken).any(axis=1)).astype(jnp.int32)
        return known.at[k].set(jnp.stack([first + offset[k], level + (offset[k] > 0), slot]))

    first, level, slot = lax.fori_loop(0, n_spins, descend, jnp.zeros((n_spins + 1, 3), "int32")).T
    early, late = jnp.sort(take(subgraph.step, ends), axis=1).T
    row = jnp.where(subgraph.is_kept & (early != late), early, n_spins + 1)
    edge = jnp.full((n_spins + 1, width + 1), len(ends), jnp.int32)
    edge = edge.at[row, slot[late]].set(jnp.arange(len(ends), dtype=jnp.int32), mode="drop")
    spin = jnp.append(jnp.argsort(subgraph.step), n_spins).astype(jnp.int32)
    order = jnp.argsort(first + size)
    return EliminationSteps(
        *(take(x, order) for x in (spin, 1 << slot, edge, first, level, level[parent]))
    )
