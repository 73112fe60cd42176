"""Derivatives for methods whose moments come from environments or from samples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Point = tuple[Array, Array]  # values on the spins, and on the edges
# (tables, point, moments, *directions) -> the derivative of the moments along one or two of them
Curvature = Callable[..., Point]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_curvature(
    curvature: Curvature, axis: int, tables: Any, point: Point, moments: Point
) -> Point:
    """`moments`, whose next two derivatives at `point` are given by `curvature`. The third is NaN.

    The spins and the edges lie along `axis`.
    """
    return moments


def _halves(vector: Array, like: Point, axis: int) -> Point:
    fields, couplings = jnp.split(vector, [like[0].shape[axis]], axis)
    return fields, couplings


def _symmetric_map(
    curvature: Curvature, axis: int, primals: Any, matrix: Callable[[Array], Array], *vectors: Array
) -> Array:
    """`curvature` as a linear function of the last of `vectors`, which each hold a whole point.

    A derivative of ln Z is its own transpose. Declared as a symmetric solve, `curvature` serves
    reverse mode too, however it is computed. `matrix` is only used by a further derivative.
    """
    tables, point, moments, others = lax.stop_gradient((*primals, vectors[:-1]))

    def apply(_: Any, last: Array) -> Array:
        directions = (_halves(vector, primals[1], axis) for vector in (*others, last))
        change = jnp.concatenate(curvature(tables, point, moments, *directions), axis)
        # An instance whose result is not used gets a zero direction, and must not add a NaN.
        for vector in (*others, last):
            change = jnp.where((vector != 0).any(axis, keepdims=True), change, 0)
        return change

    return lax.custom_linear_solve(matrix, vectors[-1], apply, symmetric=True)


@with_curvature.defjvp
def _with_curvature_jvp(
    curvature: Curvature, axis: int, primals: Any, tangents: Any
) -> tuple[Point, Point]:
    direction = jnp.concatenate(tangents[1], axis)
    change = _symmetric_map(curvature, axis, primals, lambda vector: vector, direction)
    # This solve returns its input. As the point moves, it gains what the Hessian gains.
    bent = lax.custom_linear_solve(
        lambda vector: vector - _bend(curvature, axis, primals, vector),
        direction,
        lambda _, vector: vector,
        symmetric=True,
    )
    change += bent - direction
    return with_curvature(curvature, axis, *primals), _halves(change, primals[1], axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _bend(curvature: Curvature, axis: int, primals: Any, vector: Array) -> Array:
    """Zero, with the derivative of the Hessian times `vector` as the point moves."""
    return 0 * vector * jnp.concatenate(primals[1], axis)  # so vmap batches it like its derivative


@_bend.defjvp
def _bend_jvp(curvature: Curvature, axis: int, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    primals, vector = inputs

    def unknown(x: Array) -> Array:
        return jnp.where(x == 0, x, jnp.nan) * jnp.concatenate(primals[1], axis)

    move = jnp.concatenate(tangents[0][1], axis)
    change = _symmetric_map(curvature, axis, primals, unknown, vector, move)
    return _bend(curvature, axis, primals, vector), change


@jax.custom_jvp
def with_gradient(value: Array, point: tuple[Array, Array], slope: tuple[Array, Array]) -> Array:
    """`value`, whose derivative at `point` is known to be `slope`."""
    return value


@with_gradient.defjvp
def _with_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope, change = primals[2], tangents[1]
    return with_gradient(*primals), (slope[0] * change[0]).sum(-1) + (slope[1] * change[1]).sum(-1)
