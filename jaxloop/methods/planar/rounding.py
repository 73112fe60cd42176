"""How far rounding can move ln Z and the correlations of the determinant.

Rounding changes an entry x by up to eps x, and so changes ln Z by that times its derivative. The
gradient that gives the correlations passes all these derivatives anyway. But the gradient itself
may lose many more digits than ln Z. Where it can, further runs with coarser rounding measure that.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.hashing import hashed_uniforms

# An entry is rounded several times, and the second run is only one draw of the noise.
_SAFETY = 4
_SAFETY_OF_MILD = 64  # for a cancellation that no second run measures
_MILD_CANCELLATION = 128
_NOISE_OF_SECOND_RUN = 16  # in units of eps
# Two runs may agree by chance. Further ones are made where they differ, or terms cancel, this much.
_NOTABLE_GAP, _NOTABLE_CANCELLATION = 1e-6, 1000
_NOISE_OF_FURTHER_RUNS = (-16, 23, -29)

PROBE_SIZE = 3


@jax.custom_vjp
def _watched(matrices: Array, squared_sizes: Array, probe: Float[Array, "3"]) -> Array:
    """Return `matrices` unchanged, and report the effect of their rounding as `probe`'s gradient.

    An entry's effect is its size times its derivative, and each matrix has the norm of its effects.
    The report is the sum of these norms, and those of their squares and fourth powers.
    """
    return matrices


def _report(squared_sizes: Array, gradient: Array) -> tuple[Array, None, Float[Array, "3"]]:
    """Pass the gradient on, and give the three sums that `_watched` reports."""
    # In this order, a tiny entry with a huge derivative does not overflow.
    squares = lax.stop_gradient(squared_sizes * gradient * gradient).sum(axis=(1, 2))
    return gradient, None, jnp.stack([jnp.sqrt(squares), squares, squares**2]).sum(axis=1)


_watched.defvjp(lambda matrices, squared_sizes, _: (matrices, squared_sizes), _report)


class Watch(NamedTuple):
    """Marks the matrices whose rounding counts. The gradient by `probe` then reports its effect."""

    probe: Float[Array, "3"]
    noise: Float[Array, ""]  # that it adds to their rounding, in units of eps

    def __call__(self, matrices: Float[Array, "C m n"]) -> Float[Array, "C m n"]:
        """Give these matrices, each entry of which may be off by eps times itself."""
        uniform = 2 * hashed_uniforms(matrices.shape[1:], 0, matrices.dtype) - 1
        matrices *= materialize(1 + self.noise * float(jnp.finfo(matrices.dtype).eps) * uniform)
        return _watched(matrices, lax.stop_gradient(matrices) ** 2, self.probe)

    def product(self, a: Float[Array, "C m k"], b: Float[Array, "C k n"]) -> Float[Array, "C m n"]:
        """Give a @ b. Its terms may cancel, so their sizes set its rounding, and not its own."""
        multiply = jnp.matmul if a.shape[-1] > 1 else jnp.multiply  # which XLA can fuse
        sizes = multiply(lax.stop_gradient(a) ** 2, lax.stop_gradient(b) ** 2)
        return _watched(multiply(a, b), sizes, self.probe)


def _mild_growth(dtype: DTypeLike) -> float:
    """Give the `Run.growth` beyond which a second run measures the gradient's rounding."""
    return float(jnp.finfo(dtype).eps) ** -0.4


class LeastPivots(NamedTuple):
    """The least pivot of each instance, and the least of those that close a torus, or else 1."""

    of_all: Float[Array, "*W"]
    of_torus: Float[Array, "*W"]

    @property
    def underflow(self) -> Float[Array, "*W"]:
        """The share of a pivot that may have underflowed."""
        return 8 * float(jnp.finfo(self.of_all.dtype).tiny) / self.of_all

    @property
    def unseen_error(self) -> Float[Array, "*W"]:
        """The error that two runs can share: from underflow, and from a Pfaffian's wrong sign.

        The signs come from reflections, whose normals are rows over their pivots' square roots.
        """
        eps = float(jnp.finfo(self.of_torus.dtype).eps)
        return self.underflow + 8 * eps / jnp.sqrt(self.of_torus)


class Run(NamedTuple):
    """ln Z of W instances, and its gradients by the couplings and by the probe."""

    log_z: Float[Array, " W"]
    least_pivots: LeastPivots
    correlation: Float[Array, "W E"]
    report: Float[Array, "W 3"]

    @property
    def cancellation(self) -> Float[Array, " W"]:
        """About the largest effect on ln Z of any one matrix's rounding, in units of eps."""
        return self.report[:, 2] ** 0.25

    @property
    def growth(self) -> Float[Array, " W"]:
        """About the most by which rounding can move the gradient, in units of eps.

        A pivot is a sum of squares of entries. An entry that cancels to 0 has no effect on ln Z in
        first order, but its error over the pivot enters the gradient.
        """
        return jnp.maximum(self.cancellation, 1) / self.least_pivots.of_all

    @property
    def needs_second_run(self) -> Array:
        """Whether terms cancel, or a pivot is so small that they may do so unseen."""
        is_mild = self.growth <= _mild_growth(self.log_z.dtype)
        return ~is_mild | (self.cancellation > _MILD_CANCELLATION)


