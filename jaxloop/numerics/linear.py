"""Matrix-free linear algebra, lane by lane. Failure is NaN in that lane, never an exception."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import over_rows, random_key
from jaxloop.numerics.fixed_point import Messages, default_tolerance

Operator = Callable[[Messages], Messages]

_POWER_STEPS = 200
_DECISIVE = 7.0
_KRYLOV_STEPS = 2000


def _dot(a: Messages, b: Messages) -> Float[Array, " W"]:
    return over_rows(jnp.sum, a * b)


def _norm(a: Messages) -> Float[Array, " W"]:
    return jnp.sqrt(_dot(a, a))


def _generic_vector(like: Messages, seed: int) -> Messages:
    """Positive pseudo-random entries, the same in every lane."""
    entries = jax.random.uniform(random_key(seed), (*like.shape[:-1], 1), like.dtype)
    return jnp.broadcast_to(entries, like.shape)


def solve_linear(
    operator: Operator, target: Messages, step: float, max_steps: int, burst: int = 1
) -> Messages:
    """Solve operator(x) = target, where the operator is 1 minus a fixed point's Jacobian.

    Relaxation converges wherever the damped iteration itself does, and is tested every `burst`
    steps. BiCGSTAB takes over at unstable or slow fixed points.
    """
    scale = over_rows(jnp.max, jnp.abs(target), initial=0)
    scale = jnp.where(scale > 0, scale, 1)
    target = target / scale
    size = _norm(target)
    tol = default_tolerance(target.dtype)

    def limit(x: Messages) -> Array:
        return tol * (size + _norm(x))

    def relax(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, remainder, moving, count = state
        new = x + step * remainder
        if burst > 1:
            new = lax.fori_loop(
                1, burst, lambda _, x: x + step * (target - operator(x)), new, unroll=2
            )
        x, remainder = (
            jnp.where(moving, new, x),
            jnp.where(moving, target - operator(new), remainder),
        )
        error = _norm(remainder)
        return x, remainder, (error > limit(x)) & (error < 1e3 * size), count + burst

    start = (jnp.zeros_like(target), target, size > 0, jnp.int32(0))
    x, remainder, _, _ = lax.while_loop(lambda s: s[2].any() & (s[3] < max_steps), relax, start)
    helped = _norm(remainder) <= size
    x = _bicgstab(operator, jnp.where(helped, x, 0), jnp.where(helped, remainder, target), limit)
    solved = _norm(target - operator(x)) <= 100 * limit(x)
    return jnp.where(solved, x * scale, jnp.nan)


def _bicgstab(operator: Operator, x: Messages, remainder: Messages, limit: Operator) -> Messages:
    # The usual shadow vector, the first residual, breaks down on sparse right-hand sides.
    shadow = _generic_vector(x, 1) - 0.5

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))

    def unsolved(x: Array, remainder: Array) -> Array:
        return _norm(remainder) > 2 * limit(x)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, remainder, direction, count = state
        overlap, image = _dot(shadow, remainder), operator(direction)
        alpha = ratio(overlap, _dot(shadow, image))
        half = remainder - alpha * image
        half_image = operator(half)
        omega = ratio(_dot(half_image, half), _dot(half_image, half_image))
        left = half - omega * half_image
        beta = ratio(_dot(shadow, left), overlap) * ratio(alpha, omega)
        moving = unsolved(x, remainder)
        return (
            jnp.where(moving, x + alpha * direction + omega * half, x),
            jnp.where(moving, left, remainder),
            jnp.where(moving, left + beta * (direction - omega * image), 0),
            count + 1,
        )

    return lax.while_loop(
        lambda state: unsolved(*state[:2]).any() & (state[3] < _KRYLOV_STEPS),
        step,
        (x, remainder, remainder, jnp.int32(0)),
    )[0]


def spectral_radius(operator: Operator, like: Messages, decide: bool = False) -> Float[Array, " W"]:
    """The modulus of the leading eigenvalue, as the mean growth rate of a power iteration.

    A mean over many steps also serves when the leading eigenvalues are complex. With `decide`,
    a lane stops as soon as it is clear on which side of 1 that modulus lies.
    """
    # A generic vector has a share of about 1 / sqrt(size) in each mode.
    margin = _DECISIVE + math.log(max(1, like.size // like.shape[-1])) / 2 if decide else math.inf

    def undecided(total: Array) -> Array:
        return (-margin < total) & (total < 2 * margin)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, total, early, count = state
        x = operator(x)
        growth = _norm(x)
        total = jnp.where(undecided(total), total + jnp.log(growth), total)
        early = jnp.where((count < _POWER_STEPS) & undecided(total), total, early)
        return x / jnp.where(growth > 0, growth, 1), total, early, count + 1

    start, zero = _generic_vector(like, 0), jnp.zeros(like.shape[-1], like.dtype)
    _, total, early, _ = lax.while_loop(
        lambda state: undecided(state[1]).any() & (state[3] < 2 * _POWER_STEPS),
        step,
        (start / _norm(start), zero, zero, jnp.int32(0)),
    )
    return jnp.exp((total - early) / _POWER_STEPS)
