"""The spread of the rows' gradients, and the information that unseen spins take away."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop.graphs.graph import Graph
from jaxloop.inverse.checks.products import Basis, feature_covariance, projected_features
from jaxloop.inverse.datasets.dataset import Dataset, row_slices
from jaxloop.inverse.datasets.missing import (
    DRAWS,
    Completions,
    can_be_listed,
    complete_rows,
    local_fields,
    summed_spins,
)
from jaxloop.inverse.fitter import Fitter
from jaxloop.numerics.seeds import random_stream

# The information lost to missing cells is a small difference of large terms, so it is averaged
# over many draws: at most this many, within this number of operations.
_MAX_REPEATS, _MAX_OPERATIONS = 24, 3e10

Matrix = Float[np.ndarray, "P P"]


def _pl_gradients(
    graph: Graph, parameters: np.ndarray, spins: np.ndarray, basis: Basis
) -> Float[np.ndarray, "n P"]:
    """Compute the gradient of each row's log-pseudolikelihood in the fitted values."""
    h, J = np.split(parameters, [graph.n_spins])
    residual = spins - np.tanh(h + local_fields(graph, J, spins))
    # The gradient by J_ij is r_i s_j + r_j s_i, and that by h_i is r_i.
    plus, minus = (projected_features(graph, spins + sign * residual, basis) for sign in (1, -1))
    return (plus - minus) / 2


def _variance_from_summed_spins(
    data: Dataset, filled: Completions, weights: np.ndarray, basis: Basis
) -> Matrix:
    """Give the features' variance from the hidden spins that the completions hold as means."""
    graph, total = data.graph, np.zeros((basis.shape[1],) * 2)
    for spin in np.flatnonzero(summed_spins(graph, data.n_hidden)):
        edges = np.flatnonzero((graph.edges == spin).any(axis=1))
        factors = np.column_stack(
            [np.ones(len(weights)), filled.spins[:, graph.edges[edges].sum(axis=1) - spin]]
        )
        block = (weights * (1 - filled.spins[:, spin] ** 2) * factors.T) @ factors
        rows = basis[np.append(spin, graph.n_spins + edges)]
        used = np.flatnonzero(np.asarray(abs(rows).sum(axis=0)))
        rows = rows[:, used]
        total[np.ix_(used, used)] += rows.T @ (block @ rows)
    return total


def _score_covariances(
    data: Dataset, parameters: np.ndarray, basis: Basis, fitter: Fitter, rng: np.random.Generator
) -> tuple[Any, Matrix]:
    """Estimate the information lost to unseen spins, and the covariance of the mean score.

    A score is the gradient of one row's log-likelihood or log-pseudolikelihood. The first matrix
    follows Louis (1982). `data` is one data set.
    """
    graph, (spins, weights) = data.graph, data.rows(0)
    variances = weights**2 / np.maximum(data.repeats(0), 1)
    if fitter.method and not data.incomplete:
        return 0.0, feature_covariance(graph, spins, variances, basis, weights)
    lost, second = np.zeros((2, basis.shape[1], basis.shape[1]))
    mean, tilted = np.zeros((2, basis.shape[1]))  # the scores, summed with weights and variances
    for rows in row_slices(len(spins), max(basis.shape) * (DRAWS if data.incomplete else 1) // 8):
        # Few completions are listed, since each costs an outer product of two scores.
        filled = complete_rows(data, parameters, spins[rows], rng, 1 / 8)
        stats = projected_features(graph, filled.spins, basis)
        scores = stats if fitter.method else _pl_gradients(graph, parameters, filled.spins, basis)
        starts = np.flatnonzero(np.diff(filled.row, prepend=-1))
        expected = np.add.reduceat(filled.probability[:, None] * scores, starts)
        scaled = np.sqrt(variances[rows, None]) * expected
        second += scaled.T @ scaled
        mean, tilted = mean + weights[rows] @ expected, tilted + variances[rows] @ expected
        share = weights[rows][filled.row] * filled.probability
        if data.n_hidden:
            lost += _variance_from_summed_spins(data, filled, share, basis)
        if len(filled.row) > len(starts):
            deviation = scores - expected[filled.row]
            # A few draws understate the spread within a row, and so overstate that between rows.
            bias = filled.sampled[filled.row] / (DRAWS - 1)
            lost += (share * (1 + bias) * deviation.T) @ stats
            share = variances[rows][filled.row] * filled.probability * bias
            second -= (share * deviation.T) @ deviation if bias.any() else 0
    shift = np.outer(mean, tilted - variances.sum() / 2 * mean)
    return lost, second - shift - shift.T


def curvature_and_variance(
    data: Dataset,
    fitter: Fitter,
    parameters: np.ndarray,
    basis: Basis,
    hessian: Matrix,
    from_rows: bool,
) -> tuple[Matrix, Matrix]:
    """Give the Hessian less what unseen spins take from it, and the covariance of the gradient.

    Unless that is estimated `from_rows`, the model's Fisher information stands in, with less noise.
    """
    (lost, variance), repeats = np.zeros((2, 1, 1)), 1
    if data.incomplete and not can_be_listed(data, 1 / 8):
        cost = DRAWS * len(data.rows(0)[1]) * float(basis.shape[1]) ** 2
        repeats = int(np.clip(_MAX_OPERATIONS / cost, 1, _MAX_REPEATS))
    rng = random_stream(fitter.seed, "errors")
    for _ in range(repeats if from_rows or data.incomplete else 0):
        drawn = _score_covariances(data, parameters, basis, fitter, rng)
        lost, variance = lost + drawn[0] / repeats, variance + drawn[1] / repeats
    return hessian - lost, variance if from_rows else (hessian - lost) / data.size[0]
