"""ln det(1 - U) of a network, by merging the scattering matrices of its blocks.

A block's matrix takes the waves on the links that enter it to those on the links that leave it. It
is orthogonal, so no entry grows, and no pivoting between blocks is needed.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.methods.planar.dissection import Gather, Level
from jaxloop.methods.planar.rounding import Watch
from jaxloop.numerics.arrays import Table, materialize, take, window


def node_matrices(signs: Int[Table, "M 2 2"], K: Float[Array, " M"]) -> Float[Array, "M 2 2"]:
    """Give the scattering matrix of each node, from its coupling."""
    # Written without |K| where K is small, which keeps all derivatives right at 0.
    decay = jnp.exp(-2 * jnp.where(K < 0, -K, K))
    crossing = 2 * decay / (1 + decay**2)
    turning = jnp.where(K < 0, -1, 1) * -jnp.expm1(-4 * jnp.where(K < 0, -K, K)) / (1 + decay**2)
    amplitudes = jnp.where(jnp.eye(2, dtype=bool), crossing[:, None, None], turning[:, None, None])
    return signs.astype(K.dtype) * amplitudes


def _gathered(matrices: Array, tables: Gather) -> Float[Array, "C m n"]:
    """Pick entries of a stack of matrices, with 0 for padding."""
    index = tables.rows + tables.columns
    return materialize(jnp.where(index >= 0, take(matrices.ravel(), jnp.maximum(index, 0)), 0))


@jax.custom_vjp
def _arranged(matrices: Array, level: Level) -> Float[Array, "C m m"]:
    """Arrange blocks for a level. The gradient is a gather too, which is faster than a scatter."""
    return _gathered(matrices, level.forth)


_arranged.defvjp(
    lambda matrices, level: (_gathered(matrices, level.forth), level),
    lambda level, gradient: (_gathered(gradient, level.back), None),
)


def _close_loops(
    rows: Float[Array, "C h n"], watch: Watch
) -> tuple[Float[Array, "C h n-h"], Float[Array, "C h"], Float[Array, "C h n"]]:
    """Solve (1 - R) X = S for rows [R, S] of an orthogonal matrix. Give X, the pivots, their rows.

    This is Gauss and Jordan's elimination, which closes one link in each step. At low temperature
    a link may return nearly all of its wave, and 1 - R[k, k] would cancel. The row has length 1, so
    the pivot follows from the squares of its other entries instead. Grassmann, Taksar and Heyman
    do the like for Markov chains.
    """
    n_links = rows.shape[1]

    @functools.partial(jax.checkpoint, prevent_cse=False)  # so a gradient stores only its inputs
    def change(row: Array, column: Array, k: Array) -> tuple[Array, Array]:
        returned = window(row, k, 1, axis=2)
        row = jnp.where(lax.broadcasted_iota(jnp.int32, row.shape, 2) > k, row, 0)
        lost = (row**2).sum(axis=2, keepdims=True)
        pivot = jnp.where(returned > 0.5, lost / (1 + jnp.abs(returned)), 1 - returned)
        return watch.product(column, row / pivot), pivot

    def close(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = window(rows, k, 1, axis=1)
        added, pivot = change(row, window(rows, k, 1, axis=2), k)
        return rows + added, (pivot[:, 0, 0], row[:, 0])

    rows, of_steps = lax.scan(close, rows, jnp.arange(n_links, dtype=jnp.int32))
    pivots, pivot_rows = of_steps
    return rows[..., n_links:], pivots.T, pivot_rows.swapaxes(0, 1)


@jax.default_matmul_precision("highest")
def close_first(
    matrices: Float[Array, "C n n"], h: int, watch: Watch
) -> tuple[Float[Array, "C n-h n-h"], Float[Array, "C h"], Float[Array, "C h n"]]:
    """Close the first h links of each block. Give its new matrix, the pivots, and their rows."""
    matrices = watch(matrices)
    waves, pivots, rows = _close_loops(matrices[:, :h], watch)
    return matrices[:, h:, h:] + watch.product(matrices[:, h:, :h], waves), pivots, rows


@jax.default_matmul_precision("highest")
def _merge(
    blocks: Float[Array, "2C m m"], h: int, watch: Watch
) -> tuple[Array, Float[Array, " pivots"]]:
    """Join pairs of blocks by their first h links each way. Give their matrices, and the pivots."""
    first, second = jnp.unstack(watch(blocks).reshape(-1, 2, *blocks.shape[1:]), axis=1)
    # What the second sends to the first is put in at once. The other direction then forms loops.
    upper = jnp.concatenate([watch.product(first[..., :h], second[:, :h]), first[..., h:]], axis=2)
    lower = jnp.pad(second[:, h:], ((0, 0), (0, 0), (0, first.shape[2] - h)))
    waves, pivots, _ = _close_loops(upper[:, :h], watch)
    kept = jnp.concatenate([upper[:, h:], lower], axis=1)
    return kept[..., h:] + watch.product(kept[..., :h], waves), pivots.T.ravel()


def close_links(
    levels: Sequence[Level], nodes: Float[Array, "M 2 2"], watch: Watch
) -> tuple[Float[Array, " pivots"], Float[Array, "n n"]]:
    """Give the pivots of 1 - U on the links that close, and the matrix between the open links.

    Each level's matrices pass through `watch`, which measures the effect of their rounding.
    """
    matrices, of_leaves, _ = close_first(_arranged(nodes, levels[0]), levels[0].n_shared, watch)
    pivots = [of_leaves.T.ravel()]
    for level in levels[1:-1]:
        matrices, term = _merge(_arranged(matrices, level), level.n_shared, watch)
        pivots.append(term)
    return jnp.concatenate(pivots), _arranged(matrices, levels[-1])[0]
