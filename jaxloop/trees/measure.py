"""One sample's spanning tree with the parameters of a block laid out on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxloop.numerics.arrays import take
from jaxloop.trees.choose import max_weight_tree
from jaxloop.trees.contract import Contraction, NodeValues, plan_contraction
from jaxloop.trees.rooted import Rooted, root_tree
from jaxloop.trees.scaffold import Scaffold


class Tree(NamedTuple):
    rooted: Rooted
    contraction: Contraction


class Split(NamedTuple):
    """A model in the tree's gauge, split into the tree and the loops."""

    B: NodeValues
    K: NodeValues
    loop_K: Float[Array, "L W"]


def build_tree(scaffold: Scaffold, weight: Array, antiferromagnetic: Array) -> Tree:
    rooted = root_tree(scaffold, max_weight_tree(scaffold, weight), antiferromagnetic)
    return Tree(rooted, plan_contraction(rooted.parent))


def regauge(rooted: Rooted, values: Array, *nodes: Array) -> Array:
    """Change the gauge of a quantity that is odd in the spin of each of `nodes`."""
    flips = sum(take(rooted.flipped, each).astype(jnp.int32) for each in nodes)
    return jnp.where(jnp.expand_dims(flips % 2 == 1, -1), -values, values)


def _on_edges(K: Float[Array, "E W"], edges: Array) -> Array:
    """K on the scaffold's edges; bridges and padding have none."""
    return take(jnp.pad(K, ((0, 1), (0, 0))), jnp.minimum(edges, len(K)))


def split_model(rooted: Rooted, B: Float[Array, "N W"], K: Float[Array, "E W"]) -> Split:
    nodes = jnp.arange(len(rooted.parent), dtype=jnp.int32)
    return Split(
        regauge(rooted, take(jnp.pad(B, ((0, 1), (0, 0))), rooted.spin), nodes),
        regauge(rooted, _on_edges(K, rooted.edge), nodes, rooted.parent),
        regauge(rooted, _on_edges(K, rooted.loops), *rooted.loop_ends),
    )


def loop_signs(
    rooted: Rooted, antiferromagnetic: Bool[Array, " E"], dtype: Any
) -> Float[Array, "L 1"]:
    """The product of spins, in the tree's gauge, that satisfies each loop.

    CL has a kink at K = 0. This puts J = 0 on the ferromagnetic side of the user's gauge.
    """
    signs = 1 - 2 * _on_edges(antiferromagnetic[:, None], rooted.loops).astype(dtype)
    return regauge(rooted, signs, *rooted.loop_ends)


def to_spins(rooted: Rooted, values: NodeValues) -> Float[Array, "N W"]:
    """A field or magnetization on the nodes, back in the user's order and gauge."""
    return regauge(rooted, take(values, rooted.node), rooted.node)


def to_edges(edges: Array, values: Array, n_edges: int) -> Float[Array, "E W"]:
    """Values on some of the scaffold's edges, spread over the real ones with zeros between."""
    return jnp.zeros((n_edges, values.shape[-1]), values.dtype).at[edges].set(values, mode="drop")
