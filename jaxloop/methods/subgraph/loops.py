"""The averages, in a subgraph, of the Boltzmann factors of the edges that it leaves out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.methods.subgraph.elimination_steps import EliminationSteps
from jaxloop.methods.subgraph.sums import SubgraphSums
from jaxloop.numerics.arrays import take
from jaxloop.numerics.batching import any_under_vmap, ceil_div
from jaxloop.numerics.bits import flip_bit, spin_at
from jaxloop.numerics.parts import Part, sum_of_parts

LOOPS_IN_A_PASS = 8
STRETCH = 8  # steps that run, or are skipped, together
_LEAST_WEIGHT = 1e3  # times the machine epsilon


class _LoopPasses(NamedTuple):
    """The loop edges, grouped into passes so that neighbours in the elimination are together.

    Padding has the edge E, and ends at step 0.
    """

    steps: EliminationSteps
    edge: Int[Array, "passes C"]
    ends: Int[Array, "passes 2 C"]  # the steps that sum out each loop's two spins


def _one_pass(passes: _LoopPasses, number: Array) -> Part:
    """Give the `Part` that sums the log weights of the loop edges in the pass with this number.

    A weight needs the subgraph's correlation of the loop's two spins. The mean of each, given the
    spins of a table, is carried up the elimination tree until the two meet. There they are
    independent. Only the steps on these paths are visited.
    """
    steps, ends = passes.steps, passes.ends[number]
    numbers = jnp.arange(len(steps.spin), dtype=jnp.int32)[:, None, None]
    is_below = (steps.first[:, None, None] <= ends) & (ends <= numbers)
    meeting = jnp.argmax(is_below.all(axis=1), axis=0)
    is_visited = (is_below & (numbers <= meeting)).any(axis=(1, 2))
    length = STRETCH * ceil_div(len(numbers), STRETCH)
    visits = jnp.flatnonzero(is_visited, size=length, fill_value=0).reshape(-1, STRETCH)
    path = (steps.bit[visits], visits[..., None, None] == ends, is_below[visits])
    is_used = STRETCH * jnp.arange(len(visits)) < is_visited.sum()

    def climb(means: Float[Array, "states 2 C W"], inputs: tuple) -> tuple[Array, Array]:
        """Carry the conditional means through one step, and give their mean product there."""
        (bit, starts, is_below), conditional, joint = inputs
        means = jnp.where(starts[..., None], spin_at(bit, means)[:, None, None], means)
        products = (joint[:, None] * means[:, 0] * means[:, 1]).sum(axis=0)
        weighted = conditional[:, None, None] * means
        return jnp.where(is_below[..., None], weighted + flip_bit(weighted, bit), means), products

    @jax.checkpoint
    def climb_stretch(means: Array, inputs: tuple) -> tuple[Array, Array]:
        """Run `STRETCH` steps of `climb`, or skip them if they are only padding."""
        nothing = jnp.zeros((STRETCH, *means.shape[2:]), means.dtype)
        return lax.cond(
            any_under_vmap(inputs[0]),
            lambda: lax.scan(climb, means, inputs[1]),
            lambda: (means, nothing),
        )

    def log_weight(conditional: Array, joint: Array, factors: Float[Array, "C 2 W"]) -> Array:
        """Sum ln(factors[0] + factors[1] c) over the loops; c is the ends' correlation."""
        means = jnp.zeros((joint.shape[-2], *ends.shape, joint.shape[-1]), joint.dtype)
        products = lax.scan(climb_stretch, means, (is_used, (path, conditional, joint)))[1]
        place = jnp.cumsum(is_visited)[meeting] - 1
        own = (place // STRETCH, place % STRETCH, jnp.arange(LOOPS_IN_A_PASS))
        c = products.at[own].get(unique_indices=True)
        weight = factors[:, 0] + factors[:, 1] * c
        # The terms cancel where the subgraph all but rules out the states that satisfy the loop.
        is_accurate = weight > _LEAST_WEIGHT * jnp.finfo(weight.dtype).eps
        return jnp.log(weight * jnp.where(is_accurate, jnp.ones_like(weight), jnp.nan)).sum(axis=0)

    return Part((visits, visits, passes.edge[number]), log_weight)


def loops_log_weight(
    steps: EliminationSteps,
    summed: SubgraphSums,
    ends: Int[Array, "2 E"],
    is_loop: Bool[Array, " E"],
    K: Float[Array, "E W"],
    fed_back: Float[Array, "2 E W"],
) -> Float[Array, " W"]:
    """Sum ln <exp(K s_i s_j - u_i s_i - u_j s_j)> over the loop edges, averaged in the subgraph.

    `summed` holds the subgraph's probabilities, and `fed_back` the messages u that were added to
    its fields.
    """
    at = take(jnp.argsort(steps.spin).astype(jnp.int32), ends)
    m = take(summed.magnetization, at)
    s, t = jnp.array([[1, 1, -1, -1], [1, -1, 1, -1]], K.dtype)[..., None, None]
    exponent = K * s * t - fed_back[0] * s - fed_back[1] * t
    top = lax.stop_gradient(exponent.max(axis=0))
    quarter = jnp.exp(exponent - top) / 4
    factors = jnp.stack([(quarter * x).sum(axis=0) for x in (1 + s * m[0] + t * m[1], s * t)], 1)
    factors = jnp.pad(factors, ((0, 1), (0, 0), (0, 0))).at[-1, 0].set(1)

    order = jnp.argsort(jnp.where(is_loop, at.max(axis=0), len(steps.spin)))
    queued = jnp.where(is_loop[order], order, len(K))
    queued = jnp.pad(queued, (0, -len(K) % LOOPS_IN_A_PASS), constant_values=len(K))
    queued = queued.reshape(-1, LOOPS_IN_A_PASS)
    passes = _LoopPasses(steps, queued, jnp.pad(at, ((0, 0), (0, 1)))[:, queued].swapaxes(0, 1))
    n_passes = (queued[:, 0] < len(K)).sum(dtype=jnp.int32)
    total = sum_of_parts(_one_pass, passes, n_passes, (summed.conditional, summed.joint, factors))
    return total + jnp.where(is_loop[:, None], top, 0).sum(axis=0)
