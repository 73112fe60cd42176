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
    return SweepPlan(order.spins.astype(np.int32), bit, edge)


def sweep_footprint(order: Order) -> int:
    """Estimate how many floats a sweep in this order needs for one instance, with its gradient."""
    n_spins = len(order.spins)
    tables = 4 * n_spins if order.entries <= _STORED_ENTRIES else 2 * math.isqrt(n_spins) + 8
    return tables * 2**order.width + 4 * n_spins * (order.width + 2)


def sweep_log_z(
    plan: SweepPlan, B: Float[Array, "N W"], K: Float[Array, "E W"]
) -> Float[Array, " W"]:
    """Compute the exact ln Z of each instance by summing out the spins one by one from one table.

    Large sweeps run in about sqrt(N) checkpointed stages, to limit the memory of the gradient.
    """
    (n_spins, width), lanes = plan.edge.shape, B.shape[-1]

    def eliminate(table: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Sum out one spin. Give the new table of log weights, and the constant taken out of it."""
        bit, field, couplings = step
        local_field, spin = local_field_table(couplings), spin_at(bit, table)
        # The spin's own field is kept apart, so that a huge one does not round the rest away.
        size, top = lax.stop_gradient((jnp.abs(field), table.max(axis=0)))
        own = materialize(table - top + (spin * local_field + (spin * field - size)))
        other = materialize(
            flip_bit(table, bit) - top + (-spin * local_field + (-spin * field - size))
        )
        return log_add(own, other), size + top

    steps = (
        jnp.asarray(plan.bit),
        take(B, plan.spin),
        take(jnp.pad(K, ((0, 1), (0, 0))), plan.edge),
    )
    table = jnp.zeros((2**width, lanes), B.dtype)
    if n_spins * 2**width <= _STORED_ENTRIES:
        table, shifts = lax.scan(eliminate, table, steps)
        return table[0] + shifts.sum(axis=0)

    length = math.isqrt(n_spins)
    padding = ceil_div(n_spins, length) * length - n_spins

    def in_stages(x: Array) -> Array:
        return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)).reshape(
            -1, length, *x.shape[1:]
        )

    @jax.checkpoint
    def stage(table: Array, steps: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return lax.scan(jax.checkpoint(eliminate), table, steps)

    table, shifts = lax.scan(stage, table, jax.tree.map(in_stages, steps))
    # Each padding step has summed out a free spin, which added ln 2.
    return table[0] + shifts.sum(axis=(0, 1)) - padding * math.log(2)
