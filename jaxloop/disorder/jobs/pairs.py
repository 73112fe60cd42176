"""The order parameters that need only pair correlations, from the Hessian of any ln Z."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxloop.disorder.order import with_susceptibilities
from jaxloop.engine.flags import rounding
from jaxloop.engine.problem import Problem
from jaxloop.engine.second_derivatives import map_susceptibility_columns
from jaxloop.graphs.waves import Waves
from jaxloop.numerics.arrays import take
from jaxloop.solution import Solution

_LOOSER_THAN_MOMENTS = 100  # some methods take their second derivatives from differences


def order_from_pairs(
    problem: Problem, solution: Solution, waves: Waves | None
) -> tuple[dict[str, Array], Bool[Array, "*shape"]]:
    """Compute q2, m2 and the other order parameters that follow from all correlations <s_i s_j>.

    Returns (the values by name, whether some distribution could have them). The correlations come
    from the Hessian of ln Z, column by column, so no N x N matrix is kept.
    """
    m = solution.magnetization
    n_spins, slack = m.shape[-1], _LOOSER_THAN_MOMENTS * rounding(m)

    def reduce(spin: Array, column: Array) -> tuple[dict[str, Array], Array]:
        """Give (the means over the pairs of one spin, whether all those pairs are in range)."""
        pairs = column + m * jnp.take(m, spin, axis=-1)[..., None]
        sums = {"q2": (pairs**2).mean(axis=-1), "m2": pairs.mean(axis=-1)}
        if waves is not None:
            angles = waves.angles(n_spins).T.astype(m.dtype)
            wave = jnp.cos(angles - take(angles, spin)).mean(axis=1)
            sums |= {"q2_k": (wave * pairs**2).mean(axis=-1), "m2_k": (wave * pairs).mean(axis=-1)}
        # On a graph with loops, an approximation's response of a spin to itself may exceed 1.
        is_own = jnp.arange(n_spins, dtype=jnp.int32) == spin
        return sums, jnp.where(is_own, column >= -slack, jnp.abs(pairs) <= 1 + slack).all(axis=-1)

    (sums, is_in_range), _ = map_susceptibility_columns(problem, reduce)
    occupied_share = problem.n_occupied / n_spins
    values = {name: per_spin.mean(axis=0) / occupied_share**2 for name, per_spin in sums.items()}
    is_possible = is_in_range.all(axis=0)
    for square in values.values():
        is_possible &= (square >= -slack) & (square <= 1 + slack)
    is_link = problem.per_instance(problem.J) != 0
    squares = jnp.where(is_link, solution.correlation**2, 0).sum(axis=-1)
    values["link_overlap"] = squares / jnp.maximum(is_link.sum(axis=-1), 1).astype(m.dtype)
    return with_susceptibilities(values, problem.n_occupied), is_possible
