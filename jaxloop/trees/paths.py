"""Conditional probabilities along the paths of a tree, by binary lifting."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import take
from jaxloop.trees.contract import Fields, NodeValues
from jaxloop.trees.rooted import Rooted, common_ancestor


class Channel(NamedTuple):
    """P(s | t) for a spin s below t: s is +1, is -1, or copies t, with these probabilities.

    In the ferromagnetic gauge none is negative, so small probabilities keep their digits.
    """

    up: Float[Array, "*paths W"]
    down: Float[Array, "*paths W"]
    copy: Float[Array, "*paths W"]

    def average(self, plus: Array, minus: Array) -> tuple[Array, Array]:
        """The mean of f(s) = (plus, minus), given t = +1 and given t = -1."""
        fresh = self.up * plus + self.down * minus
        return fresh + self.copy * plus, fresh + self.copy * minus


def odds(field: Array) -> tuple[Array, Array]:
    """P(+1) and P(-1) of a spin in a field, both to full relative precision."""
    positive = field >= 0
    small = jnp.exp(-2 * jnp.where(positive, field, -field))
    likely = 1 / (1 + small)
    unlikely = small * likely
    return jnp.where(positive, likely, unlikely), jnp.where(positive, unlikely, likely)


def edge_channels(K: NodeValues, fields: Fields) -> Channel:
    """Each node given its parent. The root's entry is the identity."""
    K, field = K[1:], fields.subtree[1:]
    (up_if_up, down), (up, down_if_down) = odds(field + K), odds(field - K)
    rows = (up, down, up_if_up * down_if_down * (1 - jnp.exp(-4 * K)))
    padded = zip(rows, (0, 0, 1), strict=True)
    return Channel(*(jnp.pad(x, ((1, 0), (0, 0)), constant_values=one) for x, one in padded))


def path_channels(
    rooted: Rooted, edges: Channel, lower: Int[Array, "*paths"], upper: Int[Array, "*paths"]
) -> Channel:
    """Each node of `lower` given its ancestor in `upper`."""
    steps = (take(rooted.depth, lower) - take(rooted.depth, upper)).ravel()
    table = jnp.stack(edges, axis=1)
    identity = jnp.array([0, 0, 1], table.dtype)[:, None]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def copied(copy: Array, table: Array, index: Array) -> Array:
        # A broadcast would turn into a slow reduction in the gradient.
        return jnp.concatenate([copy] * 3, axis=1) * take(table, index)

    def extend(channels: Array, table: Array, index: Array) -> Array:
        """Compose each channel with a row of the table above it."""
        return channels * (1 - identity) + copied(channels[:, 2:], table, index)

    def level(state: Any, bit: Array) -> tuple[Any, None]:
        table, jump, reached, path = state
        climbs = (steps >> bit) & 1 == 1
        path = extend(path, table, jnp.where(climbs, reached, 0))
        reached = jnp.where(climbs, take(jump, reached), reached)
        return (extend(table, table, jump), take(jump, jump), reached, path), None

    start = (
        table,
        rooted.parent,
        lower.ravel(),
        jnp.broadcast_to(identity, (lower.size, *table.shape[1:])),
    )
    bits = jnp.arange((len(table) - 1).bit_length(), dtype=jnp.int32)
    paths = lax.scan(level, start, bits)[0][3]
    return Channel(*jnp.unstack(paths.reshape(*lower.shape, *table.shape[1:]), axis=-2))


def loop_joint(rooted: Rooted, K: NodeValues, fields: Fields) -> Float[Array, "2 2 L W"]:
    """The tree's probabilities of the two ends of each loop; index 0 is spin +1."""
    ends = rooted.loop_ends
    top = common_ancestor(rooted.parent, ends[0], ends[1])
    paths = path_channels(rooted, edge_channels(K, fields), ends, jnp.stack([top, top]))
    plus, minus = odds(take(fields.total, top))
    up, down = (paths.up + paths.copy, paths.up), (paths.down, paths.down + paths.copy)
    return jnp.array(
        [
            [plus * a[0][0] * b[0][1] + minus * a[1][0] * b[1][1] for b in (up, down)]
            for a in (up, down)
        ]
    )


def agreement(joint: Float[Array, "2 2 L W"], product: Array) -> tuple[Array, Array]:
    """The probabilities that the product of a loop's two spins is `product`, and is not."""
    same, opposite = joint[0, 0] + joint[1, 1], joint[0, 1] + joint[1, 0]
    return jnp.where(product > 0, same, opposite), jnp.where(product > 0, opposite, same)
