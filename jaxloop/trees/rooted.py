"""Root a spanning tree by its Euler tour, and number its nodes in preorder."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxloop.numerics.arrays import take
from jaxloop.trees.scaffold import Scaffold


class Rooted(NamedTuple):
    """Nodes are in preorder: 0 is the scaffold's root, and a parent precedes its children."""

    parent: Int[Array, " N+1"]
    depth: Int[Array, " N+1"]
    edge: Int[Array, " N+1"]  # the scaffold's edge to the parent; F for the root
    spin: Int[Array, " N+1"]  # N for the root
    node: Int[Array, " N"]  # the inverse of `spin`
    # The gauge in which every coupling of the tree is ferromagnetic.
    flipped: Bool[Array, " N+1"]
    loops: Int[Array, " L"]  # the scaffold's edges outside the tree, ascending
    loop_ends: Int[Array, "2 L"]


def running_count(flags: Array) -> Array:
    """A cumulative sum by doubling, which compiles several times faster than jnp.cumsum."""
    size = len(flags)

    def double(level: Array, count: Array) -> Array:
        return count + lax.dynamic_slice_in_dim(
            jnp.pad(count, (size, 0)), size - (1 << level), size
        )

    levels = jnp.int32(max(size - 1, 0).bit_length())
    return lax.fori_loop(jnp.int32(0), levels, double, flags.astype(jnp.int32))


def positions_of(flags: Bool[Array, " n"], size: int, fill: int = 0) -> Int[Array, " size"]:
    """The indices of the first `size` true entries."""
    target = jnp.where(flags, running_count(flags) - 1, size)
    indices = jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.full(size, fill, jnp.int32).at[target].set(indices, mode="drop")


def root_tree(
    scaffold: Scaffold, in_tree: Bool[Array, " F"], antiferromagnetic: Bool[Array, " E"]
) -> Rooted:
    n_spins, n_edges = len(scaffold.ring_start) - 1, len(in_tree)
    n_arcs = 2 * n_spins
    arcs = jnp.arange(n_arcs, dtype=jnp.int32)
    kept = take(in_tree, scaffold.ring % n_edges)
    half_edge = take(scaffold.ring, positions_of(kept, n_arcs))
    source = take(scaffold.ends.ravel(), half_edge)
    arc_of = jnp.zeros(2 * n_edges, jnp.int32).at[half_edge].set(arcs, unique_indices=True)
    reverse = take(arc_of, (half_edge + n_edges) % (2 * n_edges))
    first_arc = take(running_count(kept) - kept.astype(jnp.int32), scaffold.ring_start)
    next_at_node = jnp.where(jnp.roll(source, -1) == source, arcs + 1, take(first_arc, source))
    time = _rank_cycle(take(next_at_node, reverse))

    tour = jnp.zeros(n_arcs, jnp.int32).at[time].set(arcs, unique_indices=True)
    descends = take(time < take(time, reverse), tour)
    edge = take(half_edge, tour) % n_edges
    negative = take(jnp.pad(antiferromagnetic, (0, n_edges - len(antiferromagnetic))), edge)
    entry = positions_of(descends, n_spins)
    entering = take(tour, entry)
    spin = take(source, take(reverse, entering)) - 1
    preorder = jnp.arange(1, n_spins + 1, dtype=jnp.int32)
    node = jnp.zeros(n_spins + 1, jnp.int32).at[spin + 1].set(preorder, unique_indices=True)
    loops = positions_of(~in_tree, n_edges - n_spins)

    def with_root(values: Array, at_root: int) -> Array:
        return jnp.concatenate([jnp.full(1, at_root, values.dtype), values])

    return Rooted(
        parent=with_root(take(node, take(source, entering)), 0),
        depth=with_root(2 * preorder - entry - 1, 0),
        edge=with_root(take(edge, entry), n_edges),
        spin=with_root(spin, n_spins),
        node=node[1:],
        # An edge that the tour has already passed twice drops out of the parity.
        flipped=with_root(take(running_count(negative), entry) % 2 == 1, 0),
        loops=loops,
        loop_ends=take(node, jnp.asarray(scaffold.ends)[:, loops]),
    )


def _rank_cycle(successor: Int[Array, " n"]) -> Int[Array, " n"]:
    """The number of steps from element 0 to each element of one cycle, by pointer doubling."""
    size = len(successor)
    is_last = successor == 0
    pointer = jnp.where(is_last, jnp.arange(size, dtype=jnp.int32), successor)

    def double(_: Array, state: Array) -> Array:
        ahead = take(state, state[:, 0])
        return ahead + state * jnp.array([0, 1], jnp.int32)

    state = jnp.stack([pointer, (~is_last).astype(jnp.int32)], axis=1)
    return size - 1 - lax.fori_loop(0, (size - 1).bit_length(), double, state)[:, 1]


def common_ancestor(parent: Array, first: Array, second: Array) -> Array:
    """The lowest common ancestors: in preorder, the least parent over the range (low, high]."""
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    size = len(parent)
    level = 31 - lax.clz(high - low)

    def widen(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        least, found = state
        span = jnp.left_shift(1, k).astype(jnp.int32)
        here = jnp.minimum(
            take(least, jnp.minimum(low + 1, size - 1)),
            take(least, jnp.maximum(high - span + 1, 0)),
        )
        shifted = lax.dynamic_slice_in_dim(jnp.concatenate([least, least]), span, size)
        return jnp.minimum(least, shifted), jnp.where(level == k, here, found)

    return lax.fori_loop(jnp.int32(0), level.max(initial=-1) + 1, widen, (parent, low))[1]


def ancestor_at(parent: Array, nodes: Array, steps: Array) -> Array:
    """The node `steps` levels above each of `nodes`."""

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        jump, nodes, steps = state
        return take(jump, jump), jnp.where(steps & 1, take(jump, nodes), nodes), steps >> 1

    return lax.while_loop(lambda state: (state[2] > 0).any(), climb, (parent, nodes, steps))[1]
