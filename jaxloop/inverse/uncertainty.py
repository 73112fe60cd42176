"""Standard errors from the curvature of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxloop.analysis.sampling import sample
from jaxloop.errors import InputError, warn
from jaxloop.graphs.graph import Graph
from jaxloop.inverse import objective
from jaxloop.inverse.dataset import Dataset, features
from jaxloop.inverse.missing import complete_rows, coupling_matrix, expected_data
from jaxloop.inverse.objective import FitConstants, Penalty, PerDataset
from jaxloop.inverse.routes import Route
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising

MAX_PARAMETERS = 10_000
_ROWS_AT_ONCE = 4096

Matrix = Float[np.ndarray, "N+E N+E"]


@jax.jit
def _hessian(constants: FitConstants, dataset: PerDataset, parameters: jax.Array) -> jax.Array:
    gradient = jax.grad(lambda x: objective.data_loss(constants, dataset, x)[0])
    directions = jnp.eye(len(parameters), dtype=parameters.dtype)
    return jax.lax.map(
        lambda v: jax.jvp(gradient, (parameters,), (v,))[1], directions, batch_size=8
    )


def _chunks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), 1 + count // _ROWS_AT_ONCE)


def _sampled_hessian(graph: Graph, parameters: np.ndarray, method: MonteCarlo) -> Matrix:
    model = Ising(graph, parameters[graph.n_spins :], parameters[: graph.n_spins])
    spins = np.asarray(sample(model, 1.0, max(20_000, 20 * len(parameters)), method=method), float)
    second, mean = 0, 0
    for rows in _chunks(len(spins)):
        seen = features(graph, spins[rows])
        second, mean = second + seen.T @ seen / len(spins), mean + seen.sum(axis=0) / len(spins)
    return second - np.outer(mean, mean)


def _pseudo_scores(graph: Graph, parameters: np.ndarray, spins: np.ndarray) -> np.ndarray:
    field = (
        parameters[: graph.n_spins]
        + (coupling_matrix(graph, parameters[graph.n_spins :]) @ spins.T).T
    )
    surprise, (i, j) = spins - np.tanh(field), graph.edges.T
    return np.concatenate(
        [surprise, surprise[:, i] * spins[:, j] + surprise[:, j] * spins[:, i]], axis=1
    )


def _score_covariances(
    data: Dataset, index: int, parameters: np.ndarray, route: Route
) -> tuple[Matrix, Matrix]:
    """The information lost to missing cells (Louis, 1982), and the covariance of the scores."""
    graph, (spins, weights) = data.graph, data.rows(index)
    lost, second, mean = np.zeros((len(parameters),) * 2), 0, 0
    for rows in _chunks(len(spins)):
        filled = complete_rows(graph, parameters, spins[rows], route.seed)
        starts = np.flatnonzero(np.diff(filled.row, prepend=-1))
        seen = features(graph, filled.spins)
        scores = _pseudo_scores(graph, parameters, filled.spins) if route.method is None else seen
        expected = np.add.reduceat(filled.probability[:, None] * scores, starts)
        share = weights[rows][filled.row] * filled.probability
        lost += (share[:, None] * (scores - expected[filled.row])).T @ seen
        second = second + (weights[rows, None] * expected).T @ expected
        mean = mean + weights[rows] @ expected
    return lost, second - np.outer(mean, mean)


def standard_errors(
    data: Dataset, route: Route, penalty: Penalty, parameters: np.ndarray
) -> np.ndarray:
    """From the inverse Hessian; for the pseudolikelihood, from the sandwich estimate."""
    if np.isnan(data.size).any():
        raise InputError("Standard errors need the size of the data: jl.Moments(..., n_samples=n).")
    if parameters.shape[1] > MAX_PARAMETERS:
        raise InputError(
            f"The Hessian of over {MAX_PARAMETERS} parameters is too large. Use bootstrap()."
        )
    whole = expected_data(data, parameters, route.seed)[0] if data.incomplete else data
    constants, datasets = objective.build_objective(
        whole, route.method, penalty, precondition=False
    )
    datasets = datasets._replace(
        tree=objective.on_device(np.abs(parameters[:, data.graph.n_spins :]))
    )
    errors = np.full(parameters.shape, np.nan)
    for index, x in enumerate(parameters):
        dataset = jax.tree.map(lambda leaf, index=index: leaf[index], datasets)
        if isinstance(route.method, MonteCarlo):
            curvature = _sampled_hessian(data.graph, x, route.method)
        else:
            curvature = np.asarray(_hessian(constants, dataset, objective.on_device(x)), float)
        curvature = curvature + np.diag(dataset.ridge)
        if data.incomplete or route.method is None:
            lost, spread = _score_covariances(data, index, x, route)
            curvature -= lost
        free = (x != 0) | (np.asarray(dataset.lasso) == 0)
        block = np.ix_(free, free)
        if (
            not np.isfinite(curvature).all()
            or np.linalg.eigvalsh((curvature + curvature.T)[block])[0] <= 0
        ):
            warn(
                "The Hessian is not positive, so standard errors are NaN. "
                "Add an l2 penalty, or use bootstrap()."
            )
            continue
        covariance = np.linalg.inv(curvature[block])
        if route.method is None:
            covariance = covariance @ (spread + np.diag(dataset.ridge))[block] @ covariance.T
        errors[index, free] = np.sqrt(np.diag(covariance) / data.size[index])
    return errors
