"""The one fixed-point loop. Each lane stops on its own, whatever its neighbours do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import over_rows, take
from jaxloop.numerics.batching import tuning

Messages = Float[Array, "*rows W"]
# (parameters, messages) -> (damped messages, residual before damping)
Sweep = Callable[[Any, Messages], tuple[Messages, Float[Array, " W"]]]


class FixedPoint(NamedTuple):
    messages: Messages
    iterations: Int[Array, " W"]
    residual: Float[Array, " W"]


class Schedule(NamedTuple):
    tol: float  # 0 runs all max_iter sweeps
    max_iter: int
    check_every: int = 1


def default_tolerance(dtype: Any) -> float:
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 5e-6


def field_change(new: Messages, old: Messages) -> Float[Array, " W"]:
    """The largest change of a field; relative above 5, where rounding alone exceeds `tol`."""
    return over_rows(jnp.max, jnp.abs(new - old) / jnp.maximum(1, jnp.abs(new) / 5), initial=0)


def damped(
    update: Callable[[Any, Messages], Messages],
    damping: float,
    change: Callable[[Messages, Messages], Array] = field_change,
) -> Sweep:
    def sweep(parameters: Any, old: Messages) -> tuple[Messages, Array]:
        new = update(parameters, old)
        return (new + damping * (old - new) if damping else new), change(new, old)

    return sweep


def iterate(
    sweep: Sweep,
    parameters: Any,
    start: Messages,
    schedule: Schedule,
    wanted: Bool[Array, " W"] | None = None,
) -> FixedPoint:
    """Sweep each wanted lane until it converges, turns NaN, or reaches max_iter.

    All leaves of `parameters` have the lanes last. The result carries no derivative.
    """
    parameters, start = lax.stop_gradient((parameters, start))
    lanes = start.shape[-1]
    burst = max(n for n in range(1, schedule.check_every + 1) if schedule.max_iter % n == 0)
    burst = burst if schedule.tol else schedule.max_iter
    residual = jnp.full(lanes, jnp.inf, start.dtype)
    if wanted is not None:
        residual = jnp.where(wanted, residual, jnp.nan)
    run = FixedPoint(start, jnp.zeros(lanes, jnp.int32), residual)

    def busy(run: FixedPoint) -> Array:
        unsettled = run.residual > schedule.tol if schedule.tol else run.residual >= 0
        return unsettled & (run.iterations < schedule.max_iter)

    def advance(parameters: Any, run: FixedPoint, until: Array | int) -> FixedPoint:
        def sweeps(run: FixedPoint) -> FixedPoint:
            messages = run.messages
            if burst > 1:
                # Sweeps in pairs alternate between two buffers, which saves a copy.
                messages = lax.fori_loop(
                    1, burst, lambda _, x: sweep(parameters, x)[0], messages, unroll=2
                )
            messages, residual = sweep(parameters, messages)
            moving = busy(run)
            new = FixedPoint(messages, run.iterations + burst, residual)
            return jax.tree.map(lambda a, b: jnp.where(moving, a, b), new, run)

        return lax.while_loop(lambda run: busy(run).sum() > until, sweeps, run)

    width = _window_width(start.size // lanes, lanes)
    # Lanes that all run equally long lose nothing in a wider window.
    width *= 1 if schedule.tol else 2
    if width >= lanes:
        return advance(parameters, run, 0)

    # A window of lanes is swept at a time and refilled as they finish, so that a slow
    # instance holds up one lane and not the batch.
    by_lane = jax.tree.map(_lanes_first, parameters)

    def refill(run: FixedPoint) -> FixedPoint:
        chosen = jnp.argsort(~busy(run), stable=True)[:width]
        own, part = jax.tree.map(lambda x: _lanes_last(take(x, chosen)), (by_lane, run))
        window = advance(own, part, jnp.where(busy(run).sum() > width, 5 * width // 8, 0))
        return jax.tree.map(
            lambda x, part: x.at[chosen].set(_lanes_first(part), unique_indices=True), run, window
        )

    run = lax.while_loop(lambda run: busy(run).any(), refill, jax.tree.map(_lanes_first, run))
    return jax.tree.map(_lanes_last, run)


def _window_width(rows: int, lanes: int) -> int:
    limits = tuning()
    width = min(
        limits.window_floats // max(rows, 1), max(lanes // 8, limits.group_floats // max(rows, 1))
    )
    return max(16, width // 16 * 16)


def _lanes_first(x: Array) -> Array:
    return jnp.moveaxis(x, -1, 0)


def _lanes_last(x: Array) -> Array:
    return jnp.moveaxis(x, 0, -1)
