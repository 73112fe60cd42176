"""The kernel of `IndependentLoops` from width 2 up, which expands around a subgraph."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxloop.graphs.elimination import quick_orders
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.kernel import Block, Estimate, Plan
from jaxloop.methods.series import ReferenceWidth, Series
from jaxloop.methods.subgraph.expansion import (
    SWEEPS,
    SplitGraph,
    effective_couplings,
    split_graph,
    subgraph_floats,
    subgraph_log_z,
)
from jaxloop.methods.subgraph.selection import choose_subgraph, grow_subgraph
from jaxloop.methods.surroundings import Messages, run_bp
from jaxloop.numerics.arrays import Table


class SubgraphTables(NamedTuple):
    """The graph's edges, and an elimination order if the whole graph fits the width."""

    ends: Int[Table, "E 2"]
    known: Int[Table, " N"]  # each spin's step in an order that covers the graph, or all -1


def _known_order(graph: Graph, n_spins: int, width: int) -> Int[np.ndarray, " N"]:
    """Give each spin's step in an elimination order of at most `width`, or all -1 if none is found.

    Only orders that need no search are tried. The result is padded to `n_spins`, for a stack.
    """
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
        """Gather the edges and any order that fits the whole graph, and check the memory needed."""
        floats = self.checked_memory(
            graph, subgraph_floats(graph.n_spins, graph.n_edges, self.width)
        )
        if isinstance(graph, Graph):
            known = _known_order(graph, graph.n_spins, self.width)
        else:
            known = np.stack([_known_order(x, graph.n_spins, self.width) for x in graph.members])
        return Plan(SubgraphTables(graph.edges, known), floats)

    def sweeps(self, tables: SplitGraph) -> int:
        """Give the fixed number of BP sweeps that compute the messages."""
        return SWEEPS

    def expand(self, tables: SplitGraph, B: Array, K: Array, u: Messages) -> Array:
        """Compute the subgraph's ln Z plus its independent loops, given the BP messages `u`."""
        return subgraph_log_z(tables, B, K, u)

    def estimate(self, tables: SubgraphTables, block: Block) -> Estimate:
        """Choose the instance's subgraph, and compute ln Z, moments and errors around it.

        The errors come from a comparison with a subgraph of half the width.
        """
        assert block.sample is not None
        ends, known = jnp.asarray(tables.ends), jnp.asarray(tables.known)
        point = lax.stop_gradient((block.B, block.K))
        bp = run_bp(ends.T, SWEEPS, point)
        strength = effective_couplings(ends.T, *point, bp.messages)[:, 0]
        weight = jnp.where(block.sample.is_given, block.sample.tree_weight, strength)
        subgraph = choose_subgraph(ends, weight, known, self.width)

        def make_reference() -> ReferenceWidth:
            """Build the subgraph of half the width, and the factor from its change to the error."""
            narrow = grow_subgraph(ends, weight, subgraph.step, self.width // 2)
            # The error grows with what is left out, also where BP takes it for frozen.
            squares = jnp.stack([strength, jnp.tanh(point[1][:, 0])]) ** 2
            own, more = (jnp.where(x.is_kept, 0, squares).sum(axis=1) for x in (subgraph, narrow))
            ratio = (own / jnp.maximum(more - own, own / 20)).max()
            is_exact = (~subgraph.is_kept & (strength != 0)).sum() <= 1
            factor = jnp.where(is_exact, 0, 3 * ratio + jnp.minimum(0.5, 2 * jnp.sqrt(ratio)))
            return ReferenceWidth(
                split_graph(ends, narrow), lambda change: factor + jnp.zeros_like(change)
            )

        return self.estimate_series(split_graph(ends, subgraph), make_reference, bp, block)
