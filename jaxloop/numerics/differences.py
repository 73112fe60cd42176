"""Derivatives by central differences, with a step that each lane finds for itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

_SHRINK = 4  # each step is this many times shorter than the one before
_WORST_GAP = 0.02  # the largest relative difference of two quotients that is accepted


class _StepSearch(NamedTuple):
    """The state of each lane's search for a good step for a central difference."""

    step: Float[Array, " W"]  # the next to try
    quotient: Float[Array, "M W"]  # the difference quotient of the last step
    best: Float[Array, "M W"]  # the best extrapolation from two quotients so far
    gap: Float[Array, " W"]  # the relative difference of those two quotients
    is_settled: Bool[Array, " W"]


def directional_difference(
    moments_at: Callable[[Array], Array], point: Float[Array, "M W"], direction: Float[Array, "M W"]
) -> Float[Array, "M W"]:
    """Estimate the derivative of moments_at(point) along `direction`, by central differences.

    The moments lie in [-1, 1], and the point holds B and K. Where N spins turn together, the
    moments are linear only for steps far below 1 / N, and elsewhere such a step would drown in
    their noise. So each lane's step shrinks until two quotients agree. If none do, its result is
    NaN.
    """
    eps = float(jnp.finfo(point.dtype).eps)
    size = jnp.abs(direction).max(axis=0)
    unit = direction / jnp.where(size > 0, size, 1)
    # Derivatives below this count as zero, and so are judged by their absolute gap.
    small = 8 * eps ** (1 / 3)

    def relative_gap(new: Array, old: Array) -> Array:
        """Measure how much two quotients differ, by entry or in their sum along the direction.

        That sum is a variance, in which large entries cancel. The larger difference counts.
        """
        each = jnp.abs(new - old).max(axis=0) / (jnp.abs(new).max(axis=0) + small)
        floor = small * jnp.maximum(1, jnp.linalg.norm(unit, axis=0))
        along = jnp.abs((unit * (new - old)).sum(0)) / (jnp.abs((unit * new).sum(0)) + floor)
        return jnp.maximum(each, along)

    def refine(last: _StepSearch) -> _StepSearch:
        sides = jnp.array([1, -1], point.dtype)
        both = lax.map(lambda side: moments_at(point + side * last.step * unit), sides)
        quotient = (both[0] - both[1]) / (2 * last.step)
        gap = relative_gap(quotient, last.quotient)
        is_better = ~last.is_settled & (gap < last.gap)
        extrapolated = quotient + (quotient - last.quotient) / (_SHRINK**2 - 1)
        # No log weight changed by much even in the step before, so a shorter one only adds noise.
        is_short = ~(_SHRINK * last.step * jnp.abs(unit).sum(axis=0) > eps ** (1 / 5))
        is_done = (gap <= 2 * eps ** (1 / 3)) | (is_short & (last.step < first))
        return _StepSearch(
            last.step / _SHRINK,
            quotient,
            jnp.where(is_better, extrapolated, last.best),
            jnp.where(is_better, gap, last.gap),
            last.is_settled | is_done,
        )

    first = jnp.full_like(size, _SHRINK**2 * eps ** (1 / 3))
    unknown = jnp.full_like(unit, jnp.nan)
    start = _StepSearch(first, unknown, unknown, jnp.full_like(size, jnp.inf), size == 0)
    found = lax.while_loop(lambda state: ~state.is_settled.all(), refine, start)
    return jnp.where(size == 0, 0, jnp.where(found.gap <= _WORST_GAP, size * found.best, jnp.nan))


def second_difference(
    moments_at: Callable[[Array], Array],
    point: Float[Array, "M W"],
    first: Float[Array, "M W"],
    second: Float[Array, "M W"],
) -> Float[Array, "M W"]:
    """Estimate the second derivative of moments_at(point) along two directions, by differences.

    In float32 rounding would swamp it, so it is NaN unless a direction is zero.
    """
    limits = jnp.finfo(point.dtype)
    if limits.bits < 64:
        return jnp.where(first.any(axis=0) & second.any(axis=0), jnp.nan, jnp.zeros_like(point))
    total = jnp.abs(second).sum(axis=0)
    step = float(limits.eps) ** (1 / 6) / jnp.where(total > 0, total, 1)
    both = lax.map(
        lambda side: directional_difference(moments_at, point + side * step * second, first),
        jnp.array([1, -1], point.dtype),
    )
    return (both[0] - both[1]) / (2 * step)
