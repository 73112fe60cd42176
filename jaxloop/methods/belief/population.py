"""The cavity method on an infinite random graph, by a population of M cavity fields at T betas.

Fields are in units of the temperature. Each member also carries a squared disturbance, whose
growth tells whether the replica-symmetric solution is stable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.numerics.arrays import materialize, take
from jaxloop.numerics.hashing import scramble
from jaxloop.numerics.ising import log_2cosh

# (a key, M) -> M couplings and M fields
DrawTerms = Callable[[Array, int], tuple[Float[Array, " M"], Float[Array, " M"]]]


class Degrees(NamedTuple):
    """The distribution of a graph's degrees."""

    mean: Float[Array, ""]
    # The probability that a neighbour has over k further neighbours, for k = 0, 1, ...
    survival: Float[Array, " D"]
    # 1 if a site has one neighbour more than that, as in a regular graph; 0 for Poisson's.
    surplus: Float[Array, ""]


class Population(NamedTuple):
    """The state of the dynamics."""

    fields: Float[Array, "M T"]
    disturbances: Float[Array, "M T"]  # squared, with the mean 1


class _Environment(NamedTuple):
    """The random numbers of one sweep, which all betas share."""

    J: Float[Array, "M 1"]
    h: Float[Array, "M 1"]
    hashes: Int[Array, " M"]  # from which each member's degree and neighbours follow


def _uniform(hashes: Array, salt: Any) -> Float[Array, " M"]:
    """Derive a uniform number in [0, 1) from each hash."""
    return (scramble(hashes + scramble(salt)) >> 8).astype(jnp.float32) * 2.0**-24


def _of_neighbour(values: Float[Array, "M T"], hashes: Array, k: Any) -> Float[Array, "M T"]:
    """Pick the values of each member's k-th random neighbour."""
    return take(
        values, (scramble(hashes ^ scramble(~jnp.uint32(k))) % len(hashes)).astype(jnp.int32)
    )


def _sum_over_neighbours(values: Float[Array, "M T"], hashes: Array, degrees: Degrees) -> Array:
    """Sum `values` over each member's random neighbours, but for the one that its field goes to."""
    chance, values = _uniform(hashes, jnp.uint32(1))[:, None], materialize(values)

    def add(k: Array, total: Array) -> Array:
        return total + jnp.where(chance < degrees.survival[k], _of_neighbour(values, hashes, k), 0)

    if not len(degrees.survival):
        return jnp.zeros_like(values)
    return lax.fori_loop(0, len(degrees.survival), add, jnp.zeros_like(values))


def _message(fields: Array, K: Array) -> Array:
    """Compute the field that a spin in these cavity fields exerts through the coupling K."""
    return (log_2cosh(fields + K) - log_2cosh(fields - K)) / 2


def _site_fields(fields: Array, beta: Array, around: _Environment, degrees: Degrees) -> Array:
    """Compute the whole field on M sites, from all their neighbours."""
    messages = _message(fields, beta * around.J)
    last = degrees.surplus * _of_neighbour(messages, around.hashes, len(degrees.survival))
    return beta * around.h + _sum_over_neighbours(messages, around.hashes, degrees) + last


def _measure(
    fields: Array, beta: Array, around: _Environment, degrees: Degrees
) -> dict[str, Array]:
    """Estimate Bethe's ln Z per spin, and its derivatives by beta and by a field."""

    def log_z(beta: Array) -> tuple[Array, Array]:
        K, other = beta * around.J, jnp.roll(fields, 1, axis=0)
        # Summing over a neighbour gives a constant factor, and its message.
        constant = (log_2cosh(fields + K) + log_2cosh(fields - K)) / 2 - log_2cosh(fields)
        edge = constant + log_2cosh(other + _message(fields, K)) - log_2cosh(other)
        on_sites = _site_fields(fields, beta, around, degrees)
        return (log_2cosh(on_sites) + degrees.mean * (constant - edge / 2)).mean(axis=0), on_sites

    value, slope, on_sites = jax.jvp(log_z, (beta,), (jnp.ones_like(beta),), has_aux=True)
    m = jax.grad(lambda x: log_2cosh(x).sum())(on_sites)
    totals = {"log_z": value, "energy": -slope, "entropy": value - beta * slope}
    return totals | {"magnetization": m.mean(axis=0), "overlap": (m**2).mean(axis=0)}


def _update(
    state: Population, beta: Array, around: _Environment, degrees: Degrees, share: Array
) -> tuple[Population, Float[Array, " T"]]:
    """Replace a random `share` of the members, and give the growth of the squared disturbance."""
    K, ones = beta * around.J, jnp.ones_like(state.fields)
    messages, slopes = jax.jvp(lambda x: _message(x, K), (state.fields,), (ones,))
    sent = slopes**2 * state.disturbances
    sums = _sum_over_neighbours(jnp.hstack([messages, sent]), around.hashes, degrees)
    fields, disturbances = jnp.split(sums, 2, axis=1)
    is_new = _uniform(around.hashes, jnp.uint32(2))[:, None] < share
    fields = jnp.where(is_new, beta * around.h + fields, state.fields)
    disturbances = jnp.where(is_new, disturbances, state.disturbances)
    mean = disturbances.mean(axis=0)  # where it has died out, a new disturbance begins
    disturbances = jnp.where(mean > 0, disturbances / jnp.where(mean > 0, mean, 1), 1)
    return Population(fields, disturbances), (degrees.mean - degrees.surplus) * sent.mean(axis=0)


def run_population(
    draw: DrawTerms,
    size: int,
    lengths: tuple[int, int],
    degrees: Degrees,
    beta: Float[Array, " T"],
    start: Float[Array, " T"],
    share: Float[Array, " T"],
    key: Array,
) -> dict[str, Float[Array, "sweeps T"]]:
    """Run one population from the cavity field `start`, and give what each measured sweep shows.

    `lengths` are the sweeps of the burn-in and the measured ones. Each replaces a `share` of the
    members.
    """

    def sweep(state: Population, key: Array) -> tuple[Population, dict[str, Array]]:
        keys = jax.random.split(key)
        J, h = draw(keys[0], size)
        hashes = scramble(
            scramble(jnp.arange(size, dtype=jnp.uint32)) + jax.random.bits(keys[1], (), jnp.uint32)
        )
        around = _Environment(*map(materialize, (J[:, None], h[:, None], hashes)))
        following, growth = _update(state, beta, around, degrees, share)
        return following, _measure(state.fields, beta, around, degrees) | {"stability": growth}

    keys, fields = jax.random.split(key, sum(lengths)), jnp.tile(start, (size, 1))
    first = Population(fields, jnp.ones_like(fields))
    state = lax.scan(lambda *x: (sweep(*x)[0], None), first, keys[: lengths[0]])[0]
    return lax.scan(sweep, state, keys[lengths[0] :])[1]
