"""The fixed-point loop that all methods share. Each lane stops independently of the others."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import over_rows, take
from jaxloop.numerics.batching import ceil_div, even_split
from jaxloop.numerics.control import finish_in_smaller_arrays, narrower_widths, retiring_while
from jaxloop.numerics.devices import tuning

Messages = Float[Array, "*rows W"]
# (parameters, messages) -> (damped messages, residual before damping)
SweepFunction = Callable[[Any, Messages], tuple[Messages, Float[Array, " W"]]]

SWEEPS_PER_WAIT = 4  # on an accelerator, between two tests of a loop's condition
_FEWEST_LANES = 16  # the narrowest array into which an accelerator gathers the last busy lanes
_LANE_STEP = 8  # without a tolerance, a window's width is a multiple of this
_NARROWEST_WINDOW = 32  # a CPU sweeps 16 lanes at half the speed


class FixedPoint(NamedTuple):
    """The state of a fixed-point iteration: each lane's messages, sweeps done and last residual."""

    messages: Messages
    iterations: Int[Array, " W"]
    residual: Float[Array, " W"]


class StoppingRule(NamedTuple):
    """The rule that stops a fixed-point iteration at a residual of `tol`, or after `max_iter`."""

    tol: float  # 0 runs all max_iter sweeps
    max_iter: int
    check_every: int = 1  # the most sweeps between two tests of the residual

    @property
    def sweeps_per_test(self) -> int:
        """The most sweeps between two tests that also divide `max_iter`."""
        return max(n for n in range(1, self.check_every + 1) if self.max_iter % n == 0)


def default_tolerance(dtype: Any) -> float:
    """Give the default convergence tolerance for this float type."""
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 5e-6


def field_change(new: Messages, old: Messages) -> Float[Array, " W"]:
    """Give each lane's largest change from `old` to `new`, as the residual of a sweep.

    For fields above 5 the change is relative, since rounding alone would exceed the tolerance.
    """
    return over_rows(jnp.max, jnp.abs(new - old) / jnp.maximum(1, jnp.abs(new) / 5), initial=0)


def damped(
    update: Callable[[Any, Messages], Messages],
    damping: float,
    change: Callable[[Messages, Messages], Array] = field_change,
) -> SweepFunction:
    """Turn an update into a sweep function, which gives (damped messages, residual before damping).

    `damping` is the share of the old messages that is kept, and change(new, old) is the residual.
    """

    def sweep(parameters: Any, old: Messages) -> tuple[Messages, Array]:
        new = update(parameters, old)
        return (new + damping * (old - new) if damping else new), change(new, old)

    return sweep


def iterate(
    sweep: SweepFunction,
    parameters: Any,
    start: Messages,
    rule: StoppingRule,
    wanted: Bool[Array, " W"] | None = None,
) -> FixedPoint:
    """Iterate `sweep` from `start` until each lane converges, turns NaN, or reaches max_iter.

    Lanes that are not `wanted` keep their start, with a residual of NaN. All leaves of `parameters`
    have the lanes last. The result carries no derivative.
    """
    parameters, start = lax.stop_gradient((parameters, start))
    lanes = start.shape[-1]
    burst = rule.sweeps_per_test if rule.tol else rule.max_iter
    residual = jnp.full(lanes, jnp.inf, start.dtype)
    if wanted is not None:
        residual = jnp.where(wanted, residual, jnp.nan)
    run = FixedPoint(start, jnp.zeros(lanes, jnp.int32), residual)

    def busy(run: FixedPoint) -> Array:
        """Tell which lanes need more sweeps."""
        unsettled = run.residual > rule.tol if rule.tol else run.residual >= 0
        return unsettled & (run.iterations < rule.max_iter)

    def advance(parameters: Any, run: FixedPoint, until: Array | int) -> FixedPoint:
        """Sweep until at most `until` lanes are busy."""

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

        trips = ceil_div(SWEEPS_PER_WAIT, burst) if rule.tol else 1
        return retiring_while(lambda run: busy(run).sum() > until, sweeps, run, trips)

    width = _window_width(start.size // lanes, lanes)
    if not rule.tol:  # lanes that all run equally long lose nothing in wider, equal windows
        width = _LANE_STEP * even_split(ceil_div(lanes, _LANE_STEP), 5 * width // 2 // _LANE_STEP)
    tail = narrower_widths(min(width, lanes), _FEWEST_LANES) if rule.tol else []
    left = max(tail, default=0)

    # A window of lanes is swept at a time and refilled as they finish, so that a slow
    # instance holds up one lane and not the batch.
    def refill(by_lane: Any, run: FixedPoint) -> FixedPoint:
        """Gather a window of busy lanes, sweep it until enough have finished, and write it back."""
        chosen = jnp.argsort(~busy(run), stable=True)[:width]
        own, part = jax.tree.map(lambda x: _lanes_last(take(x, chosen)), (by_lane, run))
        window = advance(own, part, jnp.where(busy(run).sum() > width, 5 * width // 8, left))
        return jax.tree.map(
            lambda x, part: x.at[chosen].set(_lanes_first(part), unique_indices=True), run, window
        )

    if width >= lanes:
        run = advance(parameters, run, left)
    else:
        by_lane, run = jax.tree.map(_lanes_first, (parameters, run))
        run = lax.while_loop(lambda run: busy(run).sum() > left, partial(refill, by_lane), run)
        run = jax.tree.map(_lanes_last, run)
    return finish_in_smaller_arrays(
        lambda _, run: busy(run), advance, parameters, run, tail, axis=-1
    )


def _window_width(rows: int, lanes: int) -> int:
    """Choose how many of `lanes` to sweep at a time, if each holds `rows` floats of messages."""
    limits = tuning()
    width = min(
        limits.window_floats // max(rows, 1), max(lanes // 8, limits.group_floats // max(rows, 1))
    )
    return max(_NARROWEST_WINDOW, width // 16 * 16)


def _lanes_first(x: Array) -> Array:
    """Move the last axis, the lanes, to the front."""
    return jnp.moveaxis(x, -1, 0)


def _lanes_last(x: Array) -> Array:
    """Move the first axis, the lanes, to the end."""
    return jnp.moveaxis(x, 0, -1)
