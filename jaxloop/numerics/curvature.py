"""Custom derivatives for methods that compute moments directly, without autodiff of ln Z."""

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
    """Return `moments` unchanged, with first and second derivatives that `curvature` computes.

    These are derivatives with respect to `point`, which is (B, K). The third derivative is NaN. The
    spins and the edges lie along `axis`.
    """
    return moments


def _split_point(vector: Array, like: Point, axis: int) -> Point:
    """Split a vector along `axis` into (values on spins, values on edges), as in `like`."""
    fields, couplings = jnp.split(vector, [like[0].shape[axis]], axis)
    return fields, couplings


def _apply_curvature(
    curvature: Curvature, axis: int, primals: Any, matrix: Callable[[Array], Array], *vectors: Array
) -> Array:
    """Compute the derivative of the moments along `vectors`, as a transposable linear map.

    Each vector holds values on the spins and then on the edges, and the map is linear in the last.
    A derivative of ln Z is its own transpose. Declared as a symmetric solve, `curvature` serves
    reverse mode too, however it is computed. `matrix` is only used by a further derivative.
    """
    tables, point, moments, others = lax.stop_gradient((*primals, vectors[:-1]))

    def apply(_: Any, last: Array) -> Array:
        directions = (_split_point(vector, primals[1], axis) for vector in (*others, last))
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
    """Give the moments and their tangent from `curvature`, in a form with one more derivative."""
    direction = jnp.concatenate(tangents[1], axis)
    change = _apply_curvature(curvature, axis, primals, lambda vector: vector, direction)
    # This solve returns its input, but its derivative is the change of Hessian @ direction.
    with_change = lax.custom_linear_solve(
        lambda vector: vector - _hessian_change(curvature, axis, primals, vector),
        direction,
        lambda _, vector: vector,
        symmetric=True,
    )
    change += with_change - direction
    return with_curvature(curvature, axis, *primals), _split_point(change, primals[1], axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _hessian_change(curvature: Curvature, axis: int, primals: Any, vector: Array) -> Array:
    """Return zeros whose derivative with respect to the point is that of Hessian(ln Z) @ vector.

    Adding it lets JAX differentiate a Hessian product that is otherwise treated as a constant.
    """
    return 0 * vector * jnp.concatenate(primals[1], axis)  # so vmap batches it like its derivative


@_hessian_change.defjvp
def _hessian_change_jvp(
    curvature: Curvature, axis: int, inputs: Any, tangents: Any
) -> tuple[Array, Array]:
    """Give zeros, and as their tangent the third derivative of ln Z along two directions.

    These are the vector that the Hessian multiplies, and the tangent of the point.
    """
    primals, vector = inputs

    def unknown(x: Array) -> Array:
        """Make any further derivative NaN."""
        return jnp.where(x == 0, x, jnp.nan) * jnp.concatenate(primals[1], axis)

    move = jnp.concatenate(tangents[0][1], axis)
    change = _apply_curvature(curvature, axis, primals, unknown, vector, move)
    return _hessian_change(curvature, axis, primals, vector), change


@jax.custom_jvp
def with_gradient(value: Array, point: tuple[Array, Array], slope: tuple[Array, Array]) -> Array:
    """Return `value` unchanged, with `slope` declared as its gradient with respect to `point`.

    Both are pairs (values on the spins, values on the edges), which lie along the last axis.
    """
    return value


@with_gradient.defjvp
def _with_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the value, and as its tangent the declared gradient dotted with the point's tangent."""
    slope, change = primals[2], tangents[1]
    return with_gradient(*primals), (slope[0] * change[0]).sum(-1) + (slope[1] * change[1]).sum(-1)
