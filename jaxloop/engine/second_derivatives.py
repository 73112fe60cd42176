"""The specific heat and the susceptibility of a problem, by differentiating its moments."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.engine.flags import Flags
from jaxloop.engine.moments import solve_at
from jaxloop.engine.problem import Problem
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.summation import sum_accurately
from jaxloop.solution import Solution


def linear_response(problem: Problem, *direction: Array) -> tuple[Solution, Flags]:
    """Differentiate the solution along a direction of B = beta h, or of B and K = beta J.

    Returns a `Solution` whose fields hold the derivatives, and the flags of the solution itself.
    """
    point, count = problem.reduced(), len(direction)

    def solved(*moved: Array) -> tuple[Solution, Flags]:
        return solve_at(problem, *moved, *point[count:])[:2]

    return jax.jvp(solved, point[:count], direction, has_aux=True)[1:]


def specific_heat_of(problem: Problem) -> tuple[Float[Array, "*shape"], Flags]:
    """Compute each instance's specific heat, beta^2 d^2 ln Z / d beta^2, and its flags."""
    B, K = problem.reduced()
    change, flags = linear_response(problem, B, K)
    heat = sum_accurately(B * change.magnetization, -1) + sum_accurately(K * change.correlation, -1)
    return heat, flags.requiring(jnp.isfinite(heat))


def total_susceptibility_of(problem: Problem) -> Float[Array, "*shape"]:
    """Compute the sum of all entries of each instance's susceptibility matrix.

    That is the response to a uniform field, so a single derivative gives it.
    """
    return linear_response(problem, jnp.ones_like(problem.reduced()[0]))[0].magnetization.sum(-1)


def map_over_spins(problem: Problem, job: Callable[[Array, Array], Any]) -> Any:
    """Stack job(j, a unit field on spin j in each instance) for all spins j, a block at a time."""
    n_spins, shape = problem.h.shape[-1], (*problem.shape, problem.h.shape[-1])
    spins = jnp.arange(n_spins, dtype=jnp.int32)
    group_size = tuning().block_floats // (problem.footprint * math.prod(problem.shape))

    def of_spin(spin: Array) -> Any:
        return job(spin, jnp.broadcast_to(spins == spin, shape).astype(problem.h.dtype))

    return map_in_groups(of_spin, group_size, spins)


def map_susceptibility_columns(
    problem: Problem, reduce: Callable[[Array, Array], Any]
) -> tuple[Any, Flags]:
    """Compute `reduce(j, column j of the susceptibility matrix)` for each spin j.

    Returns the results, stacked on a new first axis, and the flags of the instances.
    """

    def column(spin: Array, one_hot: Array) -> tuple[Any, Flags]:
        change, flags = linear_response(problem, one_hot)
        return reduce(spin, change.magnetization), flags

    columns, flags = map_over_spins(problem, column)
    return columns, Flags(*(x[0] for x in flags))
