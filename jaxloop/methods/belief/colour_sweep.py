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
    K: Float[Array, "E W"],
    spins: Float[Array, "N+1 W"],
    choose: Callable[[Array, Array], Array],
) -> Float[Array, "N+1 W"]:
    """Set each spin in turn to choose(its index, sum_j K_ij s_j)."""
    K = jnp.pad(K, ((0, 1), (0, 0)))

    def step(spins: Array, steps: Steps) -> tuple[Array, None]:
        if len(steps.edge) > UNROLLED_ROWS:
            around = take(spins, steps.neighbour)
            pull = jnp.einsum("dnw,dnw->nw", take(K, steps.edge), around, precision="highest")
        else:
            rows = zip(steps.edge, steps.neighbour, strict=True)
            pull = jnp.asarray(sum(take(K, edge) * take(spins, other) for edge, other in rows))
        chosen = choose(jnp.asarray(steps.spin), pull)
        return spins.at[steps.spin].set(chosen, mode="promise_in_bounds"), None

    for steps in colouring:
        spins = lax.scan(step, spins, steps)[0]
    return spins
