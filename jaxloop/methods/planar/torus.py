"""Close the links that cross the boundaries of a torus, by four Pfaffians with their signs.

The square root of det(1 - U) is a Pfaffian. With the signs of the crossing links reversed along
neither, one or both axes, there are four: P, P1, P2 and P3. Z is proportional to
(P1 + P2 + P3 - P) / 2, where the overall sign makes the sum of all four positive.

Their sizes come from closing the links as in the plane. To close a link is to multiply U by a
reflection, so each choice of signs writes U as a product of reflections in another way. Comparing
these products gives the Pfaffians' signs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.methods.planar.network import Network
from jaxloop.methods.planar.pfaffian import sign_of_product
from jaxloop.methods.planar.rounding import LeastPivots, Watch
from jaxloop.methods.planar.scattering import close_first
from jaxloop.numerics.arrays import Table


class Twists(NamedTuple):
    """The four choices of signs on the n open links. Choice a + 2 b reverses the axes a and b.

    The first h links cross only the first axis, so they are closed just twice.
    """

    order: Int[Table, " n"]  # in which the links are closed
    early_signs: Int[Table, "2 h"]
    late_signs: Int[Table, "2 2 n-h"]  # by b and a
    crossing: tuple[Int[Table, " m"], ...]  # for each axis, its links' places in that order
    ratio_signs: Int[Table, "3"]  # that make P1 / P, P2 / P and P3 / P1 positive without couplings


def twists_of(network: Network) -> Twists | None:
    """Build the tables for a torus, or give None for a planar network."""
    is_open = network.crosses.any(axis=1)
    if not is_open.any():
        return None
    first, second = network.crosses[is_open].T
    signs = np.where([first & False, first, second, first ^ second], -1, 1)
    # Without couplings, each spin's links form a ring of their own. The ratios' signs then follow
    # from those that a wave gathers round the ring.
    source = network.source[is_open]
    gathered = np.cumprod(signs * network.signs[source // 2, source % 2, source % 2], axis=1)
    pairs = ((0, first), (0, second), (1, second))
    ratio_signs = [gathered[k, x].prod() * (-1) ** (x.sum() // 2) for k, x in pairs]
    order, n_early = np.argsort(second, kind="stable"), min((~second).sum(), len(second) - 2)
    early, late = np.split(signs[:, order], [n_early], axis=1)
    crossing = tuple(np.argsort(order)[x] for x in (first, second))
    return Twists(order, early[:2], late.reshape(2, 2, -1), crossing, np.array(ratio_signs))


def _reflect_first(
    matrices: Float[Array, "C n n"], count: int, watch: Watch
) -> tuple[Array, Float[Array, "C count"], Float[Array, "C count n"]]:
    """Close `count` links. Give the remaining matrices, the pivots and the reflections' normals."""
    if not count:
        return matrices, matrices[:, 0, :0], matrices[:, :0]
    rest, pivots, rows = close_first(matrices, count, watch)
    pivots = watch(pivots[..., None])
    normals = pivots * jnp.eye(count, rows.shape[2], dtype=rows.dtype) - jnp.triu(rows, 1)
    return rest, pivots[..., 0], normals / jnp.sqrt(2 * pivots)


def _close_last_two(rotations: Float[Array, "C 2 2"]) -> Float[Array, "C 2 2"]:
    """Give the normals of the last two reflections. The first entry is half the Pfaffian.

    It is the sine of half the angle. It keeps its sign, so that it has derivatives at a critical
    point, where it passes through 0.
    """
    cosine, sine = rotations[:, 0].T
    larger = jnp.sqrt((1 + jnp.where(cosine > 0, cosine, -cosine)) / 2)
    smaller = sine / (2 * larger)
    first = jnp.where(cosine > 0, jnp.stack([smaller, -larger]), jnp.stack([larger, -smaller])).T
    return jnp.stack([first, jnp.zeros_like(first).at[:, 1].set(1)], axis=1)


def _joined(early: Float[Array, "C h n"], late: Float[Array, "C m m"]) -> Float[Array, "C n n"]:
    """List the normals of all reflections. The late ones are 0 on the links closed early."""
    return jnp.concatenate([early, jnp.pad(late, ((0, 0), (0, 0), (early.shape[1], 0)))], axis=1)


def _signs(twists: Twists, early: Float[Array, "2 h n"], late: Float[Array, "4 m m"]) -> Array:
    """Give the signs of the four Pfaffians, up to a common one, from their reflections."""

    def compare(plain: Array, twisted: Array, links: Table) -> Array:
        reversal = jax.nn.one_hot(links, len(plain), dtype=plain.dtype)
        return sign_of_product(jnp.concatenate([twisted, reversal, plain[::-1]]))

    plain, twisted = _joined(early, late[:2])
    first = compare(plain, twisted, twists.crossing[0])
    # Choices that differ on the second axis alone have the same early reflections, which cancel.
    links = twists.crossing[1] - early.shape[1]
    second = jax.vmap(compare, (0, 0, None))(late[:2], late[2:], links)
    ratios = jnp.append(first, second) * twists.ratio_signs.astype(first.dtype)
    return jnp.stack([jnp.ones_like(first), ratios[0], ratios[1], ratios[0] * ratios[2]])


@jax.default_matmul_precision("highest")
def close_torus(
    twists: Twists, matrix: Float[Array, "n n"], watch: Watch
) -> tuple[Float[Array, ""], LeastPivots]:
    """Give what the open links add to ln Z, from the `matrix` between them, and least pivots.

    The Pfaffians' sum counts as a pivot. The term is NaN if they cancel to below 0.
    """
    n_early, n_late = twists.early_signs.shape[1], twists.late_signs.shape[2]
    signs = jnp.pad(twists.early_signs, ((0, 0), (0, n_late)), constant_values=1)
    choices = signs.astype(matrix.dtype)[..., None] * matrix[twists.order][:, twists.order]
    choices, of_early, early = _reflect_first(choices, n_early, watch)
    choices = twists.late_signs.astype(matrix.dtype)[..., None] * choices
    choices, of_late, late = _reflect_first(choices.reshape(4, n_late, n_late), n_late - 2, watch)
    last = _close_last_two(watch(choices))
    pivots = jnp.concatenate([jnp.tile(of_early, (2, 1)), of_late], axis=1)
    log_sizes = watch(jnp.log(pivots).sum(axis=1)[None, None])[0, 0] / 2
    largest, normals = lax.stop_gradient((log_sizes.max(), (early, _joined(late, last))))
    pfaffians = _signs(twists, *normals) * 2 * last[:, 0, 0] * jnp.exp(log_sizes - largest)
    total = jnp.sign(pfaffians.sum()) * (pfaffians.sum() / 2 - pfaffians[0])
    least = lax.stop_gradient(pivots).min(initial=1)
    return largest + jnp.log(total), LeastPivots(jnp.minimum(least, total), least)
