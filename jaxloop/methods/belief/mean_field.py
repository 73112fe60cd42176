"""Variational mean field: a lower bound on ln Z."""

from typing import ClassVar, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.colouring import Colouring, colour_by_degree
from jaxloop.graphs.graph import Graph
from jaxloop.methods.belief.colour_sweep import sweep_colours
from jaxloop.methods.built_in import named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate, Plan, message_floats
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.implicit import Equations

Magnetizations = Float[Array, "N W"]


class MeanFieldTables(NamedTuple):
    """The colouring by which the spins are updated, and the two ends of each edge."""

    colouring: Colouring
    ends: Int[Table, "2 E"]


def _sweep(
    tables: MeanFieldTables, parameters: tuple[Array, Array], m: Magnetizations
) -> Magnetizations:
    """Update each m_i to tanh(B_i + sum_j K_ij m_j), where `parameters` are (B, K).

    It goes colour by colour, which never lowers the bound on ln Z.
    """
    return sweep_colours(tables.colouring, *parameters, m)


def _functional(
    tables: MeanFieldTables, parameters: tuple[Array, Array], m: Magnetizations
) -> Array:
    """Compute the mean-field lower bound on ln Z at the magnetizations `m`, for (B, K)."""
    B, K = parameters
    entropy = jax.scipy.special.entr((1 + m) / 2) + jax.scipy.special.entr((1 - m) / 2)
    return (B * m + entropy).sum(0) + (K * take(m, tables.ends[0]) * take(m, tables.ends[1])).sum(0)


_MEAN_FIELD = Equations(_sweep, _functional)


@named_method
class MeanField(Iterative):
    """Mean field, "mf": the best product distribution that is found from `init`.

    Its ln Z is a lower bound, converged or not. Its messages are the magnetizations.

    Args:
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        seed: The seed of `init="random"`.
    """

    damping: float = 0.0

    name: ClassVar[str] = "mf"

    def plan(self, graph: Graph) -> Plan:
        """Colour the graph, so that spins which share no edge can be updated together."""
        return Plan(MeanFieldTables(colour_by_degree(graph), graph.edges.T), message_floats(graph))

    def estimate(self, tables: MeanFieldTables, block: Block) -> Estimate:
        """Iterate the magnetizations to a fixed point, and give their lower bound on ln Z."""
        parameters = (block.B, block.K)
        start = self.first_messages(block, block.B.shape[:1], lambda m: m)
        run = self.find_fixed_point(_MEAN_FIELD, tables, parameters, start)
        return self.estimate_at(_MEAN_FIELD, tables, parameters, run, block)
