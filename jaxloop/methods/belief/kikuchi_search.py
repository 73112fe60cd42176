"""The search for a Kikuchi fixed point, which starts again when the couplings run away.

The cycles on an edge strengthen each other, and in the cold they may do so without end. A
ferromagnet at zero field then has only its ordered fixed points. Where over two cycles share an
edge, as in 3D glasses, there may be none at all: the free energy falls towards a spurious state
of locked spins, so no damping or double loop helps. The cycles must then count for less.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.methods.belief.bethe import BetheParameters
from jaxloop.methods.belief.kikuchi import (
    KIKUCHI,
    CycleRegions,
    KikuchiParameters,
    State,
    largest_coupling,
)
from jaxloop.methods.belief.kikuchi_start import guided_start
from jaxloop.numerics.arrays import take
from jaxloop.numerics.fixed_point import (
    FixedPoint,
    StoppingRule,
    damped,
    default_tolerance,
    field_change,
    iterate,
)

# The cycles' discount in each attempt. The first starts as the caller says, the others from BP.
_DISCOUNTS = np.array([0, 0, 0.25, 0.5, 1])
# Rounding may loosen the tolerance by at most this factor.
_MOST_SLACK = 20


def _change(new: State, old: State) -> Float[Array, " W"]:
    """Compute each instance's largest change of a message, scaled down where rounding dominates.

    Small messages are differences of large ones, and cannot settle below their rounding.
    """
    rounding = 4 * jnp.finfo(new.dtype).eps * jnp.abs(new).max(axis=0)
    return field_change(new, old) / jnp.clip(
        rounding / default_tolerance(new.dtype), 1, _MOST_SLACK
    )


def _discount(attempt: Float[Array, " W"]) -> Float[Array, " W"]:
    """Look up the cycles' discount for each instance's attempt, which is numbered from 0."""
    index = jnp.minimum(attempt.astype(jnp.int32), len(_DISCOUNTS) - 1)
    return take(_DISCOUNTS.astype(attempt.dtype), index)


def search_fixed_point(
    regions: CycleRegions,
    parameters: BetheParameters,
    start: State,
    damping: float,
    rule: StoppingRule,
) -> tuple[FixedPoint, Float[Array, " W"]]:
    """Iterate generalized BP to a fixed point, and restart each instance whose couplings diverge.

    Later attempts discount the overlapping cycles more. Returns the fixed point, and the discount
    at which it was found. All attempts share `max_iter`.
    """
    regions, (B, K), start = lax.stop_gradient((regions, parameters, start))
    guided = guided_start(regions, BetheParameters(B, K))
    # Only a field may break the symmetry of the first attempt.
    start = jnp.where((start == 0).all(axis=0) & (B != 0).any(axis=0), guided, start)
    attempts = jnp.where(regions.overlap.max() > 2, len(_DISCOUNTS), 2).astype(B.dtype)
    # At a fixed point, the couplings grow at most with the distance from a lattice's border.
    limit = 20 + (4 + math.sqrt(len(B))) * jnp.abs(K).max(axis=0)
    burst = rule.sweeps_per_test
    sweep = damped(lambda own, state: KIKUCHI.update(regions, own, state), damping, _change)

    def sweeps(lanes: tuple[Array, ...], rows: Array) -> tuple[Array, Array]:
        """Run a burst of sweeps, and restart the lanes that diverged. Give the rows and residuals.

        `rows` holds the state, and in its last row the number of each lane's attempt.
        """
        (B, K, guided, limit), state, attempt = lanes, rows[:-1], rows[-1]
        own = KikuchiParameters(B, K, _discount(attempt))
        state = lax.fori_loop(1, burst, lambda _, x: sweep(own, x)[0], state)
        state, residual = sweep(own, state)
        diverged = ~(largest_coupling(regions, state) <= limit) | jnp.isnan(residual)
        attempt += diverged.astype(attempt.dtype)
        residual = jnp.where(diverged, jnp.inf, residual)
        if rule.tol:  # NaN stops a lane
            residual = jnp.where(attempt < attempts, residual, jnp.nan)
        return jnp.concatenate([jnp.where(diverged, guided, state), attempt[None]]), residual

    first = (start == guided).all(axis=0, keepdims=True).astype(start.dtype)
    rows, bursts, residual = iterate(
        sweeps,
        (B, K, guided, limit),
        jnp.concatenate([start, first]),
        # A negative tolerance is never met, and unlike 0 it compiles one copy of `sweeps`.
        StoppingRule(rule.tol or -1, rule.max_iter // burst),
    )
    # A lane that has failed in every attempt keeps its finite start.
    failed = rows[-1] >= attempts
    state, residual = jnp.where(failed, guided, rows[:-1]), jnp.where(failed, jnp.inf, residual)
    return FixedPoint(state, burst * bursts, residual), _discount(jnp.where(failed, 0, rows[-1]))
