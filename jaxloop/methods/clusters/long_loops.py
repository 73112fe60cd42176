"""The error from loops that are too long for any region, which no change between widths shows."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxloop.methods.series import Term
from jaxloop.methods.surroundings import Messages, total_fields
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.curvature import Point
from jaxloop.numerics.ising import message


def _strongest_other(ends: Int[Table, "2 E"], arriving: Messages, zeros: Array) -> Messages:
    """Find at each end of each edge the largest value that arrives there by another edge.

    `zeros` is an array of zeros of shape (N, W).
    """
    best = take(zeros.at[ends].max(arriving), ends)
    is_best = arriving == best
    n_best = zeros.astype(jnp.int32).at[ends].add(is_best.astype(jnp.int32))
    is_sole = is_best & (take(n_best, ends) == 1)
    second = take(zeros.at[ends].max(jnp.where(is_best, 0, arriving)), ends)
    return jnp.where(is_sole, second, best)


def long_loop_errors(ends: Int[Table, "2 E"], length: int, point: Point, u: Messages) -> Term:
    """Estimate the errors of ln Z and the moments from the loops that no region holds.

    It assumes that the strongest walk of this length through each edge closes to a frustrated loop.
    A loop whose edges pass on the shares t of a disturbance adds ln(1 - prod t) to ln Z.
    """
    B, K = point
    field, zeros = total_fields(ends, B, u), jnp.zeros_like(B)
    cavity = (take(field, ends) - u)[::-1]
    slopes = jax.jvp(lambda x: message(K, x), (cavity,), (jnp.ones_like(u),))[1]
    share = jnp.sqrt(jnp.abs(slopes[0] * slopes[1]))
    walks = lax.fori_loop(
        0,
        (length - 1) // 2,
        lambda _, walks: _strongest_other(ends, share * walks[::-1], zeros),
        jnp.ones_like(u),
    )
    rest = walks[0] * walks[1]
    gap = jnp.maximum(1 - share * rest, jnp.finfo(K.dtype).eps)
    of_spins = zeros.at[ends].max(jnp.broadcast_to(share * rest / gap, u.shape))
    return Term(
        -jnp.log(gap).sum(axis=0) / length,
        2 * jnp.abs(jnp.tanh(field)) * of_spins,
        rest * jnp.maximum(1 - share**2, gap / length) / gap,
    )
