"""Combine the messages that arrive at each spin, by gathers alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.graphs.incidence import sum_slots
from jaxloop.graphs.wiring import Wiring
from jaxloop.numerics.arrays import Table, materialize, take


def with_neutral_edge(couplings: Float[Array, "E W"]) -> Float[Array, "E+1 W"]:
    """Append an edge of zero coupling, at which the padding of the index tables points."""
    return jnp.pad(couplings, ((0, 1), (0, 0)))


def collect(
    wiring: Wiring, messages: Float[Array, "2 E+1 W"], combine: Callable[[Array, Table], Array]
) -> Float[Array, "N W"]:
    """Combine the messages that arrive at each spin, and give the results in the spins' order.

    combine(flat messages, slots) reduces them for one degree class, whose indices are `slots`.
    """
    flat = messages.reshape(-1, messages.shape[-1])
    if wiring.position is None:
        return combine(flat, wiring.slots[0])
    joined = jnp.concatenate([materialize(combine(flat, slots)) for slots in wiring.slots])
    return take(materialize(joined), wiring.position)


def sum_at_spins(wiring: Wiring, messages: Float[Array, "2 E+1 W"]) -> Float[Array, "N W"]:
    """Sum the messages that arrive at each spin."""
    return collect(wiring, messages, sum_slots)
