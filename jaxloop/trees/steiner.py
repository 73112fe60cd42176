"""Tree averages of products over a few spins, at a cost linear in their number.

The tree is reduced to the T given nodes and the T - 1 nodes where their paths meet.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import take
from jaxloop.trees.contract import Fields
from jaxloop.trees.paths import Channel, odds, path_channels
from jaxloop.trees.rooted import Rooted, common_ancestor

# Up to this many joins are written out with selects, which fuse. More go into a scan, because
# XLA would repeat the earlier joins in each later one.
_UNROLLED_JOINS = 3


class Weights(NamedTuple):
    """The reduced trees' parameters, lanes last."""

    branches: Channel  # each (T-1, 2, n, W): a join's two children, given the join
    top: Float[Array, "2 n W"]  # the marginal of the last join


# The children of each join: 0 .. T-1 are the given nodes, and T + m is join m.
Joins = Int[Array, "T-1 2 n"]


def _pick(options: Array | list[Array], index: Int[Array, "... n"]) -> Array:
    """options[index[..., c]][c], for each column c."""
    if len(options) > 2 * _UNROLLED_JOINS + 1:
        return jnp.asarray(options)[index, jnp.arange(index.shape[-1], dtype=jnp.int32)]
    chosen = options[0]
    spread = index.reshape(index.shape + (1,) * (chosen.ndim - 1))
    chosen = jnp.broadcast_to(chosen, index.shape + chosen.shape[1:])
    for number in range(1, len(options)):
        chosen = jnp.where(spread == number, options[number], chosen)
    return chosen


def argsort_rows(keys: Int[Array, "T n"]) -> Int[Array, "T n"]:
    """A stable argsort of each column. Short columns are ranked by comparing all pairs."""
    if len(keys) > 2 * _UNROLLED_JOINS:
        return jnp.argsort(keys, axis=0, stable=True).astype(jnp.int32)
    rows = jnp.arange(len(keys), dtype=jnp.int32)[:, None]
    rank = order = jnp.zeros(keys.shape, jnp.int32)
    for row, key in enumerate(keys):
        rank += ((key < keys) | ((key == keys) & (row < rows))).astype(jnp.int32)
    for row in range(len(keys)):
        order = jnp.where(rank[row] == rows, row, order)
    return order


def _plan_joins(parent: Array, terminals: Int[Array, "T n"]) -> tuple[Joins, Array, Array]:
    """The joins, the nodes of their children, and their own nodes."""
    order = argsort_rows(terminals)
    ordered = _pick(terminals, order)
    meets = common_ancestor(parent, ordered[:-1], ordered[1:])
    # Neighbours in preorder are joined, the deepest meeting first.
    gaps = argsort_rows(-meets)

    def join(owner: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, number = step
        pair = _pick(owner, jnp.stack([gap, gap + 1]))
        return jnp.where((owner == pair[0]) | (owner == pair[1]), number, owner), pair

    numbers = len(terminals) + jnp.arange(len(gaps), dtype=jnp.int32)
    joins = lax.scan(join, order, (gaps, numbers))[1]
    tops = _pick(meets, gaps)
    return joins, _pick(jnp.concatenate([terminals, tops]), joins), tops


def reduce_tree(
    rooted: Rooted, edges: Channel, fields: Fields, groups: list[Int[Array, "T n"]]
) -> tuple[list[Joins], list[Weights]]:
    """Reduce the tree to each column of each group, with one pass over the tree for all."""
    plans = [_plan_joins(rooted.parent, terminals) for terminals in groups]
    lower = jnp.concatenate([children.ravel() for _, children, _ in plans])
    upper = jnp.concatenate([jnp.stack([tops, tops], axis=1).ravel() for _, _, tops in plans])
    paths = path_channels(rooted, edges, lower, upper)
    weights, start = [], 0
    for joins, _, tops in plans:
        part = Channel(*(x[start : start + joins.size].reshape(*joins.shape, -1) for x in paths))
        weights.append(Weights(part, jnp.stack(odds(take(fields.total, tops[-1])))))
        start += joins.size
    return [joins for joins, _, _ in plans], weights


def average_product(
    joins: Joins, weights: Weights, plus: Float[Array, "T n P W"], minus: Float[Array, "T n P W"]
) -> tuple[Float[Array, "n P W"], Float[Array, "n W"]]:
    """<prod_t f_t(s_t)> for P choices of f_t = (plus, minus), as (value, log of its scale)."""
    branches = Channel(*(x[..., None, :] for x in weights.branches))
    log_scale = jnp.zeros_like(weights.top[0])

    def joined(
        ups: Array | list[Array], downs: Array | list[Array], pair: Array, branch: Channel
    ) -> tuple[Array, Array]:
        left, right = (
            Channel(*(x[side] for x in branch)).average(
                _pick(ups, pair[side]), _pick(downs, pair[side])
            )
            for side in (0, 1)
        )
        return left[0] * right[0], left[1] * right[1]

    if len(joins) <= _UNROLLED_JOINS:
        ups, downs = list(plus), list(minus)
        for number, pair in enumerate(joins):
            up, down = joined(ups, downs, pair, Channel(*(x[number] for x in branches)))
            ups.append(up)
            downs.append(down)
    else:

        def step(values: Array, inputs: tuple[Array, Array, Channel]) -> tuple[Array, Array]:
            number, pair, branch = inputs
            both = jnp.stack(joined(values[0], values[1], pair, branch))
            scale = lax.stop_gradient(jnp.abs(both).max(axis=(0, 2)))
            scale = jnp.where(scale > 0, scale, 1)
            values = lax.dynamic_update_index_in_dim(values, both / scale[:, None], number, 1)
            return values, jnp.log(scale)

        values = jnp.pad(jnp.stack([plus, minus]), [(0, 0), (0, len(joins))] + [(0, 0)] * 3)
        numbers = len(plus) + jnp.arange(len(joins), dtype=jnp.int32)
        values, scales = lax.scan(step, values, (numbers, joins, branches))
        up, down, log_scale = values[0, -1], values[1, -1], scales.sum(axis=0)
    return weights.top[0][:, None] * up + weights.top[1][:, None] * down, log_scale
