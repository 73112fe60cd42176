"""Root a spanning tree by its Euler tour, and number its nodes in preorder."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxloop.numerics.arrays import Table, put, take
from jaxloop.numerics.control import bounded_while
from jaxloop.numerics.devices import tuning
from jaxloop.trees.scaffold import Scaffold


class Rooted(NamedTuple):
    """A rooted spanning tree, with the edges that it leaves out (its "loops").

    Nodes are in preorder: 0 is the scaffold's root, and a parent precedes its children.
    """

    parent: Int[Array, " N+1"]
    depth: Int[Array, " N+1"]
    edge: Int[Array, " N+1"]  # the scaffold's edge to the parent; F for the root
    spin: Int[Array, " N+1"]  # N for the root
    node: Int[Array, " N"]  # the inverse of `spin`
    # The spins to flip for the tree's gauge, in which all its couplings are ferromagnetic.
    flipped: Bool[Array, " N+1"]
    loops: Int[Array, " L"]  # the scaffold's edges outside the tree, ascending
    loop_ends: Int[Array, "2 L"]  # the two nodes of each of those edges


def running_count(flags: Array) -> Array:
    """Compute the inclusive cumulative sum of flags or integers, as int32.

    A CPU works by doubling, which compiles several times faster than jnp.cumsum.
    """
    if tuning().is_accelerator:
        return jnp.cumsum(flags, dtype=jnp.int32)
    size = len(flags)

    def double(count: Array, shift: Array) -> tuple[Array, None]:
        return count + lax.dynamic_slice_in_dim(jnp.pad(count, (size, 0)), size - shift, size), None

    shifts = 1 << np.arange(max(size - 1, 0).bit_length(), dtype=np.int32)
    return lax.scan(double, flags.astype(jnp.int32), jnp.asarray(shifts))[0]


def root_tree(
    scaffold: Scaffold, in_tree: Bool[Array, " F"], antiferromagnetic: Bool[Array, " E"]
) -> Rooted:
    """Root the spanning tree that `in_tree` marks, and number its nodes in preorder.

    An Euler tour gives each node's parent and depth, and the spin flips that make all couplings of
    the tree ferromagnetic.
    """
    n_spins, n_edges = len(scaffold.first_arc) - 1, len(in_tree)
    negative = in_tree & jnp.pad(antiferromagnetic, (0, n_edges - len(antiferromagnetic)))
    # The tour crosses the tree's edges, and passes by the others.
    successor = jnp.where(in_tree, scaffold.following[::-1], scaffold.following)
    counted = jnp.stack([in_tree, negative], axis=1).astype(jnp.int32)
    ahead = _sums_to_the_end(successor.ravel(), scaffold.first_arc[0], jnp.tile(counted, (2, 1)))
    times, flips = jnp.unstack(ahead.reshape(2, n_edges, 2), axis=2)
    times = 2 * n_spins - times

    # The tour takes each edge down before it takes it up. Sorting by the first crossing puts the
    # tree's edges in preorder, and the loops after them.
    edges, is_turned = jnp.arange(n_edges, dtype=jnp.int32), in_tree & (times[1] < times[0])
    entry = jnp.where(in_tree, jnp.minimum(times[0], times[1]), 2 * n_spins + edges)
    entry, edges = lax.sort((entry, edges), num_keys=1, is_stable=False)
    # The parity of the negative edges still to be crossed is that of the path to the root, since
    # all other edges are crossed twice or not at all.
    flipped = jnp.where(is_turned, flips[0], flips[1]) & 1
    upper, lower = jnp.where(is_turned, scaffold.ends[::-1], scaffold.ends)
    rows = take(jnp.stack([upper, lower, flipped], axis=1), edges)
    preorder = jnp.arange(1, n_spins + 1, dtype=jnp.int32)
    node = put(jnp.zeros(n_spins + 1, jnp.int32), rows[:n_spins, 1], preorder)
    ends = take(node, rows[:, :2])

    def with_root(values: Array, at_root: int) -> Array:
        return jnp.pad(values[:n_spins], (1, 0), constant_values=at_root)

    return Rooted(
        parent=with_root(ends[:, 0], 0),
        depth=with_root(2 * preorder - entry[:n_spins] - 1, 0),
        edge=with_root(edges, n_edges),
        spin=with_root(rows[:, 1] - 1, n_spins),
        node=node[1:],
        flipped=with_root(rows[:, 2], 0) == 1,
        loops=edges[n_spins:],
        loop_ends=ends[n_spins:].T,
    )


def _sums_to_the_end(
    successor: Int[Array, " n"], start: Table, values: Int[Array, "n k"]
) -> Int[Array, "n k"]:
    """Sum `values` along a cyclic linked list, from each element until just before `start`.

    `successor` gives the next element of each. The sums are found by pointer doubling.
    """
    size = len(successor)
    state = jnp.concatenate([jnp.where(successor == start, size, successor)[:, None], values], 1)
    state = jnp.pad(state, ((0, 1), (0, 0))).at[size, 0].set(size)  # the end, which adds nothing
    is_summed = np.arange(state.shape[1]) > 0

    def double(_: Array, state: Array) -> Array:
        return take(state, state[:, 0]) + jnp.where(is_summed, state, 0)

    return lax.fori_loop(0, (size - 1).bit_length(), double, state)[:-1, 1:]


def common_ancestor(parent: Array, first: Array, second: Array) -> Array:
    """Find the lowest common ancestor of each node of `first` and that of `second`.

    Nodes are in preorder, so it is the least parent over the range (lower node, higher node].
    """
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    size = len(parent)
    level = 31 - lax.clz(high - low)

    def widen(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        """Answer the ranges whose length has the top bit k, and double the span of the minima."""
        least, found = state
        span = jnp.left_shift(1, k).astype(jnp.int32)
        here = jnp.minimum(
            take(least, jnp.minimum(low + 1, size - 1)),
            take(least, jnp.maximum(high - span + 1, 0)),
        )
        shifted = lax.dynamic_slice_in_dim(jnp.concatenate([least, least]), span, size)
        return (jnp.minimum(least, shifted), jnp.where(level == k, here, found)), None

    levels = jnp.arange((size - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(widen, (parent, low), levels)[0][1]


def ancestor_at(parent: Array, nodes: Array, steps: Array) -> Array:
    """Find the ancestor `steps` levels above each of `nodes`, by binary lifting."""

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        jump, nodes, steps = state
        return take(jump, jump), jnp.where(steps & 1, take(jump, nodes), nodes), steps >> 1

    start, most = (parent, nodes, steps), len(parent).bit_length()
    return bounded_while(lambda state: (state[2] > 0).any(), climb, start, most)[1]
