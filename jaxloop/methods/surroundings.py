"""The messages that stand in for all that is not summed exactly."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.curvature import Point
from jaxloop.numerics.ising import message
from jaxloop.numerics.seeds import random_key

Messages = Float[Array, "2 E W"]  # entry [side, e] arrives at the spin ends[side, e]


class Surroundings(NamedTuple):
    messages: Messages
    pull_back: Callable[[Messages], Point]  # from slopes along the messages to B and K


def with_messages(ends: Int[Table, "2 E"], B: Float[Array, "N W"], u: Messages) -> Array:
    return B.at[ends].add(u, mode="promise_in_bounds")


def _pass_messages(ends: Table, sweeps: int, u: Messages, B: Array, K: Array) -> Messages:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def sweep(u: Messages, _: None) -> tuple[Messages, None]:
        cavity = take(with_messages(ends, B, u), ends) - u
        return (u + message(K, cavity[::-1])) / 2, None

    return lax.scan(sweep, u, length=sweeps)[0]


def surround(ends: Int[Table, "2 E"], sweeps: int, point: Point) -> Surroundings:
    """A fixed number of damped sweeps of BP: smooth in B and K, even without a fixed point."""
    nothing = jnp.zeros((2, *point[1].shape), point[1].dtype)
    passing = functools.partial(_pass_messages, ends, sweeps, nothing)
    return Surroundings(*jax.vjp(passing, point[0], point[1]))


def other_phase(ends: Int[Table, "2 E"], sweeps: int, point: Point, u: Messages) -> Messages:
    """Where BP goes from the mirror image of `u`, stirred to break any symmetry."""
    spins = jax.random.uniform(random_key(0), (len(point[0]), 1), jnp.float32, -1, 1)
    start = point[1] * take(spins.astype(u.dtype), ends[::-1]) - u
    return _pass_messages(ends, 3 * sweeps, start, *point)
