"""Messages of belief propagation (BP), which stand in for what a method does not sum exactly."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import Table, add_rows, take
from jaxloop.numerics.curvature import Point
from jaxloop.numerics.ising import message
from jaxloop.numerics.seeds import random_key

Messages = Float[Array, "2 E W"]  # entry [side, e] arrives at the spin ends[side, e]


class Surroundings(NamedTuple):
    """BP's messages on all edges, and their vector-Jacobian product with respect to B and K."""

    messages: Messages
    pull_back: Callable[[Messages], Point]  # a gradient in the messages -> one in (B, K)


def total_fields(ends: Int[Table, "2 E"], B: Float[Array, "N W"], u: Messages) -> Array:
    """Compute each spin's total field: B plus all the messages `u` that arrive at it."""
    return add_rows(B, ends, u)


def _pass_messages(ends: Table, sweeps: int, u: Messages, B: Array, K: Array) -> Messages:
    """Run `sweeps` parallel sweeps of BP with damping 1/2 from `u`, and give the new messages."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def sweep(u: Messages, _: None) -> tuple[Messages, None]:
        cavity = take(total_fields(ends, B, u), ends) - u
        return (u + message(K, cavity[::-1])) / 2, None

    return lax.scan(sweep, u, length=sweeps)[0]


def run_bp(ends: Int[Table, "2 E"], sweeps: int, point: Point) -> Surroundings:
    """Run `sweeps` damped sweeps of BP from zero, and give the messages with their pull-back.

    `point` is (B, K). The number of sweeps is fixed, so the messages are smooth in B and K, even
    without a fixed point.
    """
    zeros = jnp.zeros((2, *point[1].shape), point[1].dtype)
    passing = functools.partial(_pass_messages, ends, sweeps, zeros)
    return Surroundings(*jax.vjp(passing, point[0], point[1]))


def run_mirrored_bp(ends: Int[Table, "2 E"], sweeps: int, point: Point, u: Messages) -> Messages:
    """Find the messages of a second phase, by running BP from -u, the mirror image of `u`.

    The start is perturbed at random to break any symmetry, and BP runs for 3 times `sweeps`.
    """
    spins = jax.random.uniform(random_key(0), (len(point[0]), 1), jnp.float32, -1, 1)
    start = point[1] * take(spins.astype(u.dtype), ends[::-1]) - u
    return _pass_messages(ends, 3 * sweeps, start, *point)
