"""The sign that tells two products of reflections apart, which are the same rotation.

Let unit vectors multiply by Clifford's rule, u v + v u = 2 u.v. If their reflections multiply to
the identity, the vectors multiply to +1 or -1. By Wick's theorem, that is the Pfaffian of their
scalar products. No part of that Pfaffian is larger than 1, so nothing cancels.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_PANEL = 16  # pairs of rows, whose eliminations are applied as one matrix product
_Panel = tuple[Array, Array, Array]  # the two factors of that product, and which rows are left


@jax.default_matmul_precision("highest")
def pfaffian(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Compute the Pfaffian of a regular antisymmetric matrix, by elimination with pivoting."""
    n_pairs = len(matrix) // 2
    n_panels = -(-n_pairs // _PANEL)
    ones = jnp.kron(jnp.eye(n_panels * _PANEL - n_pairs), jnp.array([[0, 1], [-1, 0]]))
    matrix = jax.scipy.linalg.block_diag(matrix, ones.astype(matrix.dtype))
    index = jnp.arange(len(matrix))

    def eliminate_panel(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, is_left = state

        def eliminate_pair(panel: _Panel, step: Array) -> tuple[_Panel, Array]:
            a, b, is_left = panel
            first = jnp.argmax(is_left)
            is_left &= index != first
            upper = jnp.where(is_left, rest[first] + b[:, first] @ a - a[:, first] @ b, 0)
            second = jnp.argmax(jnp.abs(upper))
            lower = jnp.where(is_left, rest[second] + b[:, second] @ a - a[:, second] @ b, 0)
            is_odd = (is_left & (index < second)).sum() % 2 == 1
            a, b = a.at[step].set(upper / upper[second]), b.at[step].set(lower)
            return (a, b, is_left & (index != second)), jnp.where(is_odd, -1, 1) * upper[second]

        blank = jnp.zeros((_PANEL, len(rest)), rest.dtype)
        panel, pivots = lax.scan(eliminate_pair, (blank, blank, is_left), jnp.arange(_PANEL))
        a, b, is_left = panel
        return (rest + jnp.concatenate([b, -a]).T @ jnp.concatenate([a, b]), is_left), pivots

    pivots = lax.scan(eliminate_panel, (matrix, index >= 0), length=n_panels)[1]
    return jnp.sign(pivots).prod() * jnp.exp(jnp.log(jnp.abs(pivots)).sum())


@jax.default_matmul_precision("highest")
def sign_of_product(vectors: Float[Array, "m n"]) -> Float[Array, ""]:
    """Give the product of the unit vectors, which is +-1, or NaN if rounding has spoilt it."""
    products = jnp.triu(vectors @ vectors.T, 1)
    value = pfaffian(products - products.T)
    return jnp.where(jnp.abs(value) > 0.9, jnp.sign(value), jnp.nan)
