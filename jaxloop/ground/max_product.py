"""Max-product belief propagation: BP at zero temperature, exact on trees."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxloop.numerics.arrays import add_rows, take
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.hashing import scramble

_DAMPING = 0.5


def default_sweeps(n_spins: int) -> int:
    """Give max-product's default limit on sweeps: enough for a damped message to cross a chain."""
    return min(1000 + 4 * n_spins, 20_000)


def _max_product(
    ends: Int[Array, "2 E"],
    h: Float[Array, " N"],
    J: Float[Array, " E"],
    tie_breaker: Array,
    limit: Array,
) -> tuple[Int8[Array, "2 N"], Bool[Array, ""]]:
    """Run damped max-product on one sample, with `tie_breaker` added to its fields.

    Returns two states that were read from the beliefs, the lowest of all sweeps and the last, and
    whether the messages converged within `limit` sweeps.
    """
    eps, fields = jnp.finfo(h.dtype).eps, h + tie_breaker

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        messages, best, lowest, _, count = state
        beliefs = add_rows(fields, ends, messages)
        spins = jnp.where(beliefs < 0, -1, 1).astype(jnp.int8)
        energy = -(J * take(spins, ends[0]) * take(spins, ends[1])).sum() - (h * spins).sum()
        cavity = (take(beliefs, ends) - messages)[::-1]
        change = jnp.sign(J) * jnp.clip(cavity, -jnp.abs(J), jnp.abs(J)) - messages
        is_settled = (jnp.abs(change) <= 8 * eps * (1 + jnp.abs(cavity))).all()
        best, lowest = jnp.where(energy <= lowest, spins, best), jnp.minimum(energy, lowest)
        return messages + (1 - _DAMPING) * change, best, lowest, is_settled, count + 1

    zeros, up = jnp.zeros(ends.shape, h.dtype), jnp.ones(len(h), jnp.int8)
    start: tuple[Array, ...] = (zeros, up, jnp.array(np.inf, h.dtype), jnp.array(False), 0 * limit)
    messages, best, _, is_settled, _ = lax.while_loop(
        lambda x: ~x[3] & (x[4] < limit), sweep, start
    )
    return jnp.stack([best, jnp.where(add_rows(fields, ends, messages) < 0, -up, up)]), is_settled


@bounded_jit
def max_product(
    ends: Int[Array, "2 #S E"],
    h: Float[Array, "S N"],
    J: Float[Array, "S E"],
    seed: Array,
    max_sweeps: Array,
) -> tuple[Int8[Array, "S 4 N"], Bool[Array, " S"]]:
    """Run max-product, and give four candidate states of each sample and whether it converged.

    Where ground states tie, each spin could take its value from a different one, unless tiny random
    fields decide. Those can outweigh weak terms, so each sample runs both with and without them.
    `ends` are the two spins of each edge.
    """
    noise = scramble(scramble(np.arange(h.shape[1])) ^ scramble(seed)).astype(h.dtype) / 2.0**31 - 1
    tie_breakers = jnp.stack([0 * noise, jnp.finfo(h.dtype).eps ** 0.55 * noise])
    ends, axis = (ends[:, 0], None) if ends.shape[1] == 1 else (ends, 1)
    both = jax.vmap(_max_product, (None, None, None, 0, None))
    states, settled = jax.vmap(both, (axis, 0, 0, None, None))(ends, h, J, tie_breakers, max_sweeps)
    return states.reshape(len(h), 4, -1), settled.all(axis=1)