class Errors(NamedTuple):
    """The rounding errors of W instances."""

    log_z: Float[Array, " W"]
    correlation: Float[Array, " W"]  # of any one edge
    energy: Float[Array, " W"]  # times beta


def _run_with_noise(
    compute: Callable[[Float[Array, ""]], Run], K: Float[Array, "W E"]
) -> tuple[Run, Float[Array, "W E"]]:
    """Give `compute(0)`, and the RMS change of its correlations in the noisy runs that it needs."""
    zeros = jnp.zeros_like(K, shape=len(K))
    no_report = jnp.stack([zeros] * PROBE_SIZE, axis=1)
    blank = Run(zeros, LeastPivots(zeros, zeros), jnp.zeros_like(K), no_report)

    def run(carry: tuple[Array, Array], noise: Array) -> tuple[Any, Any]:
        is_needed, first = carry
        result = lax.cond(is_needed.any(), compute, lambda _: blank, noise)
        own = lax.stop_gradient(result)
        first = jnp.where(noise == 0, own.correlation, first)
        gaps = jnp.where(is_needed[:, None], own.correlation - first, 0)
        is_notable = (jnp.abs(gaps) > _NOTABLE_GAP).any(axis=1)
        is_notable |= is_needed & (own.cancellation > _NOTABLE_CANCELLATION)
        following = jnp.where(noise == _NOISE_OF_SECOND_RUN, is_notable, is_needed)
        following = jnp.where(noise == 0, own.needs_second_run, following)
        return (following, first), (result, gaps, is_needed)

    # In one loop, all runs are compiled once.
    noises = jnp.array([0, _NOISE_OF_SECOND_RUN, *_NOISE_OF_FURTHER_RUNS], K.dtype)
    results, gaps, was_needed = lax.scan(run, (zeros == 0, blank.correlation), noises)[1]
    count = jnp.maximum(was_needed[1:].sum(axis=0), 1).astype(K.dtype)
    measured = jnp.sqrt((gaps[1:] ** 2).sum(axis=0) / count[:, None])
    return jax.tree.map(operator.itemgetter(0), results), lax.stop_gradient(measured)


def with_rounding_errors(
    compute: Callable[[Float[Array, ""]], Run], K: Float[Array, "W E"]
) -> tuple[Run, Errors]:
    """Give `compute(0)` and its errors. The argument of `compute` is the noise of its `Watch`."""
    eps, (result, measured) = float(jnp.finfo(K.dtype).eps), _run_with_noise(compute, K)
    first, K = lax.stop_gradient((result, K))
    unmeasured = eps * jnp.minimum(first.growth, _mild_growth(K.dtype))
    gaps = _SAFETY * (measured + unmeasured[:, None])
    independent = _SAFETY * eps * jnp.sqrt(first.report[:, 1])
    of_log_z = independent + eps * first.report[:, 0]  # since equal blocks round the same way
    of_log_z += first.least_pivots.underflow
    mild = _SAFETY_OF_MILD * eps * jnp.minimum(first.cancellation, _MILD_CANCELLATION)
    # XLA's maximum along an axis can skip a NaN.
    largest = jnp.where(jnp.isnan(gaps), jnp.inf, gaps).max(axis=1, initial=0)
    of_correlation = first.least_pivots.unseen_error + independent + mild + largest
    # An error that grows like exp(beta x) from eps has a slope of beta x times itself.
    of_energy = 2 * math.log(1 / eps) * of_log_z + jnp.linalg.norm(gaps * K, axis=1)
    return result, Errors(of_log_z, of_correlation, of_energy)


def with_doubts(
    compute: Callable[[Float[Array, ""]], tuple[Array, LeastPivots]], dtype: DTypeLike
) -> tuple[Float[Array, " W"], Float[Array, " W"]]:
    """Give ln Z, and an error so generous that a small one needs no gradient to confirm it.

    `compute(noise)` gives ln Z and the least pivots. Its two runs take less than half the time of
    a gradient. Where a pivot is small, they can agree by chance, since so few digits are left.
    """
    (first, second), pivots = lax.map(compute, jnp.array([0, _NOISE_OF_SECOND_RUN], dtype))
    last_digit = float(jnp.finfo(dtype).eps) * jnp.abs(first)
    return first, _SAFETY**2 * (jnp.abs(first - second) + last_digit / pivots.of_all[0])
