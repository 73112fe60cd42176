"""ln Z of a subgraph, and the probabilities in each of its tables."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.methods.subgraph.elimination_steps import EliminationSteps
from jaxloop.numerics.arrays import materialize, take
from jaxloop.numerics.bits import flip_bit, local_field_table, spin_at
from jaxloop.numerics.ising import log_add

Tables = Float[Array, "N+1 states W"]


class SubgraphSums(NamedTuple):
    """The exact ln Z of a subgraph, and the probabilities in the table of each elimination step."""

    log_z: Float[Array, " W"]
    conditional: Tables  # the probability of each step's spin, given the others in its table
    joint: Tables
    magnetization: Float[Array, "N+1 W"]  # of each step's spin


def sum_subgraph(
    steps: EliminationSteps, B: Float[Array, "N W"], K: Float[Array, "E W"]
) -> SubgraphSums:
    """Sum a subgraph exactly, and give its ln Z, its tables' probabilities and magnetizations.

    It takes one pass up the elimination tree, in logarithms, and one down.
    """
    n_steps, n_bits = steps.edge.shape
    stack = jnp.zeros((n_steps.bit_length(), 2**n_bits, B.shape[-1]), B.dtype)

    def ascend(stack: Array, inputs: tuple[EliminationSteps, Array, Array]) -> tuple[Array, tuple]:
        """Sum out one step's spin, and add the resulting log table to its parent's."""
        step, field, couplings = inputs
        spin, size = spin_at(step.bit, stack[0]), lax.stop_gradient(jnp.abs(field))
        # The spin's own field is kept apart, so that a huge one does not swallow the rest.
        table = stack[step.level] + spin * local_field_table(couplings)
        top = lax.stop_gradient(table.max(axis=0))
        table = materialize(table - top + (spin * field - size))
        summed = materialize(log_add(table, flip_bit(table, step.bit)))
        stack = stack.at[step.level].set(0).at[step.parent_level].add(summed)
        return stack, (jnp.exp(table - summed), size + top, summed[0])

    def descend(
        stack: Array, inputs: tuple[EliminationSteps, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        """Compute one step's joint probabilities and magnetization from its parent's table."""
        step, conditional = inputs
        above = stack[step.parent_level]
        joint = conditional * (above + flip_bit(above, step.bit))
        return stack.at[step.level].set(joint), (joint, (spin_at(step.bit, joint) * joint).sum(0))

    fields, couplings = (jnp.pad(x, ((0, 1), (0, 0))) for x in (B, K))
    inputs = (steps, take(fields, steps.spin), take(couplings, steps.edge))
    conditional, shifts, rest = lax.scan(ascend, stack, inputs)[1]
    joint, m = lax.scan(descend, stack + 2.0**-n_bits, (steps, conditional), reverse=True)[1]
    return SubgraphSums(shifts.sum(axis=0) + rest[-1] - math.log(2), conditional, joint, m)
