"""Loopy belief propagation."""

from typing import ClassVar

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.wiring import Wiring, wire, with_neutral_edge
from jaxloop.methods.base import Block, Estimate, options
from jaxloop.methods.bethe import BETHE, Parameters, propagate
from jaxloop.methods.iterative import Iterative


@options
class BeliefPropagation(Iterative):
    _check_every: ClassVar[int] = 10

    def _bethe(self, wiring: Wiring, parameters: Parameters, block: Block) -> Estimate:
        start = self._start(block, wiring.ends.shape, lambda m: m * parameters.K)
        run = propagate(wiring, parameters, start, self.damping, self._schedule(start.dtype))
        return self._conclude(BETHE, wiring, parameters, run, block)


@options
class LoopyBP(BeliefPropagation):
    """The Bethe approximation, by damped parallel belief propagation. Exact on forests."""

    name: ClassVar[str] = "lbp"

    @property
    def _takes_stacks(self) -> bool:
        return True

    def _plan(self, graph: Graph | GraphStack) -> Wiring:
        return wire(graph)

    def _estimate(self, plan: Wiring, block: Block) -> Estimate:
        return self._bethe(plan, Parameters(block.B, with_neutral_edge(block.K)), block)
