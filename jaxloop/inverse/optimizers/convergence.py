"""The test of a Monte Carlo fit: fresh chains must reproduce the moments that it aims at."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int8

from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import pair_sums, row_slices
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import FitConstants, PerDataset
from jaxloop.inverse.optimizers.conditioning import Whitening
from jaxloop.numerics.compiling import bounded_jit

_GROUPS = 8  # of chains, whose spread gives the errors


class Comparison(NamedTuple):
    """The moments that fresh chains found for each data set, and whether they pass."""

    moments: Float[np.ndarray, "D N+E"]
    matches: Bool[np.ndarray, " D"]


def _moments(graph: Graph, states: Int8[np.ndarray, "... N"]) -> Float[np.ndarray, " N+E"]:
    """Compute the means of the spins and of the edges' products over all states."""
    states, total = states.reshape(-1, graph.n_spins), np.zeros(graph.n_spins + graph.n_edges)
    for rows in row_slices(*states.shape):
        part = states[rows].astype(np.float32)  # whose sums of +-1 are exact
        total += np.concatenate([part.sum(axis=0), pair_sums(graph, part, part)])
    return total / len(states)


@bounded_jit
def _mismatches(
    constants: FitConstants,
    datasets: PerDataset,
    values: jax.Array,
    gradients: jax.Array,
    rotations: jax.Array | None,
) -> jax.Array:
    """Give the RMS of each data set's penalized gradient beyond two standard errors.

    `gradients` holds one estimate from each group of chains, and has the shape (D, groups, N + E).
    The result has the shape (D, 2): for the values themselves, and for the scaled coordinates x.
    `rotations` take a user's values to uncorrelated ones, since those that act alike could hide
    a gradient.
    """

    def beyond_noise(
        dataset: PerDataset, values: jax.Array, gradients: jax.Array, rotation: Any
    ) -> jax.Array:
        x, lasso = (
            objective.to_coordinates(constants, dataset, values),
            dataset.lasso / dataset.scale,
        )
        slopes = jax.vmap(lambda g: objective.penalized_slope(constants, dataset, x, g)[2])(
            gradients
        )
        if rotation is not None:
            slopes = jnp.matmul(slopes, rotation, precision="highest")
        noise = slopes.std(axis=0, ddof=1) / len(slopes) ** 0.5
        slope = jnp.abs(slopes.mean(axis=0) + lasso * jnp.sign(x))
        excess = jnp.maximum(slope - lasso * (x == 0) - 2 * noise, 0)
        # Couplings that stay at zero would dilute the mean.
        matters = (x != 0) | (excess > 0) | (lasso == 0)
        return jnp.sqrt((excess**2).sum() / jnp.maximum(matters.sum(), 1))

    def both(dataset: PerDataset, *others: Any) -> jax.Array:
        scaled = beyond_noise(dataset, *others)
        if constants.parametrization:  # whose own units mean nothing
            return jnp.stack([0 * scaled, scaled])
        return jnp.stack([beyond_noise(objective.without_scaling(dataset), *others), scaled])

    return jax.vmap(both)(datasets, values, gradients, rotations)


def compare_states(
    graph: Graph,
    constants: FitConstants,
    datasets: PerDataset,
    values: Float[np.ndarray, "D values"],
    states: Int8[np.ndarray, "D rounds C N"],
    target: Float[np.ndarray, "D N+E"],
    whitening: Whitening,
    tol: float,
) -> Comparison:
    """Test whether the states of the models with these `values` have the moments `target`.

    Beyond two standard errors, the RMS of the penalized gradient must be at most `tol` / 2. In
    units of each moment's own deviation, which rare pairs need, it must be at most `tol`.
    """
    groups = np.array(
        [[_moments(graph, x) for x in np.array_split(each, _GROUPS, axis=1)] for each in states]
    )
    is_matrix = isinstance(whitening, jax.Array)
    rotations = np.linalg.cholesky(np.asarray(whitening, float)) if is_matrix else None
    inputs = objective.on_device((values, groups - target[:, None], rotations))
    mismatches = np.asarray(_mismatches(constants, datasets, *inputs))
    return Comparison(
        groups.mean(axis=1), (mismatches[:, 0] <= tol / 2) & (mismatches[:, 1] <= tol)
    )
