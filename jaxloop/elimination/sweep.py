"""Variable elimination with one table over the frontier: a loop that compiles once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.elimination import Order
from jaxloop.graphs.graph import Graph, adjacency
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.bits import flip_bit, local_field_table, spin_at
from jaxloop.numerics.ising import log_add
from jaxloop.numerics.summation import Hubs, sum_accurately, two_sum

# With more table entries than this, a gradient recomputes tables in place of storing them.
_STORED_ENTRIES = 2**23


class SweepPlan(NamedTuple):
    """The plan for summing out the spins one by one from a single table, with a row for each step.

    The table is over the states of the frontier: the remaining spins with an eliminated neighbour.
    Each of them holds one slot, which is a bit of the table's index.
    """

    spin: Int[Table, " N"]
    bit: Int[Table, " N"]  # 2^slot of the spin, or 0 if the table does not depend on it
    edge: Int[Table, "N width"]  # its edge to the spin in each slot, or E if none
    hubs: Hubs = Hubs()


def plan_sweep(graph: Graph, order: Order) -> SweepPlan:
    """Build the plan for elimination with one table, in which each frontier spin has a bit."""
    matrix, width = adjacency(graph), max(order.width, 1)
    others, numbers, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    bit = np.zeros(graph.n_spins, np.int32)
    edge = np.full((graph.n_spins, width), graph.n_edges, np.int32)
    slot: dict[int, int] = {}
    free, done = list(range(width)), set()
    for step, spin in enumerate(order.spins.tolist()):
        done.add(spin)
        if spin in slot:
            bit[step] = 1 << slot[spin]
            free.append(slot.pop(spin))
        for k in range(starts[spin], starts[spin + 1]):
            if others[k] not in done:
                if others[k] not in slot:
                    slot[others[k]] = free.pop()
                edge[step, slot[others[k]]] = numbers[k] - 1
    return SweepPlan(order.spins.astype(np.int32), bit, edge, Hubs.of(graph.edges))


def sweep_footprint(order: Order) -> int:
    """Estimate how many floats a sweep in this order needs for one instance, with its gradient."""
    n_spins = len(order.spins)
    tables = 4 * n_spins if order.entries <= _STORED_ENTRIES else 2 * math.isqrt(n_spins) + 8
    return tables * 2**order.width + 4 * n_spins * (order.width + 2)


Step = tuple[Array, Array, Array]  # a spin's bit, its field, and its couplings to the slots


def _log_weights(table: Array, step: Step) -> tuple[Array, Array, Array]:
    """Give what a spin adds to each entry of the table, and to its flipped one, and a constant."""
    bit, field, couplings = step
    local_field, spin = local_field_table(couplings), spin_at(bit, table)
    # The spin's own field is kept apart, so that a huge one does not round the rest away.
    size = lax.stop_gradient(jnp.abs(field))
    return (
        spin * local_field + (spin * field - size),
        -spin * local_field + (-spin * field - size),
        size,
    )


def _eliminate(table: Array, step: Step) -> tuple[Array, Array]:
    """Sum out one spin. Give the new table of log weights, and the constant taken out of it."""
    (own, other, size), top = _log_weights(table, step), lax.stop_gradient(table.max(axis=0))
    own, other = materialize(table - top + own), materialize(flip_bit(table, step[0]) - top + other)
    return log_add(own, other), size + top


def _eliminate_compensated(tables: Array, step: Step) -> tuple[Array, Array]:
    """Do what `_eliminate` does, to a table stacked with what rounding has taken from it.

    A hub stays in the table while all its neighbours add to it, and these would all round alike.
    """
    table, lost = tables
    (own, other, size), top = _log_weights(table, step), lax.stop_gradient(table.max(axis=0))
    flipped = flip_bit(table, step[0])
    own, other = own + lost - top, other + flip_bit(lost, step[0]) - top
    base = jnp.where(table - flipped + (own - other) >= 0, table, flipped)
    gain = log_add(materialize(table - base + own), materialize(flipped - base + other))
    return jnp.stack(two_sum(base, materialize(gain))), size + top


def sweep_log_z(
    plan: SweepPlan, B: Float[Array, "N W"], K: Float[Array, "E W"]
) -> Float[Array, " W"]:
    """Compute the exact ln Z of each instance by summing out the spins one by one from one table.

    Large sweeps run in about sqrt(N) checkpointed stages, to limit the memory of the gradient.
    """
    (n_spins, width), lanes = plan.edge.shape, B.shape[-1]
    is_careful = plan.hubs.need_care(B)
    eliminate = _eliminate_compensated if is_careful else _eliminate
    steps = (
        jnp.asarray(plan.bit),
        take(B, plan.spin),
        take(jnp.pad(K, ((0, 1), (0, 0))), plan.edge),
    )
    table = jnp.zeros((2,) * is_careful + (2**width, lanes), B.dtype)
    if n_spins * 2**width <= _STORED_ENTRIES:
        table, shifts = lax.scan(eliminate, table, steps)
        return table.reshape(-1, lanes)[0] + sum_accurately(shifts)

    length = math.isqrt(n_spins)
    padding = ceil_div(n_spins, length) * length - n_spins

    def in_stages(x: Array) -> Array:
        return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)).reshape(
            -1, length, *x.shape[1:]
        )

    @jax.checkpoint
    def stage(table: Array, steps: Step) -> tuple[Array, Array]:
        return lax.scan(jax.checkpoint(eliminate), table, steps)

    table, shifts = lax.scan(stage, table, jax.tree.map(in_stages, steps))
    # Each padding step has summed out a free spin, which added ln 2.
    shift = sum_accurately(shifts.reshape(-1, lanes))
    return table.reshape(-1, lanes)[0] + shift - padding * math.log(2)
