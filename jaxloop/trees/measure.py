"""Build a sample's spanning tree, and convert values between the graph and that tree."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxloop.numerics.arrays import take
from jaxloop.trees.choose import max_weight_tree
from jaxloop.trees.contract import Contraction, NodeValues, plan_contraction
from jaxloop.trees.rooted import Rooted, root_tree
from jaxloop.trees.scaffold import Scaffold


class Tree(NamedTuple):
    """A rooted spanning tree, with the order in which exact sums eliminate its nodes."""

    rooted: Rooted
    contraction: Contraction


class SplitModel(NamedTuple):
    """A block's parameters, split into those of the spanning tree and those of the other edges.

    They are in the tree's gauge, in which its couplings are ferromagnetic.
    """

    B: NodeValues
    K: NodeValues
    loop_K: Float[Array, "L W"]


def build_tree(scaffold: Scaffold, weight: Array, antiferromagnetic: Array) -> Tree:
    """Choose the maximum-weight spanning tree, root it, and plan the order of its elimination."""
    rooted = root_tree(scaffold, max_weight_tree(scaffold, weight), antiferromagnetic)
    return Tree(rooted, plan_contraction(rooted.parent)._replace(hubs=scaffold.hubs))


def regauge(rooted: Rooted, values: Array, *nodes: Array) -> Array:
    """Convert values between the user's gauge and the tree's, in either direction.

    A value is odd in the spin of each of `nodes`, so it is negated if the tree's gauge flips an odd
    number of them.
    """
    flips = sum(take(rooted.flipped, each).astype(jnp.int32) for each in nodes)
    return jnp.where(jnp.expand_dims(flips % 2 == 1, -1), -values, values)


def _on_scaffold_edges(K: Float[Array, "E W"], edges: Array) -> Array:
    """Look up K on these edges of the scaffold, with 0 for its bridges and padding."""
    return take(jnp.pad(K, ((0, 1), (0, 0))), jnp.minimum(edges, len(K)))


def split_model(rooted: Rooted, B: Float[Array, "N W"], K: Float[Array, "E W"]) -> SplitModel:
    """Split B and K into the tree's nodes and the non-tree edges, in the tree's gauge."""
    nodes = jnp.arange(len(rooted.parent), dtype=jnp.int32)
    return SplitModel(
        regauge(rooted, take(jnp.pad(B, ((0, 1), (0, 0))), rooted.spin), nodes),
        regauge(rooted, _on_scaffold_edges(K, rooted.edge), nodes, rooted.parent),
        regauge(rooted, _on_scaffold_edges(K, rooted.loops), *rooted.loop_ends),
    )


def loop_signs(
    rooted: Rooted, antiferromagnetic: Bool[Array, " E"], dtype: Any
) -> Float[Array, "L 1"]:
    """Give the product of spins, +1 or -1 in the tree's gauge, that satisfies each non-tree edge.

    The correlated-loops method has a kink at K = 0. This puts J = 0 on the ferromagnetic side of
    the user's gauge.
    """
    signs = 1 - 2 * _on_scaffold_edges(antiferromagnetic[:, None], rooted.loops).astype(dtype)
    return regauge(rooted, signs, *rooted.loop_ends)


def to_spins(rooted: Rooted, values: NodeValues) -> Float[Array, "N W"]:
    """Convert a field or magnetization on the tree's nodes to the user's spin order and gauge."""
    return regauge(rooted, take(values, rooted.node), rooted.node)


def to_edges(edges: Array, values: Array, n_edges: int) -> Float[Array, "E W"]:
    """Scatter values on some of the scaffold's edges into an array over all real edges.

    The other edges get 0, and values on bridges or padding are dropped.
    """
    zeros = jnp.zeros((n_edges, values.shape[-1]), values.dtype)
    return zeros.at[edges].set(values, mode="drop", unique_indices=True)
