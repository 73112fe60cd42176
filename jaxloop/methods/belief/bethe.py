"""Belief propagation (BP) on the edges of a graph: the kernel of LBP and of independent sites."""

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
    """The fields and couplings that BP runs on. K ends with a neutral edge for the padding."""

    B: Float[Array, "N W"]
    K: Float[Array, "E+1 W"]


def _with_totals(wiring: Wiring, parameters: BetheParameters, u: EdgeFields) -> tuple[Array, Array]:
    """Give the messages `u` together with each spin's total field, B plus its incoming messages."""
    return u, materialize(parameters.B + sum_at_spins(wiring, u))


def _cavities(wiring: Wiring, parameters: BetheParameters, u: EdgeFields) -> EdgeFields:
    """Compute the cavity field H_i - u_{j->i} at each message's sender i, of total field H_i."""
    return take(_with_totals(wiring, parameters, u)[1], wiring.ends[::-1]) - u[::-1]


def _update(wiring: Wiring, parameters: BetheParameters, u: EdgeFields) -> EdgeFields:
    """Compute BP's new messages, u_{i->j} = atanh(tanh K_ij tanh(H_i - u_{j->i})), all at once."""
    return message(parameters.K, _cavities(wiring, parameters, u))


def _linearize(
    wiring: Wiring, parameters: BetheParameters, u: EdgeFields
) -> tuple[Operator, Operator]:
    """Give the Jacobian of BP's update at the messages `u`, and its transpose, as two functions.

    Up to reversing the messages, the cavity sum is its own transpose, so no scatter is needed.
    """
    cavity = _cavities(wiring, parameters, u)
    slope = jax.jvp(lambda x: message(parameters.K, x), (cavity,), (jnp.ones_like(u),))[1]

    def others(x: EdgeFields) -> EdgeFields:
        """Sum at each end of each edge the values that arrive there by the other edges."""
        return take(materialize(sum_at_spins(wiring, x)), wiring.ends) - x

    return lambda x: slope * others(x)[::-1], lambda x: others((slope * x)[::-1])


def _functional(wiring: Wiring, parameters: BetheParameters, state: tuple[Array, Array]) -> Array:
    """Compute the Bethe ln Z from `state`, the messages and the total fields.

    With the total fields as free variables, its gradient needs no scatter.
    """
    u, total = state
    cavity = take(total, wiring.ends) - u
    spins = log_2cosh(parameters.B + sum_at_spins(wiring, u))
    overcounted = wiring.degree[:, None].astype(u.dtype) * log_2cosh(total)
    return (spins - overcounted).sum(0) + log_pair(parameters.K, cavity[0], cavity[1]).sum(0)


BETHE = Equations(_update, _functional, _with_totals, _linearize)


def _multiply(flat: Array, slots: Table) -> Array:
    """Multiply the messages that arrive at each spin: the rows of `flat` in a column of `slots`."""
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
    """Run one damped BP sweep on the ratios r = exp(2u), and give them with the residual.

    It needs no exp or log: r' = (R w + r) / (R + w r). Here `weights` are exp(2B) and w = exp(2K),
    and R is the product at the sending spin. Damping mixes the probabilities r / (1 + r), which
    keeps the symmetry u -> -u without a further division.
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
    stopping_rule: StoppingRule,
) -> FixedPoint:
    """Iterate BP from the messages `start` to a fixed point, for each instance.

    An instance with mild fields and couplings uses the fast update on ratios, and any other the
    stable one on fields.
    """
    parameters, start = lax.stop_gradient((parameters, start))
    mild = (jnp.abs(parameters.K).max(0) <= _MILD_COUPLING) & (
        jnp.abs(parameters.B).max(0) <= _MILD_FIELD
    )
    weights = BetheParameters(jnp.exp(2 * parameters.B), jnp.exp(2 * parameters.K))
    ratios = jnp.exp(2 * jnp.clip(start, -_MILD_COUPLING, _MILD_COUPLING))
    fast = iterate(
        functools.partial(_ratio_sweep, wiring, damping), weights, ratios, stopping_rule, mild
    )
    fast = fast._replace(messages=0.5 * jnp.log(fast.messages))

    def with_strong_lanes(fast: FixedPoint) -> FixedPoint:
        """Iterate the lanes that are not mild in the stable form, and merge them with `fast`."""
        sweep = damped(functools.partial(_update, wiring), damping)
        stable = iterate(sweep, parameters, start, stopping_rule, ~mild)
        return FixedPoint(*(jnp.where(mild, a, b) for a, b in zip(fast, stable, strict=True)))

    return lax.cond(mild.all(), lambda fast: fast, with_strong_lanes, fast)
