"""Derivatives by central differences, with a step that each lane finds for itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_SHRINK = 4


class _Quotient(NamedTuple):
    step: Float[Array, " W"]  # the next to try
    plain: Float[Array, "M W"]
    extrapolated: Float[Array, "M W"]
    is_settled: Bool[Array, " W"]
    n_tried: Int[Array, ""]


def directional_difference(
    moments_at: Callable[[Array], Array], point: Float[Array, "M W"], direction: Float[Array, "M W"]
) -> Float[Array, "M W"]:
    """The derivative of moments in [-1, 1] along a direction of the reduced parameters.

    Where N spins turn together, the moments are linear only for steps far below 1 / N, and
    elsewhere such a step would drown in rounding. So it shrinks until two quotients agree.
    """
    eps = float(jnp.finfo(point.dtype).eps)
    largest, total = jnp.abs(direction).max(axis=0), jnp.abs(direction).sum(axis=0)

    def refine(last: _Quotient) -> _Quotient:
        sides = jnp.array([1, -1], point.dtype)
        both = lax.map(lambda side: moments_at(point + side * last.step * direction), sides)
        plain = (both[0] - both[1]) / (2 * last.step)
        gap = jnp.abs(plain - last.plain).max(axis=0)
        tolerated = 2 * eps ** (1 / 3) * jnp.abs(plain).max(axis=0) + 16 * eps / last.step
        # No log weight then changes by more than this, so the moments are linear for sure.
        is_short = last.step * total <= eps ** (1 / 5)
        is_settled = (last.n_tried > 0) & (~(gap > tolerated) | is_short)
        extrapolated = plain + (plain - last.plain) / (_SHRINK**2 - 1)
        return _Quotient(
            last.step / _SHRINK,
            plain,
            jnp.where(last.is_settled, last.extrapolated, extrapolated),
            last.is_settled | is_settled,
            last.n_tried + 1,
        )

    step = _SHRINK * eps ** (1 / 3) / jnp.where(largest > 0, largest, 1)
    zero = jnp.zeros_like(direction)
    start = _Quotient(step, zero, zero, jnp.zeros(step.shape, bool), jnp.int32(0))
    return lax.while_loop(lambda state: ~state.is_settled.all(), refine, start).extrapolated


def second_difference(
    moments_at: Callable[[Array], Array],
    point: Float[Array, "M W"],
    first: Float[Array, "M W"],
    second: Float[Array, "M W"],
) -> Float[Array, "M W"]:
    """The derivative along two directions. It is NaN in float32, where rounding would swamp it."""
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
