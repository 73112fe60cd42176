"""The truncation of a bond: the few orthonormal directions that best span a matrix's rows.

A CPU finds them by an SVD. cuSOLVER batches that only up to 32x32, so an accelerator uses QR alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.numerics.devices import tuning
from jaxloop.numerics.hashing import hashed_uniforms

Projection = tuple[Float[Array, "count n"], Float[Array, ""]]


def _first_rows(rows: Array, kept: Array | int) -> Array:
    """Keep the first `kept` rows of a matrix, and set the others to zero."""
    return jnp.where(jnp.arange(len(rows), dtype=jnp.int32)[:, None] < kept, rows, 0)


def _by_svd(matrix: Float[Array, "m n"], count: int, kept: Array | int) -> Projection:
    """Give the `count` leading right singular vectors, and the share of the squared norm lost.

    Those past the first `kept` are zero, and count as lost.
    """
    _, values, basis = jnp.linalg.svd(matrix)
    shares = (values / values[0]) ** 2
    is_lost = jnp.arange(len(values), dtype=jnp.int32) >= jnp.minimum(kept, count)
    return _first_rows(basis[:count], kept), jnp.where(is_lost, shares, 0).sum() / shares.sum()


def _orthonormal(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Orthonormalize the rows of a matrix by a QR decomposition.

    Q is formed here from the Householder reflections, since cuSOLVER would form it matrix by
    matrix.
    """
    packed, strengths = jnp.linalg.qr(rows.T, mode="raw")
    identity = jnp.eye(len(rows), rows.shape[1], dtype=rows.dtype)
    reflectors = jnp.triu(packed, 1) + identity
    scaled = strengths[:, None] * reflectors
    weights = jax.scipy.linalg.solve_triangular(
        scaled @ reflectors.T, scaled[:, : len(rows)], unit_diagonal=True
    )
    return identity - weights.T @ reflectors


def _by_qr(matrix: Float[Array, "m n"], count: int, kept: Array | int) -> Projection:
    """Approximate the `count` leading right singular vectors, and give the share that is lost.

    It uses subspace iteration, which is exact up to the rank `count`. Earlier rows matter more, and
    those past the first `kept` are zero.
    """
    matrix = matrix / jnp.abs(matrix).max()
    basis = hashed_uniforms((count, len(matrix)), 0, matrix.dtype) - 0.5
    for factor in (matrix, matrix.T, matrix):  # more steps would gain next to nothing
        basis = _orthonormal(basis @ factor)
    basis = _first_rows(basis, kept)
    return basis, ((matrix - matrix @ basis.T @ basis) ** 2).sum() / (matrix**2).sum()


def leading_subspace(matrix: Float[Array, "m n"], count: int, kept: Array | int) -> Projection:
    """Find `count` orthonormal rows that best span the rows of a matrix, to truncate a bond.

    Returns them, with zeros past the first `kept`, and the share of the matrix's squared norm that
    the projection loses.
    """
    # A NaN would stall an SVD. It still reaches ln Z, through the norm.
    return (_by_qr if tuning().is_accelerator else _by_svd)(jnp.nan_to_num(matrix), count, kept)
