"""Derivatives for methods whose moments come from environments or from samples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Point = tuple[Float[Array, "N W"], Float[Array, "E W"]]
# (tables, point, moments, direction) -> the Hessian of ln Z times the direction
Curvature = Callable[[Any, Point, Point, Point], Point]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_curvature(curvature: Curvature, tables: Any, point: Point, moments: Point) -> Point:
    """`moments`, whose derivative at `point` is given by `curvature`. The next one is NaN."""
    return moments


@with_curvature.defjvp
def _with_curvature_jvp(curvature: Curvature, primals: Any, tangents: Any) -> tuple[Point, Point]:
    # A Hessian is its own transpose. Declared as a symmetric solve, `curvature` serves
    # reverse mode too, however it is computed. The matrix is only used by a further derivative.
    def unknown(vector: Point) -> Point:
        return jax.tree.map(lambda x, p: jnp.where(x == 0, x, jnp.nan) * p, vector, primals[1])

    def apply(_: Any, direction: Point) -> Point:
        tables, point, moments = lax.stop_gradient(primals)
        return curvature(tables, point, moments, direction)

    change = lax.custom_linear_solve(unknown, tangents[1], apply, symmetric=True)
    return with_curvature(curvature, *primals), change


@jax.custom_jvp
def with_gradient(value: Array, point: tuple[Array, Array], slope: tuple[Array, Array]) -> Array:
    """`value`, whose derivative at `point` is known to be `slope`."""
    return value


@with_gradient.defjvp
def _with_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope, change = primals[2], tangents[1]
    return with_gradient(*primals), (slope[0] * change[0]).sum(-1) + (slope[1] * change[1]).sum(-1)
