"""Generalized belief propagation."""

from typing import ClassVar

import jax.numpy as jnp

from jaxloop.graphs.graph import Graph
from jaxloop.methods.belief.bethe import BetheParameters
from jaxloop.methods.belief.incoming import with_neutral_edge
from jaxloop.methods.belief.kikuchi import (
    KIKUCHI,
    CycleRegions,
    KikuchiParameters,
    count_corrections,
    find_regions,
)
from jaxloop.methods.belief.kikuchi_search import search_fixed_point
from jaxloop.methods.built_in import named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate, Plan, message_floats


@named_method
class GeneralizedBP(Iterative):
    """Generalized belief propagation, "gbp": the Kikuchi approximation on short cycles.

    The regions are triangles and plaquettes. Without any, it is LBP. Where more than two
    share an edge, as in 3D, a cold glass may have no Kikuchi fixed point. The result is then that
    of a free energy between Kikuchi's and Bethe's, in which those cycles count for less; the
    solution's `cycle_discount` is then above 0.

    Args:
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps. Convergence is tested after every 5.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        seed: The seed of `init="random"`.
    """

    max_iter: int = 10_000

    name: ClassVar[str] = "gbp"
    check_every: ClassVar[int] = 5
    stability_damping: ClassVar[float] = 0.5

    def plan(self, graph: Graph) -> Plan:
        """Find the graph's triangles and squares, and build the tables of their messages."""
        regions = find_regions(graph)
        return Plan(regions, message_floats(graph) + 24 * count_corrections(regions))

    def estimate(self, tables: CycleRegions, block: Block) -> Estimate:
        """Search for a fixed point of generalized BP, and give the Kikuchi ln Z there.

        The extras hold `cycle_discount`, which is above 0 where the cycles had to count for less.
        """
        parameters = BetheParameters(block.B, with_neutral_edge(block.K))
        padding = ((0, count_corrections(tables)), (0, 0))
        start = self.first_messages(
            block,
            tables.wiring.ends.shape,
            lambda m: jnp.pad((m * parameters.K).reshape(-1, m.shape[-1]), padding),
        )
        run, discount = search_fixed_point(
            tables, parameters, start, self.damping, self.stopping_rule(start.dtype)
        )
        reached = KikuchiParameters(*parameters, discount)
        estimate = self.estimate_at(KIKUCHI, tables, reached, run, block)
        return estimate._replace(extras=estimate.extras | {"cycle_discount": discount})
