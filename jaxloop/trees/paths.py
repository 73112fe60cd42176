"""Conditional probabilities along the paths of a tree, by binary lifting."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import take, tiled
from jaxloop.trees.contract import NodeValues, TreeFields
from jaxloop.trees.rooted import Rooted, common_ancestor

# A channel is the conditional P(s | t) of a spin s given its ancestor t, written as the
# probabilities that s is set to +1, is set to -1, or copies t.
# In the ferromagnetic gauge none is negative, so small probabilities keep their digits.
Channels = Float[Array, "*paths 3 W"]


@jax.custom_jvp
def spin_probabilities(field: Array) -> tuple[Array, Array]:
    """Give the probabilities (P(+1), P(-1)) of a spin in a field, to full relative precision."""
    positive = field >= 0
    small = jnp.exp(-2 * jnp.where(positive, field, -field))
    likely = 1 / (1 + small)
    unlikely = small * likely
    return jnp.where(positive, likely, unlikely), jnp.where(positive, unlikely, likely)


@spin_probabilities.defjvp
def _spin_probabilities_jvp(
    primals: Any, tangents: Any
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Give (P(+1), P(-1)) of a spin in a field, and their tangents +-2 P(+1) P(-1) d(field)."""
    plus, minus = spin_probabilities(*primals)
    change = 2 * plus * minus * tangents[0]
    return (plus, minus), (change, -change)


def edge_channels(K: NodeValues, fields: TreeFields) -> Channels:
    """Compute the conditional distribution of each node's spin given its parent's.

    Each is three probabilities: that the spin is set to +1, is set to -1, or copies its parent. The
    root's entry always copies.
    """
    K, field = K[1:], fields.subtree[1:]
    plus, minus = spin_probabilities(
        tiled(field, 2, 0) + tiled(K, 2, 0) * np.array([[[1]], [[-1]]], K.dtype)
    )
    (up_if_up, up), (down, down_if_down) = jnp.unstack(plus), jnp.unstack(minus)
    rows = jnp.stack([up, down, up_if_up * down_if_down * (1 - jnp.exp(-4 * K))], axis=1)
    return jnp.concatenate([_identities(1, rows), rows])


def _identities(count: int, like: Channels) -> Channels:
    """Make `count` identity channels (0, 0, 1), in which a spin always copies another."""
    return jnp.broadcast_to(np.array([[0], [0], [1]], like.dtype), (count, *like.shape[1:]))


def path_channels(
    rooted: Rooted, edges: Channels, lower: Int[Array, "*paths"], upper: Int[Array, "*paths"]
) -> Channels:
    """Compute the conditional distribution of each node of `lower` given its ancestor in `upper`.

    It composes `edges`, those of each node given its parent, by binary lifting. Each is three
    probabilities: that the spin is set to +1, is set to -1, or copies the ancestor.
    """
    steps = (take(rooted.depth, lower) - take(rooted.depth, upper)).ravel()

    def copied(copy: Array, table: Array, index: Array) -> Array:
        """Give table[index], weighted by the probability `copy` that it is passed down."""
        return tiled(copy, 3, 1) * take(table, index)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def gains(table: Array, copy: Array, index: Array) -> tuple[Array, Array]:
        """Give the terms that the jump table and the paths gain from the jump above each."""
        of_table, of_paths = jnp.split(index, [len(table)])
        return copied(table[:, 2], table, of_table), copied(copy, table, of_paths)

    def level(state: Any, bit: Array) -> tuple[Any, None]:
        """Extend the paths whose length has this bit set, and double the table's jumps."""
        table, paths, reached = state
        climbs, is_drawn = (steps >> bit) & 1 == 1, np.array([[1], [1], [0]], edges.dtype)
        to_table, to_paths = gains(table, paths[:, 2], jnp.where(climbs, reached, 0))
        reached = jnp.where(climbs, take(reached, reached), reached)
        return (table * is_drawn + to_table, paths * is_drawn + to_paths, reached), None

    # The table's own jumps come first in these arrays, and double at every level.
    steps = jnp.pad(steps, (len(edges), 0), constant_values=-1)
    start = (edges, _identities(lower.size, edges), jnp.concatenate([rooted.parent, lower.ravel()]))
    bits = jnp.arange((len(edges) - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(level, start, bits)[0][1].reshape(*lower.shape, *edges.shape[1:])


def loop_paths(
    rooted: Rooted, K: NodeValues, fields: TreeFields
) -> tuple[Channels, tuple[Array, Array]]:
    """Compute the conditionals of both ends of each non-tree edge given their common ancestor.

    The result is those channels, of shape (2, L, 3, W), and the ancestor's (P(+1), P(-1)).
    """
    ends = rooted.loop_ends
    top = common_ancestor(rooted.parent, ends[0], ends[1])
    paths = path_channels(rooted, edge_channels(K, fields), ends, jnp.stack([top, top]))
    return paths, spin_probabilities(take(fields.total, top))


def loop_joint(rooted: Rooted, K: NodeValues, fields: TreeFields) -> Float[Array, "2 2 L W"]:
    """Compute the tree's joint distribution of the two end spins of each loop (non-tree edge).

    The first two axes are the two ends, and index 0 is spin +1.
    """
    paths, (plus, minus) = loop_paths(rooted, K, fields)
    rises, falls, copies = jnp.unstack(paths, axis=-2)
    up, down = (rises + copies, rises), (falls, falls + copies)
    return jnp.array(
        [
            [plus * a[0][0] * b[0][1] + minus * a[1][0] * b[1][1] for b in (up, down)]
            for a in (up, down)
        ]
    )


def product_probabilities(
    paths: Float[Array, "2 L 3 W"], top: tuple[Array, ...], product: Array
) -> tuple[Array, Array]:
    """Give the probabilities that a non-tree edge's two spins do, and do not, have this product.

    They are those of the tree model. `paths` are the channels of both ends given their common
    ancestor, and `top` is that ancestor's (P(+1), P(-1)).
    """
    (up, down, copy), (other_up, other_down, other_copy) = (
        jnp.unstack(path, axis=1) for path in jnp.unstack(paths)
    )
    # The probabilities that one end copies the top, and the other is drawn +1, or -1.
    drawn_up, drawn_down = copy * other_up + other_copy * up, copy * other_down + other_copy * down
    same = up * other_up + down * other_down + copy * other_copy
    same += top[0] * drawn_up + top[1] * drawn_down
    opposite = up * other_down + down * other_up + top[0] * drawn_down + top[1] * drawn_up
    return jnp.where(product > 0, same, opposite), jnp.where(product > 0, opposite, same)
