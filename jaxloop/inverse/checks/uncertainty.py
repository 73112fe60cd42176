"""Standard errors from the curvature of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxloop.analysis.sampling import sample
from jaxloop.errors import InputError, warn
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import Dataset, chunks, features, seen_shares
from jaxloop.inverse.datasets.missing import (
    DRAWS,
    can_be_listed,
    complete_rows,
    expected_data,
    pulls,
)
from jaxloop.inverse.fitter import Fitter
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import FitConstants, Penalty, PerDataset
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.numerics.seeds import random_stream

MAX_PARAMETERS = 10_000
_LEAST_STATES, _STATES_PER_PARAMETER, _MOST_FOR_GAPS = 20_000, 20, 400_000
# The information in the gaps is a small difference of large terms, so it is drawn many times.
_MAX_REPEATS, _AFFORDABLE = 24, 3e10

Matrix = Float[np.ndarray, "free free"]
Free = Bool[np.ndarray, " N+E"]


@jax.jit
def _hessian(
    constants: FitConstants, dataset: PerDataset, parameters: jax.Array, free: jax.Array
) -> jax.Array:
    gradient = jax.grad(lambda x: objective.data_loss(constants, dataset, x)[0])

    def column(index: jax.Array) -> jax.Array:
        return jax.jvp(gradient, (parameters,), (jnp.zeros_like(parameters).at[index].set(1),))[1]

    return jax.lax.map(lambda index: column(index)[free], free, batch_size=8)


def _features(graph: Graph, spins: np.ndarray, free: Free) -> Float[np.ndarray, "n free"]:
    of_spins, of_edges = np.split(free, [graph.n_spins])
    return features(graph.edges[of_edges], spins)[:, np.append(of_spins, of_edges[of_edges])]


def _sampled_hessian(
    data: Dataset,
    index: int,
    parameters: np.ndarray,
    free: Free,
    method: MonteCarlo,
    is_exact: bool,
) -> Matrix:
    """The covariance of the features. `is_exact` says that the model has the data's moments."""
    graph, seen = data.graph, seen_shares(data.subset([index]))[0, free].mean()
    count = max(_LEAST_STATES, _STATES_PER_PARAMETER * free.sum())
    count = int(max(count, min(count / seen**2, _MOST_FOR_GAPS)))
    # More rows than states show rarer events.
    if is_exact and data.spins is not None and not data.incomplete and data.size[index] > count:
        spins, weights = data.rows(index)
    else:
        model = Ising(graph, parameters[graph.n_spins :], parameters[: graph.n_spins])
        spins = np.asarray(sample(model, 1.0, count, method=method))
        weights = np.full(count, 1 / count)
    second, mean = 0, 0
    for rows in chunks(len(spins), free.sum() // 4):
        found = _features(graph, spins[rows].astype(float), free)
        second, mean = second + (weights[rows] * found.T) @ found, mean + weights[rows] @ found
    return second - np.outer(mean, mean)


def _pseudo_scores(
    graph: Graph, parameters: np.ndarray, spins: np.ndarray, free: Free
) -> np.ndarray:
    (h, J), (of_spins, of_edges) = (np.split(x, [graph.n_spins]) for x in (parameters, free))
    surprise, (i, j) = spins - np.tanh(h + pulls(graph, J, spins)), graph.edges[of_edges].T
    of_pairs = surprise[:, i] * spins[:, j] + surprise[:, j] * spins[:, i]
    return np.concatenate([surprise[:, of_spins], of_pairs], axis=1)


def _score_covariances(
    data: Dataset,
    index: int,
    parameters: np.ndarray,
    free: Free,
    fitter: Fitter,
    rng: np.random.Generator,
) -> Float[np.ndarray, "2 free free"]:
    """The information lost to missing cells (Louis, 1982), and the variance of the mean score."""
    graph, (spins, weights) = data.graph, data.rows(index)
    variances = weights**2 / np.maximum(data.repeats(index), 1)
    lost, second = np.zeros((2, free.sum(), free.sum()))
    mean, tilted = np.zeros((2, free.sum()))
    for rows in chunks(len(spins), free.sum() * (DRAWS if data.incomplete else 1) // 4):
        # Listing is kept short, since each completion costs a product of two scores.
        filled = complete_rows(graph, parameters, spins[rows], rng, 1 / 8)
        found = _features(graph, filled.spins, free)
        scores = found if fitter.method else _pseudo_scores(graph, parameters, filled.spins, free)
        starts = np.flatnonzero(np.diff(filled.row, prepend=-1))
        expected = np.add.reduceat(filled.probability[:, None] * scores, starts)
        second += (variances[rows] * expected.T) @ expected
        mean, tilted = mean + weights[rows] @ expected, tilted + variances[rows] @ expected
        if data.incomplete:
            deviation = scores - expected[filled.row]
            # A few draws understate the spread within a row, and so overstate that between rows.
            bias = filled.sampled[filled.row] / (DRAWS - 1)
            share = weights[rows][filled.row] * filled.probability * (1 + bias)
            lost += (share * deviation.T) @ found
            share = variances[rows][filled.row] * filled.probability * bias
            second -= (share * deviation.T) @ deviation if bias.any() else 0
    shift = np.outer(mean, tilted - variances.sum() / 2 * mean)
    return np.array([lost, second - shift - shift.T])


def _covariance(
    data: Dataset,
    index: int,
    fitter: Fitter,
    parameters: np.ndarray,
    free: Free,
    hessian: Matrix,
    ridge: np.ndarray,
    is_penalized: bool,
) -> Matrix | None:
    """A^-1 B A^-1, for the curvature A of the objective and the variance B of its gradient."""
    size, weak = data.size[index], np.minimum(ridge, data.resolution[index])
    # Otherwise the model is that of the data, and its information is the less noisy estimate.
    from_rows = data.spins is not None and (
        fitter.method is None or is_penalized or not data.is_counted(index)
    )
    lost, spread = 0, None
    if from_rows or data.incomplete:
        repeats = 1
        if data.incomplete and not can_be_listed(data, 1 / 8):
            cost = DRAWS * len(data.rows(index)[1]) * float(free.sum()) ** 2
            repeats = int(np.clip(_AFFORDABLE / cost, 1, _MAX_REPEATS))
        rng = random_stream(fitter.seed, "errors")
        drawn = (
            _score_covariances(data, index, parameters, free, fitter, rng) for _ in range(repeats)
        )
        lost, spread = sum(drawn, np.zeros((2, 1, 1))) / repeats
    curvature = hessian - lost + np.diag(ridge)
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature + curvature.T)[0] <= 0:
        return None
    # A state that never occurred might have: degenerate data show no spread, and yet are unsure.
    spread = (spread if from_rows else (hessian - lost) / size) + np.diag(weak) / size
    inverse = np.linalg.inv(curvature)
    return inverse @ spread @ inverse.T


def standard_errors(
    data: Dataset, fitter: Fitter, penalty: Penalty, parameters: np.ndarray
) -> np.ndarray:
    if fitter.formula:
        raise InputError(f"{fitter.formula} has no Hessian to give errors. Use bootstrap().")
    if np.isnan(data.size).any():
        raise InputError("Standard errors need the size of the data: jl.Moments(..., n_samples=n).")
    whole = expected_data(data, parameters, fitter.seed) if fitter.method is None else data
    constants, datasets = objective.build_objective(
        whole, fitter.method, penalty, precondition=False
    )
    frees = (parameters != 0) | (np.asarray(datasets.lasso) == 0)
    if frees.sum(axis=1).max() > MAX_PARAMETERS:
        raise InputError(
            f"The Hessian of over {MAX_PARAMETERS} parameters is too large. Use bootstrap()."
        )
    datasets = datasets._replace(
        tree=objective.on_device(np.abs(parameters[:, data.graph.n_spins :]))
    )
    errors = np.full(parameters.shape, np.nan)
    is_penalized = (penalty.l1 > 0) | (penalty.l2 > data.resolution)
    for index, (x, free) in enumerate(zip(parameters, frees, strict=True)):
        dataset = jax.tree.map(lambda leaf, index=index: leaf[index], datasets)
        count = free.sum()
        if isinstance(fitter.method, MonteCarlo):
            hessian = _sampled_hessian(data, index, x, free, fitter.method, not is_penalized[index])
        else:
            # The sets of a batch share one program.
            columns = np.resize(np.flatnonzero(free), frees.sum(axis=1).max())
            hessian = np.asarray(
                _hessian(constants, dataset, objective.on_device(x), columns), float
            )
        ridge = np.asarray(dataset.ridge, float)[free]
        covariance = _covariance(
            data, index, fitter, x, free, hessian[:count, :count], ridge, is_penalized[index]
        )
        if covariance is None or np.diag(covariance).min() < 0:
            warn(
                "The Hessian is not positive, so standard errors are NaN. "
                "Add an l2 penalty, or use bootstrap()."
            )
        else:
            errors[index, free] = np.sqrt(np.diag(covariance))
    return errors
