"""Generalized belief propagation."""

from typing import ClassVar

import jax.numpy as jnp

from jaxloop.graphs.graph import Graph, per_graph
from jaxloop.graphs.wiring import with_neutral_edge
from jaxloop.methods.base import Block, Estimate, options
from jaxloop.methods.bethe import Parameters
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kikuchi import KIKUCHI, Regions, count_corrections, find_regions

_regions = per_graph(find_regions)


@options
class GeneralizedBP(Iterative):
    """The Kikuchi approximation on triangles and plaquettes. Without any, it is LBP."""

    max_iter: int = 10_000

    name: ClassVar[str] = "gbp"
    _check_every: ClassVar[int] = 5
    _stability_damping: ClassVar[float] = 0.5

    def _plan(self, graph: Graph) -> Regions:
        return _regions(graph)

    def _footprint(self, graph: Graph) -> int:
        return super()._footprint(graph) + 24 * count_corrections(_regions(graph))

    def _estimate(self, plan: Regions, block: Block) -> Estimate:
        parameters = Parameters(block.B, with_neutral_edge(block.K))
        padding = ((0, count_corrections(plan)), (0, 0))
        start = self._start(
            block,
            plan.wiring.ends.shape,
            lambda m: jnp.pad((m * parameters.K).reshape(-1, m.shape[-1]), padding),
        )
        run = self._iterate(KIKUCHI, plan, parameters, start)
        return self._conclude(KIKUCHI, plan, parameters, run, block)
