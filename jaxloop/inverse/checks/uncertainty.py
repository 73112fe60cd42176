"""Standard errors from the curvature of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxloop.analysis.sampling import sample
from jaxloop.errors import InputError, warn
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import Dataset, features, row_slices, seen_shares
from jaxloop.inverse.datasets.missing import (
    DRAWS,
    can_be_listed,
    complete_rows,
    expected_data,
    local_fields,
)
from jaxloop.inverse.fitter import Fitter
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import FitConstants, Penalty, PerDataset
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.seeds import random_stream

MAX_PARAMETERS = 10_000
_LEAST_STATES, _STATES_PER_PARAMETER, _MOST_STATES_IF_MISSING = 20_000, 20, 400_000
# The information lost to missing cells is a small difference of large terms, so it is averaged
# over many draws: at most this many, within this number of operations.
_MAX_REPEATS, _MAX_OPERATIONS = 24, 3e10

Matrix = Float[np.ndarray, "free free"]
Free = Bool[np.ndarray, " N+E"]


@bounded_jit
def _hessian(
    constants: FitConstants, dataset: PerDataset, parameters: jax.Array, free: jax.Array
) -> jax.Array:
    """Compute the Hessian of the unpenalized loss in the parameters with the indices `free`."""
    gradient = jax.grad(lambda x: objective.data_loss(constants, dataset, x)[0])

    def column(index: jax.Array) -> jax.Array:
        return jax.jvp(gradient, (parameters,), (jnp.zeros_like(parameters).at[index].set(1),))[1]

    return jax.lax.map(lambda index: column(index)[free], free, batch_size=8)


def _free_features(graph: Graph, spins: np.ndarray, free: Free) -> Float[np.ndarray, "n free"]:
    """Give each row's s_i and s_i s_j, for only the fields and couplings in the mask `free`."""
    of_spins, of_edges = np.split(free, [graph.n_spins])
    return features(graph.edges[of_edges], spins)[:, np.append(of_spins, of_edges[of_edges])]


