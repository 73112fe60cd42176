"""The mean-field sweep, which at each step updates spins that share no edge."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.graphs.colouring import Colouring, Steps
from jaxloop.graphs.wiring import UNROLLED_ROWS
from jaxloop.numerics.arrays import take


def sweep_colours(
    colouring: Colouring, B: Float[Array, "N W"], K: Float[Array, "E W"], m: Float[Array, "N W"]
) -> Float[Array, "N W"]:
    """Set each m_i to tanh(B_i + sum_j K_ij m_j), one colour after another, and give the new m."""
    B, m, K = (jnp.pad(x, ((0, 1), (0, 0))) for x in (B, m, K))

    def step(m: Array, steps: Steps) -> tuple[Array, None]:
        if len(steps.edge) > UNROLLED_ROWS:
            around = take(m, steps.neighbour)
            field = jnp.einsum("dnw,dnw->nw", take(K, steps.edge), around, precision="highest")
        else:
            rows = zip(steps.edge, steps.neighbour, strict=True)
            field = jnp.asarray(sum(take(K, edge) * take(m, other) for edge, other in rows))
        new = jnp.tanh(take(B, steps.spin) + field)
        # Only the spare spin repeats, and it always gets 0.
        return m.at[steps.spin].set(new, mode="promise_in_bounds", unique_indices=True), None

    for steps in colouring:
        m = lax.scan(step, m, steps)[0]
    return m[:-1]
