"""Variational mean field: a lower bound on ln Z."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxloop.graphs.colouring import Colouring, colour, sweep_colours
from jaxloop.graphs.graph import Graph
from jaxloop.methods.base import Block, Estimate, options
from jaxloop.methods.iterative import Iterative
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.implicit import Equations

Magnetizations = Float[Array, "N W"]


class Plan(NamedTuple):
    colouring: Colouring
    ends: Int[Table, "2 E"]


def _sweep(plan: Plan, parameters: tuple[Array, Array], m: Magnetizations) -> Magnetizations:
    """m_i = tanh(B_i + sum_j K_ij m_j), colour by colour, which never lowers the bound."""
    B, m = (jnp.pad(x, ((0, 1), (0, 0))) for x in (parameters[0], m))
    return sweep_colours(
        plan.colouring, parameters[1], m, lambda index, pull: jnp.tanh(take(B, index) + pull)
    )[:-1]


def _functional(plan: Plan, parameters: tuple[Array, Array], m: Magnetizations) -> Array:
    B, K = parameters
    entropy = jax.scipy.special.entr((1 + m) / 2) + jax.scipy.special.entr((1 - m) / 2)
    return (B * m + entropy).sum(0) + (K * take(m, plan.ends[0]) * take(m, plan.ends[1])).sum(0)


_MEAN_FIELD = Equations(_sweep, _functional)


@options
class MeanField(Iterative):
    """The best product distribution found from `init`: a lower bound, converged or not."""

    damping: float = 0.0

    name: ClassVar[str] = "mf"

    def _plan(self, graph: Graph) -> Plan:
        return Plan(colour(graph), graph.edges.T)

    def _estimate(self, plan: Plan, block: Block) -> Estimate:
        parameters = (block.B, block.K)
        start = self._start(block, block.B.shape[:1], lambda m: m)
        run = self._iterate(_MEAN_FIELD, plan, parameters, start)
        return self._conclude(_MEAN_FIELD, plan, parameters, run, block)