def _sampled_hessian(
    data: Dataset,
    index: int,
    parameters: np.ndarray,
    free: Free,
    method: MonteCarlo,
    matches_data: bool,
) -> Matrix:
    """Estimate the Hessian of ln Z as the covariance of the free s_i and s_i s_j over states.

    The states are drawn from the model by Monte Carlo. If the model `matches_data` in its moments,
    the rows of data set `index` are used instead where they are complete and more numerous.
    """
    graph, seen = data.graph, seen_shares(data.subset([index]))[0, free].mean()
    count = max(_LEAST_STATES, _STATES_PER_PARAMETER * free.sum())
    count = int(max(count, min(count / seen**2, _MOST_STATES_IF_MISSING)))
    # Rows that outnumber the states to be drawn show rarer events than those would.
    if matches_data and data.spins is not None and not data.incomplete and data.size[index] > count:
        spins, weights = data.rows(index)
    else:
        model = Ising(graph, parameters[graph.n_spins :], parameters[: graph.n_spins])
        spins = np.asarray(sample(model, 1.0, count, method=method))
        weights = np.full(count, 1 / count)
    second, mean = 0, 0
    for rows in row_slices(len(spins), free.sum() // 4):
        stats = _free_features(graph, spins[rows].astype(float), free)
        second, mean = second + (weights[rows] * stats.T) @ stats, mean + weights[rows] @ stats
    return second - np.outer(mean, mean)


def _pl_gradients(
    graph: Graph, parameters: np.ndarray, spins: np.ndarray, free: Free
) -> np.ndarray:
    """Compute the gradient of each row's log-pseudolikelihood in the free parameters.

    The result has the shape (rows, free).
    """
    (h, J), (of_spins, of_edges) = (np.split(x, [graph.n_spins]) for x in (parameters, free))
    residual, (i, j) = spins - np.tanh(h + local_fields(graph, J, spins)), graph.edges[of_edges].T
    of_pairs = residual[:, i] * spins[:, j] + residual[:, j] * spins[:, i]
    return np.concatenate([residual[:, of_spins], of_pairs], axis=1)


def _score_covariances(
    data: Dataset,
    index: int,
    parameters: np.ndarray,
    free: Free,
    fitter: Fitter,
    rng: np.random.Generator,
) -> Float[np.ndarray, "2 free free"]:
    """Estimate the information lost to missing cells, and the covariance of the mean score.

    A score is the gradient of one row's log-likelihood or log-pseudolikelihood. The two matrices
    are for data set `index`, and are stacked. The first follows Louis (1982).
    """
    graph, (spins, weights) = data.graph, data.rows(index)
    variances = weights**2 / np.maximum(data.repeats(index), 1)
    lost, second = np.zeros((2, free.sum(), free.sum()))
    mean, tilted = np.zeros((2, free.sum()))  # the scores, summed with weights and with variances
    for rows in row_slices(len(spins), free.sum() * (DRAWS if data.incomplete else 1) // 4):
        # Few completions are listed, since each costs an outer product of two scores.
        filled = complete_rows(graph, parameters, spins[rows], rng, 1 / 8)
        stats = _free_features(graph, filled.spins, free)
        scores = stats if fitter.method else _pl_gradients(graph, parameters, filled.spins, free)
        starts = np.flatnonzero(np.diff(filled.row, prepend=-1))
        expected = np.add.reduceat(filled.probability[:, None] * scores, starts)
        second += (variances[rows] * expected.T) @ expected
        mean, tilted = mean + weights[rows] @ expected, tilted + variances[rows] @ expected
        if data.incomplete:
            deviation = scores - expected[filled.row]
            # A few draws understate the spread within a row, and so overstate that between rows.
            bias = filled.sampled[filled.row] / (DRAWS - 1)
            share = weights[rows][filled.row] * filled.probability * (1 + bias)
            lost += (share * deviation.T) @ stats
            share = variances[rows][filled.row] * filled.probability * bias
            second -= (share * deviation.T) @ deviation if bias.any() else 0
    shift = np.outer(mean, tilted - variances.sum() / 2 * mean)
    return np.array([lost, second - shift - shift.T])


def _parameter_covariance(
    data: Dataset,
    index: int,
    fitter: Fitter,
    parameters: np.ndarray,
    free: Free,
    hessian: Matrix,
    ridge: np.ndarray,
    is_penalized: bool,
) -> Matrix | None:
    """Estimate the covariance of the fitted free parameters of data set `index`.

    It is the sandwich A^-1 B A^-1, for the curvature A of the objective and the covariance B of its
    gradient. The result is None if A is not positive definite.
    """
    size, weak = data.size[index], np.minimum(ridge, data.resolution[index])
    # In the other cases the model matches the data, and its Fisher information is a less noisy B.
    from_rows = data.spins is not None and (
        fitter.method is None or is_penalized or not data.is_counted(index)
    )
    lost, variance = 0, None
    if from_rows or data.incomplete:
        repeats = 1
        if data.incomplete and not can_be_listed(data, 1 / 8):
            cost = DRAWS * len(data.rows(index)[1]) * float(free.sum()) ** 2
            repeats = int(np.clip(_MAX_OPERATIONS / cost, 1, _MAX_REPEATS))
        rng = random_stream(fitter.seed, "errors")
        drawn = (
            _score_covariances(data, index, parameters, free, fitter, rng) for _ in range(repeats)
        )
        lost, variance = sum(drawn, np.zeros((2, 1, 1))) / repeats
    curvature = hessian - lost + np.diag(ridge)
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature + curvature.T)[0] <= 0:
        return None
    # Degenerate data show no variance, although an unseen state could have occurred. `weak` adds
    # the variance of such a state.
    variance = (variance if from_rows else (hessian - lost) / size) + np.diag(weak) / size
    inverse = np.linalg.inv(curvature)
    return inverse @ variance @ inverse.T


def standard_errors(
    data: Dataset, fitter: Fitter, penalty: Penalty, parameters: np.ndarray
) -> np.ndarray:
    """Estimate the standard error of each fitted field and coupling, of shape (D, N + E).

    It is NaN for parameters that are held at zero. All of a data set's are NaN, with a warning, if
    its Hessian is not positive.
    """
    if fitter.formula:
        raise InputError(f"{fitter.formula} has no Hessian to give errors. Use bootstrap().")
    if np.isnan(data.size).any():
        raise InputError("Standard errors need the size of the data: jl.Moments(..., n_samples=n).")
    complete = expected_data(data, parameters, fitter.seed) if fitter.method is None else data
    constants, datasets = objective.build_objective(
        complete, fitter.method, penalty, precondition=False
    )
    free_masks = (parameters != 0) | (np.asarray(datasets.lasso) == 0)
    if free_masks.sum(axis=1).max() > MAX_PARAMETERS:
        raise InputError(
            f"The Hessian of over {MAX_PARAMETERS} parameters is too large. Use bootstrap()."
        )
    datasets = datasets._replace(
        tree=objective.on_device(np.abs(parameters[:, data.graph.n_spins :]))
    )
    errors = np.full(parameters.shape, np.nan)
    is_penalized = (penalty.l1 > 0) | (penalty.l2 > data.resolution)
    for index, (x, free) in enumerate(zip(parameters, free_masks, strict=True)):
        dataset = jax.tree.map(lambda leaf, index=index: leaf[index], datasets)
        count = free.sum()
        if isinstance(fitter.method, MonteCarlo):
            hessian = _sampled_hessian(data, index, x, free, fitter.method, not is_penalized[index])
        else:
            # Padded to one length, so that all data sets share a compiled program.
            columns = np.resize(np.flatnonzero(free), free_masks.sum(axis=1).max())
            hessian = np.asarray(
                _hessian(constants, dataset, objective.on_device(x), columns), float
            )
        ridge = np.asarray(dataset.ridge, float)[free]
        covariance = _parameter_covariance(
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
