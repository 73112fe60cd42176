"""A sweep that updates, at each step, spins that share no edge."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.graphs.colouring import Colouring, Steps
from jaxloop.graphs.wiring import UNROLLED_ROWS
from jaxloop.numerics.arrays import take


def sweep_colours(
    colouring: Colouring,
    K: Float[Array, " E"] | Float[Array, "E *lanes"],
    spins: Float[Array, "N+1 *lanes"],
    choose: Callable[[Array, Array], Array],
) -> Float[Array, "N+1 *lanes"]:
    """Set each spin in turn to choose(its index, sum_j K_ij s_j)."""
    K = jnp.concatenate([K, jnp.zeros((1, *K.shape[1:]), K.dtype)])
    spread = K.reshape(K.shape + (1,) * (spins.ndim - K.ndim))

    def step(spins: Array, steps: Steps) -> tuple[Array, None]:
        if len(steps.edge) > UNROLLED_ROWS:
            pairs = "dn,dn...->n..." if K.ndim == 1 else "dn...,dn...->n..."
            around = take(spins, steps.neighbour)
            pull = jnp.einsum(pairs, take(K, steps.edge), around, precision="highest")
        else:
            rows = zip(steps.edge, steps.neighbour, strict=True)
            pull = jnp.asarray(sum(take(spread, edge) * take(spins, other) for edge, other in rows))
        chosen = choose(jnp.asarray(steps.spin), pull)
        return spins.at[steps.spin].set(chosen, mode="promise_in_bounds"), None

    for steps in colouring:
        spins = lax.scan(step, spins, steps)[0]
    return spins
