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
    """lower <= ln Z <= upper, up to rounding. A bound that has not converged is only looser."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    converged: Bool[Array, "*shape"]


def bounds(model: Ising, beta: ArrayLike = 1.0, *, max_iter: int = 2000) -> Bounds:
    """ln Z from below by mean field (the best of three starts), and from above by reweighted BP."""
    starts = [MeanField(init=init, max_iter=max_iter) for init in ("zero", "ordered", "random")]
    below = [solve_quietly(model, beta, method) for method in starts]
    above = solve_quietly(model, beta, TreeReweightedBP(max_iter=max_iter))
    values = jnp.stack([solution.log_z for solution in below])
    best = jnp.argmax(values, axis=0)[None]
    settled = jnp.take_along_axis(jnp.stack([s.converged for s in below]), best, axis=0)[0]
    lower = jnp.take_along_axis(values, best, axis=0)[0]
    finite = jnp.isfinite(lower) & jnp.isfinite(above.log_z)
    if not is_traced(finite) and not finite.all():
        warn(f"bounds: {int((~finite).sum())} of {finite.size} instances are not finite.")
    return Bounds(lower, above.log_z, settled & above.converged)
