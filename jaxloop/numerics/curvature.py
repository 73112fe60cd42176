"""Derivatives for methods whose moments come from environments or from samples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Point = tuple[Array, Array]  # values on the spins, and on the edges
# (tables, point, moments, direction) -> the Hessian of ln Z times the direction
Curvature = Callable[[Any, Point, Point, Point], Point]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_curvature(
    curvature: Curvature, axis: int, tables: Any, point: Point, moments: Point
) -> Point:
    """`moments`, whose derivative at `point` is given by `curvature`. The next one is NaN.

    The spins and the edges lie along `axis`.
    """
    return moments


@with_curvature.defjvp
def _with_curvature_jvp(
    curvature: Curvature, axis: int, primals: Any, tangents: Any
) -> tuple[Point, Point]:
    # A Hessian is its own transpose. Declared as a symmetric solve, `curvature` serves
    # reverse mode too, however it is computed. The matrix is only used by a further derivative.
    # Both halves of a direction form one vector, so that either alone can be differentiated.
    def unknown(vector: Array) -> Array:
        return jnp.where(vector == 0, vector, jnp.nan) * jnp.concatenate(primals[1], axis)

    def halves(vector: Array) -> Point:
        fields, couplings = jnp.split(vector, [primals[1][0].shape[axis]], axis)
        return fields, couplings

    def apply(_: Any, direction: Array) -> Array:
        tables, point, moments = lax.stop_gradient(primals)
        return jnp.concatenate(curvature(tables, point, moments, halves(direction)), axis)

    direction = jnp.concatenate(tangents[1], axis)
    change = lax.custom_linear_solve(unknown, direction, apply, symmetric=True)
    return with_curvature(curvature, axis, *primals), halves(change)


@jax.custom_jvp
def with_gradient(value: Array, point: tuple[Array, Array], slope: tuple[Array, Array]) -> Array:
    """`value`, whose derivative at `point` is known to be `slope`."""
    return value


@with_gradient.defjvp
def _with_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope, change = primals[2], tangents[1]
    return with_gradient(*primals), (slope[0] * change[0]).sum(-1) + (slope[1] * change[1]).sum(-1)
