"""Belief propagation on a wiring: the kernel of LBP and IS."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.graphs.wiring import UNROLLED_ROWS, Wiring
from jaxloop.methods.belief.incoming import collect, sum_at_spins
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.fixed_point import FixedPoint, StoppingRule, damped, iterate
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import log_2cosh, log_pair, message
from jaxloop.numerics.linear import Operator

EdgeFields = Float[Array, "2 E+1 W"]

# Within these limits a product of UNROLLED_ROWS ratios stays inside float32's range.
_MILD_COUPLING = 4.4
_MILD_FIELD = 20.0


class BetheParameters(NamedTuple):
    B: Float[Array, "N W"]
    K: Float[Array, "E+1 W"]


def _with_totals(wiring: Wiring, parameters: BetheParameters, u: EdgeFields) -> tuple[Array, Array]:
    return u, materialize(parameters.B + sum_at_spins(wiring, u))


def _cavities(wiring: Wiring, parameters: BetheParameters, u: EdgeFields) -> EdgeFields:
    """H_i - u_{j->i} at the sending spin of each message, where H_i is the total field."""
    return take(_with_totals(wiring, parameters, u)[1], wiring.ends[::-1]) - u[::-1]


def _update(wiring: Wiring, parameters: BetheParameters, u: EdgeFields) -> EdgeFields:
    """u_{i->j} = atanh(tanh K_ij tanh(H_i - u_{j->i}))."""
    return message(parameters.K, _cavities(wiring, parameters, u))


def _linearize(
    wiring: Wiring, parameters: BetheParameters, u: EdgeFields
) -> tuple[Operator, Operator]:
    """Up to reversing the messages, the cavity sum is its own transpose: no scatter is needed."""
    cavity = _cavities(wiring, parameters, u)
    slope = jax.jvp(lambda x: message(parameters.K, x), (cavity,), (jnp.ones_like(u),))[1]

    def others(x: EdgeFields) -> EdgeFields:
        return take(materialize(sum_at_spins(wiring, x)), wiring.ends) - x

    return lambda x: slope * others(x)[::-1], lambda x: others((slope * x)[::-1])


def _functional(wiring: Wiring, parameters: BetheParameters, state: tuple[Array, Array]) -> Array:
    """The Bethe ln Z. With the total fields as free variables, its gradient needs no scatter."""
    u, total = state
    cavity = take(total, wiring.ends) - u
    spins = log_2cosh(parameters.B + sum_at_spins(wiring, u))
    overcounted = wiring.degree[:, None].astype(u.dtype) * log_2cosh(total)
    return (spins - overcounted).sum(0) + log_pair(parameters.K, cavity[0], cavity[1]).sum(0)


BETHE = Equations(_update, _functional, _with_totals, _linearize)


def _multiply(flat: Array, slots: Table) -> Array:
    if len(slots) <= UNROLLED_ROWS:
        return functools.reduce(jnp.multiply, [take(flat, row) for row in slots])
    # At a hub a partial product could overflow although the whole does not.
    neutral = flat.shape[0] - 1
    slots = jnp.pad(slots, ((0, -len(slots) % UNROLLED_ROWS), (0, 0)), constant_values=neutral)
    groups = _multiply(flat, slots.reshape(UNROLLED_ROWS, -1, slots.shape[-1]))
    if len(groups) == 2:  # if this overflows, the spin is saturated whatever its field
        return groups[0] * groups[1]
    return jnp.exp(jnp.log(groups).sum(axis=0))


def _ratio_sweep(
    wiring: Wiring, damping: float, weights: BetheParameters, ratio: EdgeFields
) -> tuple[EdgeFields, Array]:
    """The same update on r = exp(2u), with no exp or log: r' = (R w + r) / (R + w r).

    Here w = exp(2K), and R is the product at the sending spin. Damping mixes the
    probabilities r / (1 + r), which keeps the symmetry u -> -u at the cost of no division.
    """
    # Beyond this, R no longer changes a message in the last digit.
    saturated = math.exp(0.45 * math.log(jnp.finfo(ratio.dtype).max))
    product = jnp.clip(weights.B * collect(wiring, ratio, _multiply), 1 / saturated, saturated)
    sender, back = take(materialize(product), wiring.ends[::-1]), ratio[::-1]
    up, down = sender * weights.K + back, sender + weights.K * back
    change = jnp.abs(up - down * ratio) / (up + down * ratio)  # tanh of the change of u
    residual = jnp.arctanh(materialize(jnp.maximum(change[0], change[1])).max(axis=0))
    if not damping:
        return up / down, residual
    fresh, kept = 1 + ratio, damping / (1 - damping) * (up + down)
    return (fresh * up + kept * ratio) / (fresh * down + kept), residual


def propagate(
    wiring: Wiring,
    parameters: BetheParameters,
    start: EdgeFields,
    damping: float,
    schedule: StoppingRule,
) -> FixedPoint:
    """Iterate each lane in the fast form if its own parameters allow it, else in the stable one."""
    parameters, start = lax.stop_gradient((parameters, start))
    mild = (jnp.abs(parameters.K).max(0) <= _MILD_COUPLING) & (
        jnp.abs(parameters.B).max(0) <= _MILD_FIELD
    )
    weights = BetheParameters(jnp.exp(2 * parameters.B), jnp.exp(2 * parameters.K))
    ratios = jnp.exp(2 * jnp.clip(start, -_MILD_COUPLING, _MILD_COUPLING))
    fast = iterate(
        functools.partial(_ratio_sweep, wiring, damping), weights, ratios, schedule, mild
    )
    fast = fast._replace(messages=0.5 * jnp.log(fast.messages))

    def with_strong_lanes(fast: FixedPoint) -> FixedPoint:
        sweep = damped(functools.partial(_update, wiring), damping)
        stable = iterate(sweep, parameters, start, schedule, ~mild)
        return FixedPoint(*(jnp.where(mild, a, b) for a, b in zip(fast, stable, strict=True)))

    return lax.cond(mild.all(), lambda fast: fast, with_strong_lanes, fast)
