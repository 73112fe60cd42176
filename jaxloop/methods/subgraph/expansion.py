"""ln Z as that of a subgraph, plus an independent loop for each edge that it leaves out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.methods.subgraph.elimination_steps import EliminationSteps, lay_out_steps
from jaxloop.methods.subgraph.loops import LOOPS_IN_A_PASS, STRETCH, loops_log_weight
from jaxloop.methods.subgraph.selection import Subgraph
from jaxloop.methods.subgraph.sums import sum_subgraph
from jaxloop.methods.surroundings import Messages, total_fields
from jaxloop.numerics.arrays import take

SWEEPS = 30
_LEAST_VARIANCE = 0.003  # BP overlooks that a frozen domain can still turn as a whole
_HALF_FEEDBACK = 2.0  # the sum of B_i m_i at which half of each message is fed back


class SplitGraph(NamedTuple):
    """A graph split into a subgraph, with the steps that sum it, and the loop edges outside it."""

    ends: Int[Array, "2 E"]
    is_loop: Bool[Array, " E"]
    steps: EliminationSteps


def split_graph(ends: Int[Array, "E 2"], subgraph: Subgraph) -> SplitGraph:
    """Split the edges `ends` into the subgraph and the loops, and build the subgraph's steps."""
    return SplitGraph(ends.T, ~subgraph.is_kept, lay_out_steps(ends, subgraph))


def subgraph_log_z(tables: SplitGraph, B: Array, K: Array, u: Messages) -> Float[Array, " W"]:
    """Approximate ln Z as the subgraph's exact one, plus an independent term for each loop edge.

    The BP messages `u` on the loop edges are fed back into the subgraph as fields.
    """
    ends, is_loop, steps = tables
    # In weak fields the messages would pick one of two mirror phases, though the subgraph sums
    # both. So they fade out there, and do not enter the second derivatives at zero field.
    alignment = (B * jnp.tanh(total_fields(ends, B, u))).sum(axis=0)
    share = 1 - 1 / (1 + (jnp.clip(alignment, -1e4, 1e4) / _HALF_FEEDBACK) ** 4)
    fed_back = jnp.where(is_loop[:, None], share * u, 0)
    summed = sum_subgraph(steps, total_fields(ends, B, fed_back), K)
    return summed.log_z + loops_log_weight(steps, summed, ends, is_loop, K, fed_back)


def effective_couplings(ends: Int[Array, "2 E"], B: Array, K: Array, u: Messages) -> Array:
    """Compute each edge's |K| times the standard deviations of its two spins under BP.

    This ranks the edges for the subgraph. An edge at a pinned spin counts little, since it is only
    a field, which is fed back.
    """
    variance = 1 - jnp.tanh(total_fields(ends, B, u)) ** 2 + _LEAST_VARIANCE
    return jnp.abs(K) * take(jnp.sqrt(variance), ends).prod(axis=0)


def subgraph_floats(n_spins: int, n_edges: int, width: int) -> int:
    """Estimate the floats that one instance needs for the expansion around a subgraph.

    They hold the tables and their gradients, the messages, and the search for an order.
    """
    n_tables = 14 * n_spins + 8 * STRETCH * LOOPS_IN_A_PASS
    return n_tables * 2 ** (width + 1) + (4 * SWEEPS + 40) * n_edges + n_spins**2
