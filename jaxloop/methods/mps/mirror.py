"""A test of moments for a phase that is missing from them, which needs no second contraction.

Flipping a set D of spins maps the states onto themselves. The divergence of the distribution from
its image is 2 cost(D), with cost(D) = sum_D B_i m_i + sum over the edges that leave D of K_ij c_ij.
One spin of D alone already shows 2 m_i atanh(m_i), so no true cost is below m_i atanh(m_i).

A boundary that has lost a domain's mirror image reports a cost that is too low. Finding the
cheapest set is a minimum cut, whose convex form is solved here by Chambolle and Pock's steps.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.methods.mps.contraction import GridTerms

_TOLERATED = 0.01  # the error of a magnetization that the test lets pass
_LEVELS = (0.1, 0.5, 0.9)  # the thresholds that round the convex solution to a set
_LEAST_STEPS, _STEPS_PER_ROW, _MOST_STEPS = 400, 8, 1500


def _jumps(x: Float[Array, "R C"]) -> tuple[Array, Array]:
    """Give the differences of `x` along the horizontal edges and the vertical edges of a grid."""
    return jnp.diff(x, axis=1), jnp.diff(x, axis=0)


def _at_spins(across: Array, down: Array, sign: int) -> Float[Array, "R C"]:
    """Sum the values on the horizontal and vertical edges at each spin of a grid.

    `sign` multiplies the edges that start at the spin, those to its right and below it.
    """
    arriving = jnp.pad(across, ((0, 0), (1, 0))) + jnp.pad(down, ((1, 0), (0, 0)))
    return arriving + sign * (jnp.pad(across, ((0, 0), (0, 1))) + jnp.pad(down, ((0, 1), (0, 0))))


def _cheapest_set(prices: Float[Array, "R C"], walls: tuple[Array, Array]) -> Float[Array, "R C"]:
    """Find roughly the x in [0, 1] that minimises sum(prices x) + sum(walls |jumps of x|).

    This is a relaxed minimum cut, where x near 1 marks the set. `walls` are the costs of cutting
    the horizontal and the vertical edges.
    """
    rate = 1 / (_at_spins(*walls, 1) + 1e-3)

    def step(_: Array, state: tuple) -> tuple:
        x, flows = state
        new = jnp.clip(x - rate * (prices + _at_spins(flows[0], flows[1], -1)), 0, 1)
        parts = zip(flows, walls, _jumps(2 * new - x), strict=True)
        return new, tuple(jnp.clip(flow + w * jump / 2, -w, w) for flow, w, jump in parts)

    n_steps = min(_LEAST_STEPS + _STEPS_PER_ROW * sum(prices.shape), _MOST_STEPS)
    start = (jnp.ones_like(prices), tuple(map(jnp.zeros_like, walls)))
    return lax.fori_loop(0, n_steps, step, start)[0]


def mirror_violation(lattice: GridTerms, moments: GridTerms, error: Array) -> Float[Array, ""]:
    """Compute how far the moments violate a bound on the cost of flipping a domain of spins.

    True moments give 0, and a positive result shows that the mirror image of a domain is missing.
    `lattice` holds B and K, and each moment may be off by `error`.
    """
    prices, left, down = jax.tree.map(lambda x, m: x * m + jnp.abs(x) * error, lattice, moments)
    walls = (left[:, 1:], down)
    order = jnp.clip(jnp.abs(moments.field) - _TOLERATED - error, 0, 1 - _TOLERATED)
    least = order * jnp.arctanh(order)
    # A broken bond gains by a cut, which no minimum cut can express. One try leaves that gain out.
    # The other grants it where the spin that is cheaper to flip is in the set.
    gains = [jnp.minimum(w, 0) * jnp.sign(j) for w, j in zip(walls, _jumps(prices), strict=True)]
    tries = jnp.stack([prices, prices - _at_spins(gains[0], gains[1], -1)]) - least / least.size
    relaxed = jax.vmap(_cheapest_set, (0, None))(tries, jax.tree.map(jax.nn.relu, walls))

    def of_set(inside: Float[Array, "R C"]) -> Array:
        """Compute the violation for the set of the spins that are marked by 1."""
        on_edges = sum((w * jnp.abs(j)).sum() for w, j in zip(walls, _jumps(inside), strict=True))
        return (inside * least).max() - (inside * prices).sum() - on_edges

    sets = jnp.concatenate([relaxed > level for level in _LEVELS]).astype(prices.dtype)
    return jax.vmap(of_set)(sets).max(initial=0)
