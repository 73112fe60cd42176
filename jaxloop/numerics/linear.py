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
from jaxloop.numerics.hashing import hashed_uniforms

Operator = Callable[[Messages], Messages]

_POWER_STEPS = 200
_LOG_MARGIN = 7.0  # the log growth or decay that shows on which side of 1 an eigenvalue lies
_KRYLOV_STEPS = 4000  # each is half a step of BiCGSTAB
_DIVERGED = 1e3  # relaxation gives up once the residual has grown by this factor
_CHECK_SLACK = 4  # the final check allows this many times the tolerance, for accumulated rounding
_MAX_RELATIVE_RESIDUAL = 0.01  # the largest accepted residual, relative to the right-hand side

# The stages of a lane. BiCGSTAB alternates between steps along its direction and its residual.
_RELAX, _ALONG_DIRECTION, _ALONG_RESIDUAL, _CHECK, _DONE = range(5)


class _SolverState(NamedTuple):
    """The loop state of the linear solver, in which each lane is at its own stage."""

    x: Messages
    residual: Messages
    direction: Messages
    direction_image: Messages
    stage: Int[Array, " W"]
    n_steps: Int[Array, ""]
    n_tries: Int[Array, " W"]


def _dot(a: Messages, b: Messages) -> Float[Array, " W"]:
    """Compute the dot product of a and b in each lane."""
    return over_rows(jnp.sum, a * b)


def _norm(a: Messages) -> Float[Array, " W"]:
    """Compute the Euclidean norm of each lane."""
    return jnp.sqrt(_dot(a, a))


