"""Exact sums on a tree, by rake and compress.

Each round eliminates all leaves, and every other spin of each chain, so O(log N) rounds
suffice. Rounds are cut into groups of one static size, which keeps the work linear in N.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import add_rows, put, take, transposable_take
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.control import bounded_while, burst_while, expected_while
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.ising import decimate, message, precise_message, sum_out
from jaxloop.numerics.summation import Hubs, add_accurately
from jaxloop.trees.rooted import running_count

NodeValues = Float[Array, "N+1 W"]

# The size of a group is about N divided by these numbers.
_GROUPS_ON_CPU = 12
_GROUPS_ON_ACCELERATOR = 4  # there, a step costs more than idle rows do
_MIN_GROUP_SIZE = 32


class Contraction(NamedTuple):
    """The order in which rake and compress eliminates the nodes of a tree.

    It depends on the tree alone, so all lanes share it.
    """

    parent: Int[Array, " N+1"]
    # Rows of (node, its neighbour above, its neighbour below or the spare node, round).
    steps: Int[Array, "N+group 4"]
    hubs: Hubs = Hubs()


class TreeFields(NamedTuple):
    """The exact effective fields on each node of a tree model."""

    subtree: NodeValues  # the cavity field: that on a node without the edge to its parent
    total: NodeValues  # atanh of its magnetization


def plan_contraction(parent: Int[Array, " N+1"]) -> Contraction:
    """Work out the rounds in which rake and compress eliminates the nodes of a tree.

    `parent` gives each node's parent, with the nodes in preorder.
    """
    size = len(parent)
    nodes, spare = jnp.arange(size, dtype=jnp.int32), size
    n_groups = _GROUPS_ON_ACCELERATOR if tuning().is_accelerator else _GROUPS_ON_CPU
    group_size = max(min(size - 1, _MIN_GROUP_SIZE), ceil_div(size - 1, n_groups))

    def eliminate(state: Any) -> Any:
        """Record one round, which removes all leaves and every other node of each chain."""
        above, alive, below, position, when, done, round_ = state
        # One scatter finds the highest child; the lowest is the next living node in preorder.
        child = put(jnp.zeros(size, jnp.int32), above, jnp.where(alive, nodes, 0), "max")
        rank = running_count(alive)
        leaf = alive & (child == 0)
        only_child = take(rank, child) == rank + 1
        spliced = alive & ~leaf & only_child & (rank % 2 == 0) & ~take(leaf, child)
        gone = leaf | spliced
        count = running_count(gone)
        return (
            jnp.where(alive & take(spliced, above), take(above, above), above),
            alive & ~gone,
            jnp.where(spliced, child, below),
            jnp.where(gone, done + count - 1, position),
            jnp.where(gone, round_, when),
            done + count[-1],
            round_ + 1,
        )

    zeros, zero = jnp.zeros(size, jnp.int32), jnp.int32(0)
    start = (parent, nodes > 0, zeros + spare, zeros, zeros, zero, zero)
    above, _, below, position, when, _, _ = burst_while(lambda s: s[1].any(), eliminate, start, 4)
    rows = jnp.stack([nodes, above, below, when], axis=1)[1:]
    steps = jnp.full((size - 1 + group_size, 4), -1, jnp.int32)
    return Contraction(parent, put(steps, position[1:], rows))


def _visit_in_groups(
    contraction: Contraction, visit: Callable[..., Any], state: Any, backward: bool
) -> Any:
    """Fold visit(state, nodes, above, below) over the elimination order, and give the last state.

    Each call gets a group of nodes from one round, and their neighbours above and below, padded
    with the spare node. `backward` reverses the order.
    """
    spare = len(contraction.parent)
    count = spare - 1
    steps, group_size = contraction.steps, len(contraction.steps) - count
    if backward:
        steps = jnp.concatenate([steps[:count][::-1], steps[count:]])

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        rows = lax.dynamic_slice_in_dim(steps, carry[0], group_size)
        in_round = rows[:, 3] == jnp.maximum(rows[0, 3], 0)  # past the end, the round is -1
        indices = (jnp.where(in_round, rows[:, column], spare) for column in range(3))
        return carry[0] + in_round.sum(dtype=jnp.int32), visit(carry[1], *indices)

    usual = count.bit_length() + count // group_size - 1
    return expected_while(lambda carry: carry[0] < count, step, (jnp.int32(0), state), usual)[1]


@jax.custom_jvp
def tree_fields(contraction: Contraction, B: NodeValues, K: NodeValues) -> TreeFields:
    """Compute the exact cavity field and total field of each node of a tree, by rake and compress.

    B is each node's own field, and K its coupling to its parent.
    """
    spare, is_careful = len(B), contraction.hubs.need_care(B)
    field, coupling = (jnp.pad(x, ((0, 1), (0, 0))) for x in (B, K))
    # A link joins a node to its nearest living ancestor. Besides their coupling, it holds the
    # fields on both that the spins eliminated between them have left.
    links = jnp.stack([coupling, jnp.zeros_like(field), jnp.zeros_like(field)], axis=1)

    def eliminate(state: Any, nodes: Array, above: Array, below: Array) -> Any:
        """Sum out a group of nodes, and record the link below each for the way back."""
        field, links, absorbed = state
        is_leaf = below == spare
        upper, lower = take(links, nodes), jnp.where(is_leaf[:, None, None], 0, take(links, below))
        joint, on_below, on_above = decimate(
            lower[:, 0],
            take(field, nodes) + upper[:, 1] + lower[:, 2],
            upper[:, 0],
            precise_message if is_careful else message,
        )
        on_above += upper[:, 2]
        merged = jnp.stack([joint, lower[:, 1] + on_below, on_above], axis=1)
        add = add_accurately if is_careful else add_rows
        field = add(field, jnp.where(is_leaf, above, spare), on_above)
        return field, put(links, below, merged), put(absorbed, nodes, lower)

    state = (field, links, jnp.zeros_like(links))
    field, links, absorbed = _visit_in_groups(contraction, eliminate, state, backward=False)

    def restore(fields: Array, nodes: Array, above: Array, below: Array) -> Array:
        """Compute the fields of a group of nodes from those of their neighbours."""
        upper, lower = take(links, nodes), take(absorbed, nodes)
        from_below = message(lower[:, 0], take(fields, below)[:, 0] + lower[:, 1]) + lower[:, 2]
        subtree = take(field, nodes) + jnp.where((below == spare)[:, None], 0, from_below)
        outward = subtree + upper[:, 1]
        cavity = take(fields, above)[:, 1] - message(upper[:, 0], outward)
        total = outward + message(upper[:, 0], cavity)
        return put(fields, nodes, jnp.stack([subtree, total], axis=1))

    fields = _visit_in_groups(contraction, restore, jnp.zeros_like(links[:, :2]), backward=True)
    return TreeFields(fields[:-1, 0], fields[:-1, 1])


def _propagate_linear(
    parent: Array, slope: NodeValues, source: NodeValues, upward: bool
) -> NodeValues:
    """Solve x = source + A x on a tree by pointer doubling, and give x.

    A moves x along each tree edge, times the `slope` of its lower node: from child to parent if
    `upward`, and else from parent to child.
    """

    def move(pointer: Array, weight: Array, x: Array, up: bool, get: Any = take) -> Array:
        if up:
            return add_rows(jnp.zeros_like(x), pointer, weight * x)
        return weight * get(x, pointer)

    def solver(up: bool) -> Callable[[Any, Array], Array]:
        def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            pointer, weight, x = state
            moved = x + move(pointer, weight, x, up)
            return take(pointer, pointer), weight * take(weight, pointer), moved

        most = len(parent).bit_length()
        return lambda _, b: bounded_while(lambda s: s[0].any(), double, (parent, slope, b), most)[2]

    def apply_matrix(x: Array) -> Array:
        return x - move(parent, slope, x, upward, transposable_take)

    return lax.custom_linear_solve(apply_matrix, source, solver(upward), solver(not upward))


@tree_fields.defjvp
def _tree_fields_jvp(primals: Any, tangents: Any) -> tuple[TreeFields, TreeFields]:
    """Give the cavity and total fields of a tree, and their tangents for changes of B and K.

    It differentiates the cavity equations that the fields solve, and not the contraction.
    """
    (contraction, _, K), (_, dB, dK) = primals, tangents
    parent, fields = contraction.parent, tree_fields(*primals)
    subtree, ones = fields.subtree, jnp.ones_like(K)

    direct = jax.jvp(lambda k: message(k, subtree), (K,), (dK,))[1]
    slope = jax.jvp(lambda x: message(K, x), (subtree,), (ones,))[1]
    source = add_rows(dB, parent, direct)
    d_subtree = _propagate_linear(parent, slope, source, upward=True)

    def total(k: Array, subtree: Array, above: Array) -> Array:
        return subtree + message(k, above - message(k, subtree))

    above = take(fields.total, parent)
    direct = jax.jvp(lambda k, x: total(k, x, above), (K, subtree), (dK, d_subtree))[1]
    slope = jax.jvp(lambda x: total(K, subtree, x), (above,), (ones,))[1]
    return fields, TreeFields(d_subtree, _propagate_linear(parent, slope, direct, upward=False))


def tree_log_z(K: NodeValues, fields: TreeFields) -> Float[Array, " W"]:
    """Compute the exact ln Z of a tree from each node's cavity field and coupling to its parent."""
    return sum_out(K, fields.subtree)[1][1:].sum(axis=0)
