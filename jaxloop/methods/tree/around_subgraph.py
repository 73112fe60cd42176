"""What `IndependentLoops` runs from width 2 up."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxloop.graphs.elimination import quick_orders
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.kernel import Block, Estimate, Plan
from jaxloop.methods.series import NarrowerWidth, Series
from jaxloop.methods.subgraph.expansion import (
    SWEEPS,
    Division,
    divide,
    fluctuating_couplings,
    subgraph_floats,
    subgraph_log_z,
)
from jaxloop.methods.subgraph.selection import choose_subgraph, grow
from jaxloop.methods.surroundings import Messages, surround
from jaxloop.numerics.arrays import Table


class SubgraphTables(NamedTuple):
    ends: Int[Table, "E 2"]
    known: Int[Table, " N"]  # each spin's step in an order that covers the graph, or all -1


def _known_order(graph: Graph, n_spins: int, width: int) -> Int[np.ndarray, " N"]:
    order = min(quick_orders(graph), key=lambda order: order.width)
    steps = np.append(np.argsort(order.spins), np.arange(graph.n_spins, n_spins))
    return np.where(order.width <= width, steps, -1).astype(np.int32)


@dataclasses.dataclass(frozen=True)
class AroundSubgraph(Series):
    """The kernel of independent loops around a subgraph of this elimination width."""

    width: int

    name = "il"
    lanes = "one instance"

    def plan(self, graph: Graph | GraphStack) -> Plan:
        floats = self.checked_memory(
            graph, subgraph_floats(graph.n_spins, graph.n_edges, self.width)
        )
        if isinstance(graph, Graph):
            known = _known_order(graph, graph.n_spins, self.width)
        else:
            known = np.stack([_known_order(x, graph.n_spins, self.width) for x in graph.members])
        return Plan(SubgraphTables(graph.edges, known), floats)

    def sweeps(self, tables: Division) -> int:
        return SWEEPS

    def expand(self, tables: Division, B: Array, K: Array, u: Messages) -> Array:
        return subgraph_log_z(tables, B, K, u)

    def estimate(self, tables: SubgraphTables, block: Block) -> Estimate:
        assert block.sample is not None
        ends, known = jnp.asarray(tables.ends), jnp.asarray(tables.known)
        point = lax.stop_gradient((block.B, block.K))
        around = surround(ends.T, SWEEPS, point)
        strength = fluctuating_couplings(ends.T, *point, around.messages)[:, 0]
        weight = jnp.where(block.sample.is_given, block.sample.tree_weight, strength)
        subgraph = choose_subgraph(ends, weight, known, self.width)

        def check() -> NarrowerWidth:
            narrow = grow(ends, weight, subgraph.step, self.width // 2)
            # The error grows with what is left out, also where BP takes it for frozen.
            squares = jnp.stack([strength, jnp.tanh(point[1][:, 0])]) ** 2
            own, more = (jnp.where(x.is_kept, 0, squares).sum(axis=1) for x in (subgraph, narrow))
            ratio = (own / jnp.maximum(more - own, own / 20)).max()
            is_exact = (~subgraph.is_kept & (strength != 0)).sum() <= 1
            remaining = jnp.where(is_exact, 0, 3 * ratio + jnp.minimum(0.5, 2 * jnp.sqrt(ratio)))
            return NarrowerWidth(
                divide(ends, narrow), lambda change: remaining + jnp.zeros_like(change)
            )

        return self.estimate_series(divide(ends, subgraph), check, around, block)