def _divide_or_zero(a: Array, b: Array) -> Array:
    """Give a / b, or 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def _allowed_residual(x: Messages, size: Array, slack: Array | int = 1) -> Float[Array, " W"]:
    """Give the largest residual norm at which x counts as the solution of a linear system.

    `size` is the norm of the right-hand side, and `slack` multiplies the tolerance. The limit grows
    with x, as rounding does, but is capped so that a huge or diverged x does not pass.
    """
    rounding = slack * default_tolerance(x.dtype) * (size + _norm(x))
    return jnp.minimum(rounding, _MAX_RELATIVE_RESIDUAL * size)


def _pseudo_random_vector(like: Messages, seed: int) -> Messages:
    """Make an array shaped as `like`, of pseudo-random numbers in (0, 1) that all lanes share."""
    return jnp.broadcast_to(hashed_uniforms((*like.shape[:-1], 1), seed, like.dtype), like.shape)


def _relax_in_bursts(
    operator: Operator, target: Messages, step: float, max_steps: int, burst: int
) -> tuple[Messages, Messages]:
    """Iterate x += step * residual to solve operator(x) = target, and give (x, its residual).

    Convergence is tested only every `burst` steps, so a step costs little besides the operator. A
    lane whose residual has grown gets x = 0.
    """
    size = _norm(target)

    def relax(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, residual, moving, count = state
        new = lax.fori_loop(
            1, burst, lambda _, x: x + step * (target - operator(x)), x + step * residual, unroll=2
        )
        x = jnp.where(moving, new, x)
        residual = jnp.where(moving, target - operator(new), residual)
        error, count = _norm(residual), count + burst
        is_open = (error > _allowed_residual(x, size)) & (error < _DIVERGED * size)
        return x, residual, moving & is_open & (count < max_steps), count

    start = (jnp.zeros_like(target), target, size > 0, jnp.int32(0))
    x, residual, _, _ = retiring_while(lambda state: state[2].any(), relax, start, 1)
    helped = _norm(residual) <= size
    return jnp.where(helped, x, 0), jnp.where(helped, residual, target)


def solve_linear(
    operator: Operator, target: Messages, step: float, max_steps: int, burst: int = 1
) -> Messages:
    """Solve operator(x) = target for x in each lane, with NaN in the lanes where that fails.

    The operator is 1 minus a fixed point's Jacobian. Up to `max_steps` of relaxation, x += step *
    residual, converge wherever the damped iteration itself does, and BiCGSTAB takes over at
    unstable or slow fixed points. One loop serves both and the final check, so the operator is
    compiled once. For a cheap operator, a `burst` above 1 is faster: it first relaxes in a loop of
    its own, with that many steps between tests.
    """
    scale = over_rows(jnp.max, jnp.abs(target), initial=0)
    scale = jnp.where(scale > 0, scale, 1)
    target = target / scale
    size = _norm(target)
    # BiCGSTAB's usual shadow vector, the first residual, breaks down on sparse right-hand sides.
    generic = _pseudo_random_vector(target, 1)

    def advance(last: _SolverState) -> _SolverState:
        """Apply the operator once, and take the step that each lane's stage calls for."""
        relaxes, starts, ends, checks = (last.stage == stage for stage in range(_DONE))
        moves = last.stage < _CHECK
        shadow = generic * last.n_tries
        shadow = shadow - jnp.floor(shadow) - 0.5
        probe = jnp.where(starts, last.direction, jnp.where(moves, last.residual, last.x))
        image = operator(probe)
        guide = jnp.where(starts, shadow, image)
        length = jnp.where(
            relaxes, step, _divide_or_zero(_dot(guide, last.residual), _dot(guide, image))
        )
        x = jnp.where(moves, last.x + length * probe, last.x)
        residual = jnp.where(moves, last.residual - length * image, last.residual)
        residual = jnp.where(checks, target - image, residual)

        error, count = _norm(residual), last.n_steps + 1
        limit = _allowed_residual(x, size, jnp.where(checks, _CHECK_SLACK, 1))
        is_open = (error > limit) & (count < max_steps + _KRYLOV_STEPS)
        goes_on = relaxes & (count < max_steps) & (error < _DIVERGED * size)
        following = jnp.where(starts, _ALONG_RESIDUAL, _ALONG_DIRECTION)
        stage = jnp.where(is_open, jnp.where(goes_on, _RELAX, following), _CHECK)
        # Once BiCGSTAB has lost every digit of the target, it starts anew with another shadow.
        hopeless = jnp.where(relaxes, size, size / jnp.finfo(target.dtype).eps)
        restarts = (stage == _ALONG_DIRECTION) & (error > hopeless)
        x, residual = jnp.where(restarts, 0, x), jnp.where(restarts, target, residual)

        kept = -_divide_or_zero(_dot(shadow, image), _dot(shadow, last.direction_image))
        turn = jnp.where(
            ends & ~restarts, kept * (last.direction - length * last.direction_image), 0
        )
        direction = jnp.where(starts, last.direction, residual + turn)
        # A residual that has drifted from the true one starts BiCGSTAB again.
        stage = jnp.where(moves | (checks & is_open), stage, _DONE).astype(jnp.int32)
        return _SolverState(x, residual, direction, image, stage, count, last.n_tries + restarts)

    x, residual = jnp.zeros_like(target), target
    stage = jnp.full(size.shape, _RELAX, jnp.int32)
    if burst > 1:  # its residual is the true one, and needs no check
        x, residual = _relax_in_bursts(operator, target, step, max_steps, burst)
        is_open = _norm(residual) > _allowed_residual(x, size)
        stage = jnp.where(is_open, _ALONG_DIRECTION, _DONE).astype(jnp.int32)
    start = _SolverState(x, residual, residual, residual, stage, jnp.int32(0), jnp.ones_like(stage))
    x, residual, *_ = retiring_while(
        lambda state: (state.stage < _DONE).any(), advance, start, SWEEPS_PER_WAIT
    )
    return jnp.where(_norm(residual) <= _allowed_residual(x, size, 100), x * scale, jnp.nan)


def spectral_radius(operator: Operator, like: Messages, decide: bool = False) -> Float[Array, " W"]:
    """Estimate each lane's largest |eigenvalue| of a linear operator, by power iteration.

    `like` gives the shape of its vectors. The estimate is a mean growth rate over many steps, which
    also serves when the leading eigenvalues are complex. With `decide`, a lane stops as soon as it
    is clear on which side of 1 it lies, and the result tells only that side.
    """
    # A generic vector has a share of about 1 / sqrt(size) in each mode.
    margin = _LOG_MARGIN + math.log(max(1, like.size // like.shape[-1])) / 2 if decide else math.inf

    def undecided(total: Array, count: Array) -> Array:
        return (-margin < total) & (total < 2 * margin) & (count < 2 * _POWER_STEPS)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, total, early, count = state
        x = operator(x)
        growth = _norm(x)
        total = jnp.where(undecided(total, count), total + jnp.log(growth), total)
        early = jnp.where((count < _POWER_STEPS) & undecided(total, count), total, early)
        return x / jnp.where(growth > 0, growth, 1), total, early, count + 1

    start, zero = _pseudo_random_vector(like, 0), jnp.zeros(like.shape[-1], like.dtype)
    _, total, early, _ = retiring_while(
        lambda state: undecided(state[1], state[3]).any(),
        step,
        (start / _norm(start), zero, zero, jnp.int32(0)),
        SWEEPS_PER_WAIT,
    )
    return jnp.exp((total - early) / _POWER_STEPS)
