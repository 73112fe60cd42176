"""Exact results for the square-lattice ferromagnet in zero field."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_number
from jaxloop.graphs.lattices import side_lengths
from jaxloop.numerics.arrays import checked_beta
from jaxloop.numerics.ising import log_2cosh

__all__ = ["kaufman_log_z", "onsager_free_energy"]

_QUADRATURE_POINTS = 200


def _coupling_terms(beta: ArrayLike, J: float) -> tuple[Array, Array, Array]:
    """Check beta and J, and return K = beta J, exp(-2K) and sinh(2K) / cosh(2K)^2."""
    K = jnp.asarray(checked_beta(beta)) * check_number("J", J)
    x = jnp.exp(-2 * K)
    return K, x, 2 * x * (1 - x**2) / (1 + x**2) ** 2


def onsager_free_energy(beta: ArrayLike, J: float = 1.0) -> Float[Array, "*shape"]:
    """Compute the free energy of the infinite square lattice in zero field (Onsager, 1944).

    Args:
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        J: The coupling of every edge, at least 0.

    Returns:
        The free energy per spin, in the shape of beta.
    """
    K, _, t = _coupling_terms(beta, J)
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    sines = jnp.asarray(np.sin(math.pi / 4 * (nodes + 1)), K.dtype)
    roots = jnp.sqrt(jnp.maximum(1 - (2 * t[..., None] * sines) ** 2, 0))
    integral = (jnp.log((1 + roots) / 2) * jnp.asarray(weights, K.dtype)).sum(axis=-1) / 4
    return -(log_2cosh(2 * K) + integral) / jnp.asarray(checked_beta(beta))


def kaufman_log_z(
    size: int | Sequence[int], beta: ArrayLike, J: float = 1.0
) -> Float[Array, "*shape"]:
    """Compute ln Z of a finite square torus in zero field (Kaufman, 1949).

    The graph is `jl.graphs.square(size, periodic=True)`. Z is half the sum of four products over
    the modes, each of terms a^(m/2) +- b^(m/2).

    Args:
        size: One side, or (rows, cols). Each is at least 3.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        J: The coupling of every edge, at least 0.

    Returns:
        ln Z of the whole torus, in the shape of beta.
    """
    rows, cols = side_lengths(size, 2)
    if min(rows, cols) < 3:
        raise InputError(f"A torus needs sides of at least 3, got {size}. Use method='exact'.")
    K, x, t = _coupling_terms(beta, J)
    x, t = x[..., None], t[..., None]
    middle = 1 - t * jnp.cos(math.pi * jnp.arange(1, 2 * cols, dtype=K.dtype) / cols)
    a = middle + jnp.sqrt(middle**2 - t**2)
    # The zero mode changes sign at the critical point.
    b = jnp.concatenate([2 * (x * (1 + x) / (1 + x**2)) ** 2, t**2 / a], axis=-1)
    a = jnp.concatenate([2 * ((1 - x) / (1 + x**2)) ** 2, a], axis=-1)
    larger = jnp.maximum(a, b)
    a, b = (a / larger) ** (rows / 2), (b / larger) ** (rows / 2)

    def by_parity(values: Array) -> Array:
        return values.reshape(*K.shape, cols, 2)

    logs = by_parity(rows / 2 * jnp.log(larger) + jnp.log(a + b)).sum(axis=-2)
    terms = 1 + by_parity((a - b) / (a + b)).prod(axis=-2)
    top = logs.max(axis=-1)
    total = (terms * jnp.exp(logs - top[..., None])).sum(axis=-1)
    return rows * cols * (log_2cosh(2 * K) - math.log(2) / 2) + top + jnp.log(total / 2)
