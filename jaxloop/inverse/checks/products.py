"""Sums over rows of the products of their spins and pairs, for the covariances of gradients."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import features, row_slices

# An (N + E, P) matrix, each of whose columns says how one fitted value changes h and J. It is a
# sparse array if it only picks some of them.
Basis = Any

_SPARSE_SHARE = 0.1  # of the cells that differ from their column's usual value
_FEW_VALUES = 500  # for more, the products are taken in float32


def _used_rows(graph: Graph, basis: Basis) -> tuple[np.ndarray, Basis]:
    """Give the edges that the basis changes, and its rows for all spins and for those edges."""
    is_used = np.asarray(abs(basis).sum(axis=1)).ravel() > 0
    is_used[: graph.n_spins] = True
    return graph.edges[is_used[graph.n_spins :]], basis[np.flatnonzero(is_used)]


def projected_features(graph: Graph, spins: np.ndarray, basis: Basis) -> Float[np.ndarray, "n P"]:
    """Give the gradient of each row's log weight in the fitted values."""
    edges, rows = _used_rows(graph, basis)
    return features(edges, spins) @ rows


def _sparse_sums(
    graph: Graph, is_rare: Any, usual: np.ndarray, weights: np.ndarray, basis: Basis
) -> tuple:
    """Give `feature_sums` for rows that mostly hold each column's `usual` value, up to a shift.

    With s = usual (1 - 2 x), the features are linear in the few x_i and x_i x_j that are not zero.
    """
    (edges, rows), n_spins = _used_rows(graph, basis), graph.n_spins
    (i, j), pairs = edges.T, n_spins + np.arange(len(edges))
    rare = scipy.sparse.hstack(
        [is_rare, is_rare[:, i].multiply(is_rare[:, j])], format="csr"
    ).astype(float)
    signs, spins = usual[i] * usual[j], np.arange(n_spins)
    places = (np.concatenate([spins, i, j, pairs]), np.concatenate([spins, pairs, pairs, pairs]))
    entries = np.concatenate([-2 * usual, -2 * signs, -2 * signs, 4 * signs])
    to_values = scipy.sparse.csr_array((entries, places), (rare.shape[1],) * 2) @ rows
    products = rare.T @ scipy.sparse.diags_array(weights) @ rare
    second = to_values.T @ (products @ to_values)
    return second.toarray() if scipy.sparse.issparse(second) else second, (
        weights @ rare
    ) @ to_values


def feature_covariance(
    graph: Graph, spins: Any, weights: np.ndarray, basis: Basis, centring: np.ndarray | None = None
) -> Float[np.ndarray, "P P"]:
    """Sum the outer products of the rows' projected features, about their mean, with these weights.

    The mean is taken with the weights `centring`, which are by default the same.
    """
    centring, n_spins = weights if centring is None else centring, graph.n_spins
    parts = list(row_slices(len(weights), n_spins))
    means = np.sum([spins[rows].sum(axis=0, dtype=float) for rows in parts], axis=0) / len(weights)
    if np.mean(1 - np.abs(means)) / 2 < _SPARSE_SHARE:
        usual = np.where(means > 0, 1.0, -1.0)
        is_rare = scipy.sparse.vstack(
            [scipy.sparse.csr_array(spins[rows] != usual) for rows in parts], format="csc"
        )
        second, tilted = _sparse_sums(graph, is_rare, usual, weights, basis)
        mean = (
            tilted
            if centring is weights
            else _sparse_sums(graph, is_rare, usual, centring, basis)[1]
        )
    else:
        kind = float if basis.shape[1] <= _FEW_VALUES else np.float32
        shift, rows_of_kind = (
            projected_features(graph, means[None], basis).astype(kind),
            basis.astype(kind),
        )
        second, tilted, mean = 0.0, 0.0, 0.0
        for rows in row_slices(len(weights), max(basis.shape) // 8):
            stats = projected_features(graph, np.asarray(spins[rows], kind), rows_of_kind) - shift
            scaled = stats * np.sqrt(weights[rows, None]).astype(kind)
            second = second + (scaled.T @ scaled).astype(float)
            tilted, mean = tilted + weights[rows] @ stats, mean + centring[rows] @ stats
    cross = np.outer(mean, tilted - weights.sum() / 2 * mean)
    return second - cross - cross.T
