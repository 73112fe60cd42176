"""Rigorous bounds on ln Z."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxloop.engine.solver import solve_quietly
from jaxloop.errors import warn
from jaxloop.methods.belief.mean_field import MeanField
from jaxloop.methods.belief.tree_reweighted import TreeReweightedBP
from jaxloop.model import Ising
from jaxloop.numerics.arrays import is_traced


class Bounds(NamedTuple):
    """Bounds on ln Z, as `bounds` returns them: lower <= ln Z <= upper, up to rounding.

    Each field has the shape batch + beta's shape.

    Attributes:
        lower: The bound from mean field.
        upper: The bound from tree-reweighted BP.
        converged: Whether both converged. A bound that has not converged is only looser.
    """

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    converged: Bool[Array, "*shape"]


def bounds(model: Ising, beta: ArrayLike = 1.0, *, max_iter: int = 2000) -> Bounds:
    """Bound ln Z from below and from above.

    The lower bound is mean field's, the best of three starts. The upper one is from tree-reweighted
    BP.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        max_iter: The most sweeps of each iteration. The bounds hold for any number.

    Returns:
        `Bounds(lower, upper, converged)`, each of shape batch + beta's shape.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.square(2), J=1.0, h=0.1)
        >>> lower, upper, converged = jl.bounds(model, beta=0.3)
        >>> print(f"{lower:.2f} <= ln Z <= {upper:.2f}")
        2.78 <= ln Z <= 3.01
    """
    starts = [MeanField(init=init, max_iter=max_iter) for init in ("zero", "ordered", "random")]
    below = [solve_quietly(model, beta, method) for method in starts]
    above = solve_quietly(model, beta, TreeReweightedBP(max_iter=max_iter))
    values = jnp.stack([solution.log_z for solution in below])
    best = jnp.argmax(values, axis=0)[None]
    lower_converged = jnp.take_along_axis(jnp.stack([s.converged for s in below]), best, axis=0)[0]
    lower = jnp.take_along_axis(values, best, axis=0)[0]
    finite = jnp.isfinite(lower) & jnp.isfinite(above.log_z)
    if not is_traced(finite) and not finite.all():
        warn(f"bounds: {int((~finite).sum())} of {finite.size} instances are not finite.")
    return Bounds(lower, above.log_z, lower_converged & above.converged)
