"""Variable elimination with one table for each bucket: for graphs whose frontier is too wide."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.graphs.elimination import Order
from jaxloop.graphs.graph import Graph
from jaxloop.numerics.ising import log_add

# Some spins, named by their steps in the order, and a table of shape (states, W) over them.
Factor = tuple[tuple[int, ...], Any]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Buckets:
    """The static plan of bucket elimination: the spins in their order, and the ends of each edge.

    Ends are named by their step in the order, lower first, so a table's first axis is always the
    next of its spins to be summed out.
    """

    spins: tuple[int, ...]
    edges: tuple[tuple[int, int], ...]


def plan_buckets(graph: Graph, order: Order) -> Buckets:
    """Build the plan for bucket elimination in this order, with each edge as two steps of it."""
    steps = np.sort(np.argsort(order.spins)[graph.edges], axis=1)
    return Buckets(tuple(order.spins.tolist()), tuple(map(tuple, steps.tolist())))


def bucket_log_z(
    plan: Buckets, B: Float[Array, "N W"], K: Float[Array, "E W"]
) -> Float[Array, " W"]:
    """Compute the exact ln Z of each instance by bucket elimination, unrolled over the spins."""
    waiting: list[list[Factor]] = [[] for _ in plan.spins]
    products = jnp.array([1, -1, -1, 1], B.dtype)[:, None]
    scope: tuple[int, ...]
    for scope, table in zip(plan.edges, jnp.unstack(K[:, None] * products), strict=True):
        waiting[scope[0]].append((scope, table))
    # The spin's own field is kept apart, so that a huge one does not round the rest away.
    sizes = lax.stop_gradient(jnp.abs(B))
    ups, downs = jnp.unstack(B - sizes), jnp.unstack(-B - sizes)
    shifts = [sizes.sum(axis=0)]
    for step, spin in enumerate(plan.spins):
        scope, table = (step,), jnp.zeros((2, B.shape[-1]), B.dtype)
        factors = sorted(waiting[step], key=lambda factor: len(factor[0]))
        if factors:
            scope, table = functools.reduce(combine_tables, factors)
        up, down = jnp.unstack(table.reshape(2, -1, B.shape[-1]))
        summed = log_add(up + ups[spin], down + downs[spin])
        if len(scope) == 1:
            shifts.append(summed[0])
        else:
            shifts.append(lax.stop_gradient(summed.max(axis=0)))
            waiting[scope[1]].append((scope[1:], summed - shifts[-1]))
    return jnp.stack(shifts).sum(axis=0)


def combine_tables(first: Factor, second: Factor, operation: Any = operator.add) -> Factor:
    """Combine two factors entry by entry into one over all their spins, by default as a sum.

    A factor is (its spins in ascending order, a table over their states). Adjacent axes that
    broadcast alike are merged, to keep the rank low.
    """
    scope = tuple(sorted({*first[0], *second[0]}))
    runs: list[list[int]] = []
    for spin in scope:
        sizes = [1 + (spin in first[0]), 1 + (spin in second[0])]
        if runs and [size > 1 for size in runs[-1]] == [size > 1 for size in sizes]:
            runs[-1] = [runs[-1][0] * sizes[0], runs[-1][1] * sizes[1]]
        else:
            runs.append(sizes)
    lanes = first[1].shape[-1]
    left, right = (
        factor[1].reshape(*(run[side] for run in runs), lanes)
        for side, factor in enumerate((first, second))
    )
    return scope, operation(left, right).reshape(-1, lanes)
