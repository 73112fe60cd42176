"""Tree averages of products over a few spins, at a cost linear in their number.

The tree is reduced to the T given nodes and the T - 1 nodes where their paths meet.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import summed, take, tiled
from jaxloop.trees.contract import Fields
from jaxloop.trees.paths import Channels, odds, path_channels
from jaxloop.trees.rooted import Rooted, common_ancestor


class Weights(NamedTuple):
    """The reduced trees' parameters, lanes last."""

    branches: Float[Array, "T-1 2 n 3 W"]  # the channels of a join's two children
    top: Float[Array, "n 2 W"]  # the marginal of the last join


# The children of each join: 0 .. T-1 are the given nodes, and T + m is join m.
Joins = Int[Array, "T-1 2 n"]


def pick(options: Array, index: Int[Array, "... n"]) -> Array:
    """options[index[..., c], c], for each column c."""
    n_columns = index.shape[-1]
    flat = options.reshape(-1, *options.shape[2:])
    return take(flat, index * n_columns + jnp.arange(n_columns, dtype=jnp.int32))


def sort_rows(keys: Int[Array, "T n"]) -> tuple[Int[Array, "T n"], Int[Array, "T n"]]:
    """Each column in ascending order, and the rows that its entries came from."""
    rows = lax.broadcasted_iota(jnp.int32, keys.shape, 0)
    return lax.sort_key_val(keys, rows, dimension=0) if len(keys) > 1 else (keys, rows)


def _plan_joins(
    terminals: Int[Array, "T n"], order: Int[Array, "T n"], meets: Int[Array, "T-1 n"]
) -> tuple[Joins, Array, Array]:
    """The joins, the nodes of their children, and their own nodes.

    Neighbours in preorder are joined, the deepest meeting first.
    """
    heights, gaps = sort_rows(-meets)

    def join(owner: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, number = step
        pair = pick(owner, jnp.stack([gap, gap + 1]))
        return jnp.where((owner == pair[0]) | (owner == pair[1]), number, owner), pair

    numbers = len(terminals) + jnp.arange(len(gaps), dtype=jnp.int32)
    joins = lax.scan(join, order, (gaps, numbers))[1]
    return joins, pick(jnp.concatenate([terminals, -heights]), joins), -heights


def _on_all(function: Callable[..., Array], *arguments: list[Array]) -> list[Array]:
    """function(*arrays) for each set of equally shaped arrays, from one call on them all."""
    whole = function(*(jnp.concatenate([x.ravel() for x in parts]) for parts in arguments))
    pieces = lax.split(whole, [x.size for x in arguments[0]])
    return [y.reshape(*x.shape, *y.shape[1:]) for x, y in zip(arguments[0], pieces, strict=True)]


def reduce_tree(
    rooted: Rooted, edges: Channels, fields: Fields, groups: list[Int[Array, "T n"]]
) -> tuple[list[Joins], list[Weights]]:
    """Reduce the tree to each column of each group, with one pass over the tree for all."""
    ordered, orders = zip(*map(sort_rows, groups), strict=True)
    neighbours = [x[:-1] for x in ordered], [x[1:] for x in ordered]
    meets = _on_all(partial(common_ancestor, rooted.parent), *neighbours)
    joins, children, tops = map(list, zip(*map(_plan_joins, groups, orders, meets), strict=True))
    above = [jnp.stack([x, x], axis=1) for x in tops]
    branches = _on_all(partial(path_channels, rooted, edges), children, above)
    marginals = jnp.stack(odds(fields.total), axis=1)
    return joins, [Weights(x, take(marginals, y[-1])) for x, y in zip(branches, tops, strict=True)]


def joint_table(joins: Joins, weights: Weights) -> Float[Array, "states n W"]:
    """The probability of each state of a few given nodes. Bit t of a state is set if node t is -1.

    From the top down, the table's axis for a join is replaced by axes for its two children.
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
        table = summed(tiled(table, 4, 2) * tiled(pair, len(table), 0), axis=1)
        held = jnp.concatenate([held[:-1], joins[number]])
    states = jnp.arange(2**n_given, dtype=jnp.int32)[:, None]
    index = sum(((states >> node) & 1) << place for place, node in enumerate(held[::-1]))
    return pick(table.reshape(-1, *table.shape[-2:]), jnp.asarray(index))


def average_product(
    joins: Joins, weights: Weights, factors: Float[Array, "T n 2 P W"]
) -> tuple[Float[Array, "n P W"], Float[Array, "n W"]]:
    """<prod_t f_t(s_t)> for P choices of f_t = (at +1, at -1), as (value, log of its scale)."""

    def join(values: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, pair, branches = inputs
        below = pick(values, pair)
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
