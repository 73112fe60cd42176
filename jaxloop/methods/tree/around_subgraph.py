"""What `IndependentLoops` runs from width 2 up."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxloop.graphs.elimination import quick_orders
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.blocks import Block, Estimate, method_options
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
from jaxloop.methods.tree.on_tree import OnTree
from jaxloop.numerics.arrays import Table


class SubgraphPlan(NamedTuple):
    ends: Int[Table, "E 2"]
    known: Int[Table, " N"]  # each spin's step in an order that covers the graph, or all -1


def _known_order(graph: Graph, n_spins: int, width: int) -> Int[np.ndarray, " N"]:
    order = min(quick_orders(graph), key=lambda order: order.width)
    steps = np.append(np.argsort(order.spins), np.arange(graph.n_spins, n_spins))
    return np.where(order.width <= width, steps, -1).astype(np.int32)


@method_options
class AroundSubgraph(Series, OnTree):
    width: int = 2

    name: ClassVar[str] = "il"
    works_per_instance: ClassVar[bool] = True

    def build_plan(self, graph: Graph | GraphStack) -> SubgraphPlan:
        self.check_memory(graph)
        if isinstance(graph, Graph):
            return SubgraphPlan(graph.edges, _known_order(graph, graph.n_spins, self.width))
        orders = [_known_order(member, graph.n_spins, self.width) for member in graph.members]
        return SubgraphPlan(graph.edges, np.stack(orders))

    def footprint(self, graph: Graph | GraphStack) -> int:
        return subgraph_floats(graph.n_spins, graph.n_edges, self.width)

    def sweeps(self, tables: Division) -> int:
        return SWEEPS

    def expand(self, tables: Division, B: Array, K: Array, u: Messages) -> Array:
        return subgraph_log_z(tables, B, K, u)

    def estimate(self, plan: SubgraphPlan, block: Block) -> Estimate:
        assert block.sample is not None
        ends, known = jnp.asarray(plan.ends), jnp.asarray(plan.known)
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
