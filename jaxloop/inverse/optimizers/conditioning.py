"""A preconditioner for Monte Carlo fits that allows for the correlations between spins.

If the spins were Gaussian with the correlation matrix R, the Hessian would take a change of the
fields to R h, and one of the couplings to R J R. Its inverse costs two products of matrices, and
shortens the step along collective modes, where the likelihood is hundreds of times as stiff.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.objectives.objective import Penalty, on_device

# Spins are far from Gaussian where R is small, so those directions get no larger step.
_DAMPING = 0.6
_LEAST_SHARE = 0.9  # of all pairs; fewer couplings have other stiff directions

Whitening = Float[Array, "*sets N N"]

_matmul = functools.partial(jnp.matmul, precision="highest")


def whitening_of(data: Dataset, penalty: Penalty) -> Whitening | None:
    """Compute a damped inverse of each data set's correlation matrix, to precondition steps.

    The result is None unless nearly all pairs of spins are fitted.
    """
    graph, n_spins = data.graph, data.graph.n_spins
    if n_spins < 2 or 2 * graph.n_edges < _LEAST_SHARE * n_spins * (n_spins - 1):
        return None
    (i, j), (m, c) = graph.edges.T, np.split(data.moments, [n_spins], axis=1)
    # A penalty evens out the curvature, as a larger variance of each spin would.
    std = np.sqrt(1 - m**2 + 4 * data.resolution[:, None] + np.sqrt(penalty.l2[:, None]))
    R = np.tile(np.eye(n_spins), (len(m), 1, 1))
    R[:, i, j] = R[:, j, i] = (c - m[:, i] * m[:, j]) / (std[:, i] * std[:, j])
    values, vectors = np.linalg.eigh(R)
    gains = (1 + _DAMPING) / (np.maximum(values, 0) + _DAMPING)
    return on_device((vectors * gains[:, None]) @ vectors.swapaxes(1, 2))


def precondition(
    whitening: Whitening | None, edges: Int[Array, "E 2"], slopes: Float[Array, "k N+E"]
) -> Float[Array, "k N+E"]:
    """Multiply k gradients by an approximate inverse Hessian, unless `whitening` is None.

    For the whitening matrix W, the fields' part h becomes W h, and the couplings' part J becomes W
    J W.
    """
    if whitening is None:
        return slopes
    (i, j), (fields, couplings) = edges.T, jnp.split(slopes, [len(whitening)], axis=1)
    upper = jnp.zeros((len(slopes), *whitening.shape), slopes.dtype).at[:, i, j].add(couplings)
    product = _matmul(_matmul(whitening, upper), whitening)
    return jnp.hstack([_matmul(fields, whitening), product[:, i, j] + product[:, j, i]])
