"""The few directions that hold most of a matrix's rows.

A CPU finds them by an SVD. cuSOLVER batches that only up to 32x32, so an accelerator uses QR alone.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.batching import tuning
from jaxloop.numerics.hashing import scrambled

_TURNS = 3  # an odd number; more gain next to nothing

Projection = tuple[Float[Array, "count n"], Float[Array, ""]]


def _first_rows(rows: Array, kept: Array | int) -> Array:
    return jnp.where(jnp.arange(len(rows), dtype=jnp.int32)[:, None] < kept, rows, 0)


def _by_svd(matrix: Float[Array, "n n"], count: int, kept: Array | int) -> Projection:
    _, values, basis = jnp.linalg.svd(matrix)
    shares = (values / values[0]) ** 2
    is_lost = jnp.arange(len(values), dtype=jnp.int32) >= jnp.minimum(kept, count)
    return _first_rows(basis[:count], kept), jnp.where(is_lost, shares, 0).sum() / shares.sum()


def _orthonormal(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """The Q of a QR, as a product of its reflections. cuSOLVER would form it matrix by matrix."""
    packed, strengths = jnp.linalg.qr(rows.T, mode="raw")
    identity = jnp.eye(len(rows), rows.shape[1], dtype=rows.dtype)
    mirrors = jnp.triu(packed, 1) + identity
    scaled = strengths[:, None] * mirrors
    weights = jax.scipy.linalg.solve_triangular(
        scaled @ mirrors.T, scaled[:, : len(rows)], unit_diagonal=True
    )
    return identity - weights.T @ mirrors


def _by_qr(matrix: Float[Array, "n n"], count: int, kept: Array | int) -> Projection:
    """Subspace iteration, which is exact up to the rank `count`. Earlier rows matter more."""
    matrix = matrix / jnp.abs(matrix).max()

    def turn(step: Array, basis: Array) -> Array:
        return _orthonormal(basis @ jnp.where(step % 2 == 0, matrix, matrix.T))

    start = scrambled((count, len(matrix)), 0, matrix.dtype) - 0.5
    basis = _first_rows(lax.fori_loop(0, _TURNS, turn, start), kept)
    return basis, ((matrix - matrix @ basis.T @ basis) ** 2).sum() / (matrix**2).sum()


def project(matrix: Float[Array, "n n"], count: int, kept: Array | int) -> Projection:
    """`count` orthonormal rows, zero past the first `kept`, and the share that is lost."""
    # A NaN would stall an SVD. It still reaches ln Z, through the norm.
    return (_by_qr if tuning().is_accelerator else _by_svd)(jnp.nan_to_num(matrix), count, kept)
