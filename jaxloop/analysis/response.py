"""Second derivatives of ln Z."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxloop.engine.dispatch import compute_and_warn, pad_to
from jaxloop.engine.flags import Flags
from jaxloop.engine.moments import solve_at
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import LIGHT_OPTIMIZATION, StoredProgram
from jaxloop.methods.base import Method
from jaxloop.model import Ising
from jaxloop.numerics.batching import map_in_groups, tuning
from jaxloop.solution import Solution


def susceptibility(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto"
) -> Float[Array, "*shape N N"]:
    """Compute the connected correlation of every pair of spins, d m_i / d B_j with B = beta h.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "mc", "mf" or "trw". "auto" meets a target
            error.

    Returns:
        The matrix, of shape batch + beta's shape + (N, N).

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(3), J=1.0)
        >>> matrix = jl.susceptibility(model, 0.5, "exact")
        >>> print(matrix.shape, f"{matrix[0, 2]:.3f}")  # tanh(0.5)^2
        (3, 3) 0.214
    """
    matrix = compute_and_warn(_susceptibility, model, beta, method)[0]
    return pad_to(matrix, [*matrix.shape[:-2], model.graph.n_spins, model.graph.n_spins])


def specific_heat(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto"
) -> Float[Array, "*shape"]:
    """Compute the specific heat, beta^2 d^2 ln Z / d beta^2.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "mc", "mf" or "trw". "auto" meets a target
            error.

    Returns:
        The total over all spins, of shape batch + beta's shape.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(2), J=1.0)
        >>> print(f"{jl.specific_heat(model, 0.5, 'exact'):.4f}")  # (0.5 / cosh 0.5)^2
        0.1966
    """
    return compute_and_warn(_specific_heat, model, beta, method)[0]


def _linear_response(problem: Problem, *direction: Array) -> tuple[Solution, Flags]:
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
    change, flags = _linear_response(problem, B, K)
    heat = (B * change.magnetization).sum(-1) + (K * change.correlation).sum(-1)
    return heat, flags.requiring(jnp.isfinite(heat))


def total_susceptibility_of(problem: Problem) -> Float[Array, "*shape"]:
    """Compute the sum of all entries of each instance's susceptibility matrix.

    That is the response to a uniform field, so a single derivative gives it.
    """
    return _linear_response(problem, jnp.ones_like(problem.reduced()[0]))[0].magnetization.sum(-1)


_specific_heat = StoredProgram(specific_heat_of, LIGHT_OPTIMIZATION)


def map_susceptibility_columns(
    problem: Problem, reduce: Callable[[Array, Array], Any]
) -> tuple[Any, Flags]:
    """Compute `reduce(j, column j of the susceptibility matrix)` for each spin j.

    Returns the results, stacked on a new first axis, and the flags of the instances. Only as many
    columns as fit in a block are computed at once.
    """
    B = problem.reduced()[0]
    n_spins = B.shape[-1]
    group_size = tuning().block_floats // (problem.footprint * math.prod(problem.shape))

    def column(spin: Array) -> tuple[Any, Flags]:
        one_hot = jnp.broadcast_to(jnp.arange(n_spins, dtype=jnp.int32) == spin, B.shape)
        change, flags = _linear_response(problem, one_hot.astype(B.dtype))
        return reduce(spin, change.magnetization), flags

    columns, flags = map_in_groups(column, group_size, jnp.arange(n_spins, dtype=jnp.int32))
    return columns, Flags(*(x[0] for x in flags))


def _susceptibility_matrix(problem: Problem) -> tuple[Array, Flags]:
    """Compute each instance's matrix d m_i / d B_j, of shape (..., N, N), and its flags."""
    columns, flags = map_susceptibility_columns(problem, lambda _, column: column)
    matrix = jnp.moveaxis(columns, 0, -1)
    return matrix, flags.requiring(jnp.isfinite(matrix).all(axis=(-2, -1)))


_susceptibility = StoredProgram(_susceptibility_matrix, LIGHT_OPTIMIZATION)
