"""Tree averages of products over a few spins, at a cost linear in their number.

The tree is reduced to the T given nodes and T - 1 "joins": the nodes where their paths meet.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import sum_short_axis, take, tiled
from jaxloop.trees.contract import TreeFields
from jaxloop.trees.paths import Channels, path_channels, spin_probabilities
from jaxloop.trees.rooted import Rooted, common_ancestor


class ReducedTree(NamedTuple):
    """The probabilities that define the distribution on n reduced trees, with the lanes last."""

    branches: Float[Array, "T-1 2 n 3 W"]  # the channels of a join's two children
    top: Float[Array, "n 2 W"]  # (P(+1), P(-1)) of the last join, which is the highest


# The children of each join: 0 .. T-1 are the given nodes, and T + m is join m.
Joins = Int[Array, "T-1 2 n"]


def take_per_column(options: Array, index: Int[Array, "... n"]) -> Array:
    """Give options[index[..., c], c] for each column c, so that each column picks its own rows."""
    n_columns = index.shape[-1]
    flat = options.reshape(-1, *options.shape[2:])
    return take(flat, index * n_columns + jnp.arange(n_columns, dtype=jnp.int32))


def sort_columns(keys: Int[Array, "T n"]) -> tuple[Int[Array, "T n"], Int[Array, "T n"]]:
    """Sort each column in ascending order. Give the sorted keys, and the original row of each."""
    rows = lax.broadcasted_iota(jnp.int32, keys.shape, 0)
    return lax.sort_key_val(keys, rows, dimension=0) if len(keys) > 1 else (keys, rows)


def _plan_joins(
    terminals: Int[Array, "T n"], order: Int[Array, "T n"], meets: Int[Array, "T-1 n"]
) -> tuple[Joins, Array, Array]:
    """Build the binary tree that joins the T given nodes of each column at their common ancestors.

    `order` sorts the `terminals` into preorder, and `meets` holds the common ancestor of each two
    that are then adjacent. These are joined, the deepest ancestor first. The result is (the two
    children of each join, the tree's nodes at those children, the tree's node at each join).
    """
    heights, gaps = sort_columns(-meets)

    def join(owner: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        """Merge the subtrees on both sides of a gap. `owner` is each terminal's subtree."""
        gap, number = step
        pair = take_per_column(owner, jnp.stack([gap, gap + 1]))
        return jnp.where((owner == pair[0]) | (owner == pair[1]), number, owner), pair

    numbers = len(terminals) + jnp.arange(len(gaps), dtype=jnp.int32)
    joins = lax.scan(join, order, (gaps, numbers))[1]
    return joins, take_per_column(jnp.concatenate([terminals, -heights]), joins), -heights


def _apply_in_one_call(function: Callable[..., Array], *arguments: list[Array]) -> list[Array]:
    """Apply an elementwise function to several sets of arrays in one call, and list the results.

    Result k is function(arguments[0][k], arguments[1][k], ...), whose arrays have one shape.
    """
    whole = function(*(jnp.concatenate([x.ravel() for x in parts]) for parts in arguments))
    pieces = lax.split(whole, [x.size for x in arguments[0]])
    return [y.reshape(*x.shape, *y.shape[1:]) for x, y in zip(arguments[0], pieces, strict=True)]


def reduce_tree(
    rooted: Rooted, edges: Channels, fields: TreeFields, groups: list[Int[Array, "T n"]]
) -> tuple[list[Joins], list[ReducedTree]]:
    """Reduce the tree to small sets of nodes and their common ancestors, summing out the rest.

    Each column of each group is one set, and `edges` holds the conditional of each node given its
    parent. The result is two lists with an entry per group: the shapes of the reduced trees, and
    their probabilities. One pass over the tree serves all groups.
    """
    ordered, orders = zip(*map(sort_columns, groups), strict=True)
    neighbours = [x[:-1] for x in ordered], [x[1:] for x in ordered]
    meets = _apply_in_one_call(partial(common_ancestor, rooted.parent), *neighbours)
    joins, children, tops = map(list, zip(*map(_plan_joins, groups, orders, meets), strict=True))
    above = [jnp.stack([x, x], axis=1) for x in tops]
    branches = _apply_in_one_call(partial(path_channels, rooted, edges), children, above)
    marginals = jnp.stack(spin_probabilities(fields.total), axis=1)
    return joins, [
        ReducedTree(x, take(marginals, y[-1])) for x, y in zip(branches, tops, strict=True)
    ]


def joint_table(joins: Joins, weights: ReducedTree) -> Float[Array, "states n W"]:
    """Compute the joint probability of each state of the given nodes of each reduced tree.

    Bit t of a state is set if node t is -1. From the top down, the table's axis for a join is
    replaced by axes for its two children.
    """
    n_given = len(joins) + 1
    drawn, copy = jnp.split(jnp.moveaxis(weights.branches, 3, 2), [2], axis=2)
    stays = np.eye(2, dtype=copy.dtype)[..., None, None]
    left, right = jnp.unstack(
        tiled(drawn, 2, 2) + stays * tiled(tiled(copy[:, :, 0], 2, 2), 2, 2), axis=1
    )
    children = (tiled(left, 2, 3) * tiled(right, 2, 2)).reshape(len(joins), 2, 4, *copy.shape[-2:])
    table, held = weights.top.swapaxes(0, 1), jnp.full_like(joins[0, :1], 2 * len(joins))
    for number, pair in reversed(list(enumerate(jnp.unstack(children)))):
        table = table.reshape((2,) * len(held) + table.shape[-2:])
        for axis in range(len(held) - 1):
            is_here = held[axis] == n_given + number
            table = jnp.where(is_here[:, None], table.swapaxes(axis, -3), table)
        held = jnp.where(held == n_given + number, held[-1], held)
        table = table.reshape(-1, 2, *table.shape[-2:])
        table = sum_short_axis(tiled(table, 4, 2) * tiled(pair, len(table), 0), axis=1)
        held = jnp.concatenate([held[:-1], joins[number]])
    states = jnp.arange(2**n_given, dtype=jnp.int32)[:, None]
    index = sum(((states >> node) & 1) << place for place, node in enumerate(held[::-1]))
    return take_per_column(table.reshape(-1, *table.shape[-2:]), jnp.asarray(index))


def average_product(
    joins: Joins, weights: ReducedTree, factors: Float[Array, "T n 2 P W"]
) -> tuple[Float[Array, "n P W"], Float[Array, "n W"]]:
    """Compute the average of prod_t f_t(s_t) over the given nodes of each reduced tree.

    `factors` holds P choices of (f_t(+1), f_t(-1)). The result is (value, log scale), and the
    average is value * exp(log scale).
    """

    def join(values: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, pair, branches = inputs
        below = take_per_column(values, pair)
        drawn, copy = branches[..., :2, None, :] * below, branches[..., 2:, None, :]
        left, right = drawn + drawn[:, :, ::-1] + copy * below
        both = left * right
        scale = jnp.abs(lax.stop_gradient(both)).max(axis=(1, 2))
        scale = jnp.where(scale > 0, scale, 1)
        values = lax.dynamic_update_index_in_dim(values, both / scale[:, None, None], number, 0)
        return values, jnp.log(scale)

    values = jnp.pad(factors, [(0, len(joins))] + [(0, 0)] * 4)
    numbers = len(factors) + jnp.arange(len(joins), dtype=jnp.int32)
    values, scales = lax.scan(join, values, (numbers, joins, weights.branches))
    up, down = jnp.unstack(weights.top[:, :, None] * values[-1], axis=1)
    return up + down, scales.sum(axis=0)
