"""Matrix-free linear algebra, lane by lane. Failure is NaN in that lane, never an exception."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import over_rows
from jaxloop.numerics.control import retiring_while
from jaxloop.numerics.fixed_point import SWEEPS_PER_WAIT, Messages, default_tolerance
from jaxloop.numerics.hashing import scrambled

Operator = Callable[[Messages], Messages]

_POWER_STEPS = 200
_DECISIVE = 7.0
_KRYLOV_STEPS = 4000  # each is half a step of BiCGSTAB
_DIVERGED = 1e3
_DRIFT = 4  # times the tolerance
_LARGEST_SHARE = 0.01  # of the target, left in the remainder

# The stages of a lane. BiCGSTAB alternates between steps along its direction and its remainder.
_RELAX, _ALONG_DIRECTION, _ALONG_REMAINDER, _CHECK, _DONE = range(5)


class _Solving(NamedTuple):
    x: Messages
    remainder: Messages
    direction: Messages
    direction_image: Messages
    stage: Int[Array, " W"]
    n_steps: Int[Array, ""]
    n_tries: Int[Array, " W"]


def _dot(a: Messages, b: Messages) -> Float[Array, " W"]:
    return over_rows(jnp.sum, a * b)


def _norm(a: Messages) -> Float[Array, " W"]:
    return jnp.sqrt(_dot(a, a))


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def _allowed_remainder(x: Messages, size: Array, slack: Array | int = 1) -> Float[Array, " W"]:
    """Rounding grows with the solution, but a huge or diverged one must not excuse itself."""
    rounding = slack * default_tolerance(x.dtype) * (size + _norm(x))
    return jnp.minimum(rounding, _LARGEST_SHARE * size)


def _generic_vector(like: Messages, seed: int) -> Messages:
    """Positive pseudo-random entries, the same in every lane."""
    return jnp.broadcast_to(scrambled((*like.shape[:-1], 1), seed, like.dtype), like.shape)


def _relax_in_bursts(
    operator: Operator, target: Messages, step: float, max_steps: int, burst: int
) -> tuple[Messages, Messages]:
    """The solution and its remainder, after steps that cost little besides the operator."""
    size = _norm(target)

    def relax(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, remainder, moving, count = state
        new = lax.fori_loop(
            1, burst, lambda _, x: x + step * (target - operator(x)), x + step * remainder, unroll=2
        )
        x = jnp.where(moving, new, x)
        remainder = jnp.where(moving, target - operator(new), remainder)
        error, count = _norm(remainder), count + burst
        is_open = (error > _allowed_remainder(x, size)) & (error < _DIVERGED * size)
        return x, remainder, moving & is_open & (count < max_steps), count

    start = (jnp.zeros_like(target), target, size > 0, jnp.int32(0))
    x, remainder, _, _ = retiring_while(lambda state: state[2].any(), relax, start, 1)
    helped = _norm(remainder) <= size
    return jnp.where(helped, x, 0), jnp.where(helped, remainder, target)


def solve_linear(
    operator: Operator, target: Messages, step: float, max_steps: int, burst: int = 1
) -> Messages:
    """Solve operator(x) = target, where the operator is 1 minus a fixed point's Jacobian.

    Relaxation converges wherever the damped iteration itself does, and BiCGSTAB takes over at
    unstable or slow fixed points. One loop serves both and the final check, so the operator is
    compiled once. A cheap operator should first relax in bursts, which are faster.
    """
    scale = over_rows(jnp.max, jnp.abs(target), initial=0)
    scale = jnp.where(scale > 0, scale, 1)
    target = target / scale
    size = _norm(target)
    # The usual shadow vector, the first residual, breaks down on sparse right-hand sides.
    generic = _generic_vector(target, 1)

    def advance(last: _Solving) -> _Solving:
        relaxes, starts, ends, checks = (last.stage == stage for stage in range(_DONE))
        moves = last.stage < _CHECK
        shadow = generic * last.n_tries
        shadow = shadow - jnp.floor(shadow) - 0.5
        probe = jnp.where(starts, last.direction, jnp.where(moves, last.remainder, last.x))
        image = operator(probe)
        guide = jnp.where(starts, shadow, image)
        length = jnp.where(relaxes, step, _ratio(_dot(guide, last.remainder), _dot(guide, image)))
        x = jnp.where(moves, last.x + length * probe, last.x)
        remainder = jnp.where(moves, last.remainder - length * image, last.remainder)
        remainder = jnp.where(checks, target - image, remainder)

        error, count = _norm(remainder), last.n_steps + 1
        limit = _allowed_remainder(x, size, jnp.where(checks, _DRIFT, 1))
        is_open = (error > limit) & (count < max_steps + _KRYLOV_STEPS)
        goes_on = relaxes & (count < max_steps) & (error < _DIVERGED * size)
        following = jnp.where(starts, _ALONG_REMAINDER, _ALONG_DIRECTION)
        stage = jnp.where(is_open, jnp.where(goes_on, _RELAX, following), _CHECK)
        # Once BiCGSTAB has lost every digit of the target, it starts anew with another shadow.
        hopeless = jnp.where(relaxes, size, size / jnp.finfo(target.dtype).eps)
        restarts = (stage == _ALONG_DIRECTION) & (error > hopeless)
        x, remainder = jnp.where(restarts, 0, x), jnp.where(restarts, target, remainder)

        kept = -_ratio(_dot(shadow, image), _dot(shadow, last.direction_image))
        turn = jnp.where(
            ends & ~restarts, kept * (last.direction - length * last.direction_image), 0
        )
        direction = jnp.where(starts, last.direction, remainder + turn)
        # A remainder that has drifted from the true one starts BiCGSTAB again.
        stage = jnp.where(moves | (checks & is_open), stage, _DONE).astype(jnp.int32)
        return _Solving(x, remainder, direction, image, stage, count, last.n_tries + restarts)

    x, remainder = jnp.zeros_like(target), target
    stage = jnp.full(size.shape, _RELAX, jnp.int32)
    if burst > 1:  # its remainder is the true one, and needs no check
        x, remainder = _relax_in_bursts(operator, target, step, max_steps, burst)
        is_open = _norm(remainder) > _allowed_remainder(x, size)
        stage = jnp.where(is_open, _ALONG_DIRECTION, _DONE).astype(jnp.int32)
    start = _Solving(x, remainder, remainder, remainder, stage, jnp.int32(0), jnp.ones_like(stage))
    x, remainder, *_ = retiring_while(
        lambda state: (state.stage < _DONE).any(), advance, start, SWEEPS_PER_WAIT
    )
    return jnp.where(_norm(remainder) <= _allowed_remainder(x, size, 100), x * scale, jnp.nan)


def spectral_radius(operator: Operator, like: Messages, decide: bool = False) -> Float[Array, " W"]:
    """The modulus of the leading eigenvalue, as the mean growth rate of a power iteration.

    A mean over many steps also serves when the leading eigenvalues are complex. With `decide`,
    a lane stops as soon as it is clear on which side of 1 that modulus lies.
    """
    # A generic vector has a share of about 1 / sqrt(size) in each mode.
    margin = _DECISIVE + math.log(max(1, like.size // like.shape[-1])) / 2 if decide else math.inf

    def undecided(total: Array, count: Array) -> Array:
        return (-margin < total) & (total < 2 * margin) & (count < 2 * _POWER_STEPS)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, total, early, count = state
        x = operator(x)
        growth = _norm(x)
        total = jnp.where(undecided(total, count), total + jnp.log(growth), total)
        early = jnp.where((count < _POWER_STEPS) & undecided(total, count), total, early)
        return x / jnp.where(growth > 0, growth, 1), total, early, count + 1

    start, zero = _generic_vector(like, 0), jnp.zeros(like.shape[-1], like.dtype)
    _, total, early, _ = retiring_while(
        lambda state: undecided(state[1], state[3]).any(),
        step,
        (start / _norm(start), zero, zero, jnp.int32(0)),
        SWEEPS_PER_WAIT,
    )
    return jnp.exp((total - early) / _POWER_STEPS)
