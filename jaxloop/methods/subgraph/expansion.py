"""ln Z as that of a subgraph, plus an independent loop for each edge that it leaves out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.methods.subgraph.elimination_steps import EliminationSteps, lay_out_steps
from jaxloop.methods.subgraph.loops import LOOPS_IN_A_PASS, STRETCH, loops_log_weight
from jaxloop.methods.subgraph.selection import Subgraph
from jaxloop.methods.subgraph.sums import measure
from jaxloop.methods.surroundings import Messages, with_messages
from jaxloop.numerics.arrays import take

SWEEPS = 30
_LEAST_VARIANCE = 0.003  # BP overlooks that a frozen domain can still turn as a whole
_DECISIVE_PULL = 2.0  # of the fields, at which half of each message is fed back


class Division(NamedTuple):
    ends: Int[Array, "2 E"]
    is_loop: Bool[Array, " E"]
    steps: EliminationSteps


def divide(ends: Int[Array, "E 2"], subgraph: Subgraph) -> Division:
    return Division(ends.T, ~subgraph.is_kept, lay_out_steps(ends, subgraph))


def subgraph_log_z(tables: Division, B: Array, K: Array, u: Messages) -> Float[Array, " W"]:
    ends, is_loop, steps = tables
    # In weak fields the messages would pick one of two mirror phases, which the subgraph holds
    # both. So they fade out, and the second derivatives at zero field are free of them.
    pull = (B * jnp.tanh(with_messages(ends, B, u))).sum(axis=0)
    share = 1 - 1 / (1 + (jnp.clip(pull, -1e4, 1e4) / _DECISIVE_PULL) ** 4)
    fed_back = jnp.where(is_loop[:, None], share * u, 0)
    summed = measure(steps, with_messages(ends, B, fed_back), K)
    return summed.log_z + loops_log_weight(steps, summed, ends, is_loop, K, fed_back)


def fluctuating_couplings(ends: Int[Array, "2 E"], B: Array, K: Array, u: Messages) -> Array:
    """|K| times the spread of both spins. An edge at a pinned spin is only a field, fed back."""
    variance = 1 - jnp.tanh(with_messages(ends, B, u)) ** 2 + _LEAST_VARIANCE
    return jnp.abs(K) * take(jnp.sqrt(variance), ends).prod(axis=0)


def subgraph_floats(n_spins: int, n_edges: int, width: int) -> int:
    """For one instance: the tables and their slopes, the messages, and the search for an order."""
    n_tables = 14 * n_spins + 8 * STRETCH * LOOPS_IN_A_PASS
    return n_tables * 2 ** (width + 1) + (4 * SWEEPS + 40) * n_edges + n_spins**2
