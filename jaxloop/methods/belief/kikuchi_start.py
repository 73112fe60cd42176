"""Where GBP starts on a model that may order.

From zero messages, the cycles of a ferromagnet lock its spins together before the field has
turned them, and the run ends in either well or in none. BP orders it along the field.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxloop.methods.belief.bethe import BETHE, BetheParameters
from jaxloop.methods.belief.incoming import sum_at_spins
from jaxloop.methods.belief.kikuchi import CycleRegions, State, count_corrections
from jaxloop.numerics.arrays import take
from jaxloop.numerics.fixed_point import StoppingRule, damped, iterate

# Weaker fields are scaled up to this, or BP would stop before they have moved its messages.
_LEAST_FIELD = 0.05
_ROUGH_STOP = StoppingRule(tol=1e-3, max_iter=1000)
# The mean sign of the cycles, which is 1 in a ferromagnet and 0 in a glass.
_LITTLE_FRUSTRATION = 0.25


def _may_order(regions: CycleRegions, K: Float[Array, "E+1 W"]) -> Bool[Array, " W"]:
    """Tell for each instance whether its short cycles are mostly unfrustrated, so it may order."""
    excess = jnp.zeros_like(K[0])
    for rings in regions.rings:
        loops = take(jnp.tanh(K), rings.edge).prod(axis=0)
        excess += (loops - _LITTLE_FRUSTRATION * jnp.abs(loops)).sum(axis=0)
    return excess > 0


def _ordering_fields(regions: CycleRegions, parameters: BetheParameters) -> Float[Array, "N W"]:
    """Give fields that are strong enough to make BP choose one of two ordered phases.

    They are B, scaled up if it is weak. If B is zero, the most strongly coupled spin gets a field.
    """
    B, K = parameters
    strength = sum_at_spins(regions.wiring, jnp.abs(jnp.stack([K, K])))
    leader = jnp.arange(len(B))[:, None] == strength.argmax(axis=0)
    largest = jnp.abs(B).max(axis=0)
    return jnp.where(largest > 0, B / largest, leader.astype(B.dtype)) * jnp.maximum(
        largest, _LEAST_FIELD
    )


def guided_start(regions: CycleRegions, parameters: BetheParameters) -> State:
    """Build a start for generalized BP from a rough run of BP, with zero cycle corrections.

    An instance whose cycles are too frustrated to favour one order gets zero messages.
    """
    wiring, K = regions.wiring, parameters.K
    u = iterate(
        damped(functools.partial(BETHE.update, wiring), 0.25),
        BetheParameters(_ordering_fields(regions, parameters), K),
        jnp.zeros((2, *K.shape), K.dtype),
        _ROUGH_STOP,
        _may_order(regions, K),
    ).messages
    return jnp.pad(u.reshape(-1, K.shape[-1]), ((0, count_corrections(regions)), (0, 0)))
