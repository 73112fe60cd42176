"""Loopy belief propagation."""

from typing import ClassVar

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.wiring import Wiring, build_wiring
from jaxloop.methods.belief.bethe import BETHE, BetheParameters, propagate
from jaxloop.methods.belief.incoming import with_neutral_edge
from jaxloop.methods.built_in import method_options, named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate, Plan, message_floats


@method_options
class BeliefPropagation(Iterative):
    """The base class of the methods that run BP on the graph's edges: LBP and independent sites."""

    check_every: ClassVar[int] = 10

    def bethe_estimate(self, wiring: Wiring, parameters: BetheParameters, block: Block) -> Estimate:
        """Run BP with these fields and couplings, and give the estimate of the Bethe ln Z."""
        start = self.first_messages(block, wiring.ends.shape, lambda m: m * parameters.K)
        run = propagate(wiring, parameters, start, self.damping, self.stopping_rule(start.dtype))
        return self.estimate_at(BETHE, wiring, parameters, run, block)


@named_method
class LoopyBP(BeliefPropagation):
    """Loopy belief propagation, "lbp": the Bethe approximation, by damped parallel updates.

    It is exact on forests.

    Args:
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps. Convergence is tested after every 10.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        seed: The seed of `init="random"`.
    """

    name: ClassVar[str] = "lbp"

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell that one route serves any stack, since the members' tables are padded alike."""
        return True

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the index tables that bring the messages on the edges to their spins."""
        return Plan(build_wiring(graph), message_floats(graph))

    def estimate(self, tables: Wiring, block: Block) -> Estimate:
        """Run BP on each instance, and give its Bethe ln Z."""
        return self.bethe_estimate(
            tables, BetheParameters(block.B, with_neutral_edge(block.K)), block
        )
