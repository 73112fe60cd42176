"""A batch of data sets on one graph, reduced to what a fit needs."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxloop.data.conversion import Levels, as_samples
from jaxloop.data.moments import Moments
from jaxloop.data.samples import Samples
from jaxloop.data.sparse_rows import SparseRows, sparse_rows
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, single_graph, spin_names
from jaxloop.graphs.lattices import complete
from jaxloop.io.observations import read_samples

_LEAST_PROBABILITY = -1e-5  # of a pair's state; rounding cannot explain a lower one
_CELLS_AT_ONCE = 2**22
_MANY_PARAMETERS = 2**17
# A product of matrices beats a gather for each edge until only this share of the pairs is coupled.
_DENSE_SHARE = 1 / 256

Observed = Samples | SparseRows | Moments


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A batch of D data sets on one graph: their moments and, if known, their weighted rows.

    A row is one observation of all N spins, with NaN for a missing cell and for the hidden spins,
    which come last. Moments and parameters are vectors of N spins and then E edges.
    """

    graph: Graph
    batch: tuple[int, ...]
    moments: Float[np.ndarray, "D N+E"]
    size: Float[np.ndarray, " D"]  # the effective number of samples, or NaN
    resolution: Float[np.ndarray, " D"]  # the smallest probability that the data can show
    spins: Float[np.ndarray, "D_or_1 n N"] | tuple[SparseRows] | None = None
    weights: Float[np.ndarray, "D n"] | None = None  # those of each data set sum to 1
    counts: Float[np.ndarray, " n"] | None = None  # those that came with the samples
    all_pairs: Float[np.ndarray, "D N N"] | None = None  # of moments that came as a matrix
    n_hidden: int = 0
    levels: Levels | None = None  # of the data frame that the rows came from

    @property
    def n_visible(self) -> int:
        """The number of spins that the data have a column for."""
        return self.graph.n_spins - self.n_hidden

    @property
    def is_large(self) -> bool:
        """Whether the parameters are so many that a fit saves time at a small cost in accuracy."""
        return self.moments.shape[1] > _MANY_PARAMETERS

    @property
    def is_visible(self) -> Bool[np.ndarray, " N+E"]:
        """Whether each spin, and both ends of each edge, are visible."""
        spins = np.arange(self.graph.n_spins) < self.n_visible
        return np.concatenate([spins, spins[self.graph.edges].all(axis=1)])

    @functools.cached_property
    def incomplete(self) -> bool:
        """Whether any row has a NaN, for a missing cell or a hidden spin."""
        return isinstance(self.spins, np.ndarray) and bool(np.isnan(self.spins).any())

    @functools.cached_property
    def has_missing_cells(self) -> bool:
        """Whether any row lacks a visible spin."""
        return self.incomplete and bool(
            np.isnan(np.asarray(self.spins)[..., : self.n_visible]).any()
        )

    def rows(self, index: int) -> tuple[Any, Float[np.ndarray, " n"]]:
        """Give the (n, N) spins of data set `index`, and the rows' weights, which sum to 1."""
        assert self.spins is not None and self.weights is not None
        return self.spins[index % len(self.spins)], self.weights[index]

    def is_counted(self, index: int) -> bool:
        """Tell whether the weights of data set `index` are counts, not importance weights."""
        return bool(are_counts(self.rows(index)[1] * self.size[index]))

    def repeats(self, index: int) -> Float[np.ndarray, " n"]:
        """Give the number of observations that each row of data set `index` stands for."""
        weights = self.rows(index)[1]
        if self.is_counted(index):
            return np.round(weights * self.size[index])
        return _observations_per_row(self.counts, len(weights))

    def with_rows(self, spins: Any, weights: np.ndarray) -> "Dataset":
        """Give a copy with these rows and weights, and with the moments computed from them."""
        moments = [
            row_moments(self.graph, spins[k % len(spins)], row) for k, row in enumerate(weights)
        ]
        return dataclasses.replace(self, moments=np.array(moments), spins=spins, weights=weights)

    def subset(self, sets: Any) -> "Dataset":
        """Give the data sets of the indices `sets`, which may repeat, as a new batch."""
        fields = ("moments", "size", "resolution", "weights", "all_pairs")
        taken = {name: x[sets] for name in fields if (x := getattr(self, name)) is not None}
        if self.spins is not None and len(self.spins) > 1:
            taken["spins"] = self.spins[sets]
        return dataclasses.replace(self, batch=(len(sets),), **taken)

    def merged(self) -> "Dataset":
        """Merge equal rows into one with their total weight, if that saves many rows.

        The objective stays the same, but the counts are lost, so the result is only for fitting.
        Only one dense set of rows without missing cells is merged.
        """
        spins = self.spins
        if not isinstance(spins, np.ndarray) or len(spins) > 1:
            return self
        if (np.abs(spins[..., : self.n_visible]) != 1).any():
            return self
        packed = np.ascontiguousarray(np.packbits(spins[0] > 0, axis=1))
        words = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, group = np.unique(words, return_index=True, return_inverse=True)
        if len(words) - len(first) < max(1000, len(words) // 4):
            return self
        assert self.weights is not None
        weights = np.array([np.bincount(group, row) for row in self.weights])
        return dataclasses.replace(self, spins=spins[:, first], weights=weights, counts=None)


def is_dense(n_spins: int, n_edges: int) -> bool:
    """Tell whether so many pairs are edges that an (N, N) matrix is faster than an edge list."""
    return n_edges >= _DENSE_SHARE * n_spins**2


def row_slices(n_rows: int, width: int) -> Iterator[slice]:
    """Yield consecutive slices of the rows, of a bounded size if a row has `width` cells."""
    step = max(1, _CELLS_AT_ONCE // max(1, width))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def features(edges: np.ndarray, spins: Float[np.ndarray, "... N"]) -> Float[np.ndarray, "... N+E"]:
    """Give the sufficient statistics of each row: its spins, and then s_i s_j for each edge."""
    return np.concatenate([spins, spins[..., edges[:, 0]] * spins[..., edges[:, 1]]], -1)


def pair_sums(graph: Graph, left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, " E"]:
    """Sum left[:, i] * right[:, j] over the rows, for each edge (i, j)."""
    i, j = graph.edges.T
    if is_dense(graph.n_spins, graph.n_edges):
        return (left.T @ right)[i, j]
    parts = row_slices(len(left), len(i))
    return np.sum([(left[rows][:, i] * right[rows][:, j]).sum(0) for rows in parts], axis=0)


def mean_filled(spins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Replace each missing cell by the weighted mean of its column.

    The mean is shrunk a little, so that a filled cell is never +-1, as the observed ones are.
    """
    seen = weights @ ~np.isnan(spins)
    means = weights @ np.nan_to_num(spins) / np.where(seen > 0, seen, 1)
    return np.where(np.isnan(spins), (1 - 1e-6) * means, spins)


def row_moments(graph: Graph, spins: Any, weights: np.ndarray) -> Float[np.ndarray, " N+E"]:
    """Compute the weighted means of s_i, and then of s_i s_j on each edge, over the rows.

    Missing cells take their column's mean here. That is only a start, which `missing.py` corrects.
    """
    if isinstance(spins, np.ndarray) and np.isnan(spins).any():
        spins = mean_filled(spins, weights)
    total = np.zeros(graph.n_spins + graph.n_edges)
    for rows in row_slices(len(spins), graph.n_spins):
        part = spins[rows]
        weighted = weights[rows, None] * part
        total += np.concatenate([weighted.sum(axis=0), pair_sums(graph, weighted, part)])
    return total


def smoothed_means(data: Dataset) -> Float[np.ndarray, "D N"]:
    """Give the mean of each spin, drawn towards 0 by one observation so that none is +-1."""
    shrinkage = np.clip(data.resolution[:, None], 1e-6, 0.5)
    return data.moments[:, : data.graph.n_spins] * (1 - shrinkage)


def drawn_rows(
    data: Dataset, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "D count N"]:
    """Draw rows of each data set by their weights, with replacement."""
    sets = map(data.rows, range(len(data.size)))
    return np.array([spins[rng.choice(len(w), count, p=w / w.sum())] for spins, w in sets], "f")


def load_data(data: Any, levels: Levels | None = None) -> Observed:
    """Turn any input of `fit`, such as a path or an array, into samples, sparse rows or moments."""
    if isinstance(data, str | os.PathLike):
        return read_samples(data, transpose=False)
    if scipy.sparse.issparse(data):
        return sparse_rows(data) or as_samples(data.toarray())
    return data if isinstance(data, Moments) else as_samples(data, levels)


def graph_for(graph: Graph | None, data: Observed, n_hidden: int) -> Graph:
    """Give the graph to fit: `graph`, checked against the data.

    None stands for all pairs, or with hidden spins for a restricted Boltzmann machine. The graph
    takes the names of the data's columns, unless it has labels of its own.
    """
    names, n_visible = None if isinstance(data, Moments) else data.names, _count_spins(data)
    if graph is None and n_hidden:
        visible, hidden = np.divmod(np.arange(n_visible * n_hidden), n_hidden)
        graph = Graph(n_visible + n_hidden, np.column_stack([visible, n_visible + hidden]))
    graph = complete(n_visible) if graph is None else single_graph(graph, "fit")
    _check_columns(data, graph, n_hidden)
    if graph.labels or names is None:
        return graph
    unused = (name for k in itertools.count() if (name := f"hidden_{k}") not in names)
    return Graph(graph.n_spins, graph.edges, [*names, *itertools.islice(unused, n_hidden)])


def _count_spins(data: Observed) -> int:
    """Give the number of spins (columns) in the data."""
    return np.shape(data.magnetization)[-1] if isinstance(data, Moments) else data.shape[-1]


def _check_columns(data: Observed, graph: Graph, n_hidden: int) -> None:
    """Raise an `InputError` unless the data have one column for each visible spin of the graph."""
    n_columns = _count_spins(data)
    if graph.n_spins == n_columns + n_hidden:
        return
    spins = f"{graph.n_spins} spins" + (f", of which {n_hidden} are hidden" if n_hidden else "")
    advice = "Give one column for each visible spin, and one row for each observation."
    if graph.n_spins > n_columns:
        advice += f" To fit the last spins as hidden ones, set hidden={graph.n_spins - n_columns}."
    raise InputError(f"The data have {n_columns} columns, but the graph has {spins}. {advice}")


def column_order(samples: Samples | SparseRows, graph: Graph) -> Any:
    """Give the index of the samples' column for each of the graph's first spins, matched by name.

    Without matching names the order stays. It raises if only some of the graph's names are found.
    """
    labels = spin_names(graph)[: samples.shape[-1]]
    column = {str(name): k for k, name in enumerate(samples.names or ())}
    shared = [column[str(label)] for label in labels if str(label) in column]
    if len(shared) == len(labels):
        return shared
    if shared and all(isinstance(label, str) for label in labels):
        absent = next(label for label in labels if str(label) not in column)
        raise InputError(f"The data have no column {absent!r}. Use the names of the graph's spins.")
    return slice(None)


def are_counts(weights: np.ndarray) -> Bool[np.ndarray, " *sets"]:
    """Tell whether all weights on the last axis are whole numbers, up to float32's rounding."""
    return (np.abs(weights - weights.round()) <= 2e-6 * weights).all(axis=-1)


def _observations_per_row(counts: np.ndarray | None, n_rows: int) -> Float[np.ndarray, " n"]:
    """Give the number of observations in each row: `counts` if they are whole numbers, else 1."""
    return counts.round() if counts is not None and are_counts(counts) else np.ones(n_rows)


def table_for(data: Samples | SparseRows, graph: Graph, n_hidden: int) -> Any:
    """Check loaded samples against the graph, and give rows with a column for each of its spins."""
    _check_columns(data, graph, n_hidden)
    spins = (
        data if isinstance(data, SparseRows) else np.asarray(data)[..., column_order(data, graph)]
    )
    if not n_hidden:
        return spins
    cells = np.asarray(spins[:], float)
    return np.concatenate([cells, np.full((*cells.shape[:-1], n_hidden), np.nan)], axis=-1)


def make_dataset(data: Observed, graph: Graph, weights: ArrayLike | None, n_hidden: int) -> Dataset:
    """Check loaded samples or moments against the graph, and build their `Dataset`."""
    if not isinstance(data, Moments):
        return rows_dataset(table_for(data, graph, n_hidden), graph, weights, data.counts, n_hidden)
    _check_columns(data, graph, n_hidden)
    if n_hidden:
        raise InputError("Hidden spins need samples, and these are moments.")
    if weights is not None:
        raise InputError("Weights go with samples. Moments are weighted already.")
    return _moments_dataset(data, graph)


def rows_dataset(
    spins: Any, graph: Graph, weights: ArrayLike | None, counts: Any, n_hidden: int
) -> Dataset:
    """Check the weights, and build the `Dataset` of rows of spins, of shape (..., n, N).

    `weights` are the user's, and `counts` those that came with the samples. They are multiplied,
    and either may be None.
    """
    n_rows = spins.shape[-2]
    try:
        given = np.ones(n_rows) if weights is None else np.asarray(weights, float)
        batch = np.broadcast_shapes(spins.shape[:-2], given.shape[:-1])
        valid = given.shape[-1:] == (n_rows,) and np.isfinite(given).all() and given.min() >= 0
    except (TypeError, ValueError):
        valid = False
    if valid and counts is not None:
        given = given * counts
    if not valid or not given.sum(axis=-1).all():
        raise InputError(
            f"weights must have shape (..., {n_rows}), be at least 0, and not all be 0."
        )
    given = np.broadcast_to(given, (*batch, n_rows)).reshape(-1, n_rows)
    counted = are_counts(given)
    given = np.where(counted[:, None], given.round(), given)
    shares = given / given.sum(axis=1, keepdims=True)
    effective = 1 / (shares**2 / np.maximum(_observations_per_row(counts, n_rows), 1)).sum(axis=1)
    size = np.where(counted, given.sum(axis=1), effective)
    resolution = np.clip(shares.min(axis=1, where=shares > 0, initial=1), 1e-9, 1 / size)
    dataset = Dataset(graph, batch, np.zeros(0), size, resolution, counts=counts, n_hidden=n_hidden)
    if isinstance(spins, SparseRows):
        return dataset.with_rows((spins,), shares)
    if spins.ndim > 2:
        spins = np.broadcast_to(spins, (*batch, *spins.shape[-2:]))
    return dataset.with_rows(spins.reshape(-1, *spins.shape[-2:]), shares)


def _moments_dataset(data: Moments, graph: Graph) -> Dataset:
    """Check that the given means and correlations are possible, and build their `Dataset`."""
    m, c = np.asarray(data.magnetization), np.asarray(data.correlation)
    all_pairs = None
    if c.shape == (*m.shape, graph.n_spins):
        all_pairs = c.reshape(-1, graph.n_spins, graph.n_spins)
        c = c[..., graph.edges[:, 0], graph.edges[:, 1]]
    if c.shape != (*m.shape[:-1], graph.n_edges):
        raise InputError(
            f"The correlation has shape {c.shape}. Give one value for each of the "
            f"{graph.n_edges} edges, or a matrix of all pairs."
        )
    moments = np.concatenate([m, c], axis=-1).reshape(-1, graph.n_spins + graph.n_edges)
    probabilities = pair_probabilities(graph, moments)
    if probabilities.min(initial=0) < _LEAST_PROBABILITY:
        i, j = graph.edges[np.argwhere(probabilities < _LEAST_PROBABILITY)[0, -1]]
        raise InputError(
            f"No distribution has the moments of spins {i} and {j}. "
            "Give raw moments <s_i s_j> of spins +-1, not covariances or 0/1 frequencies."
        )
    size = np.full(len(moments), data.n_samples or math.nan)
    smallest = probabilities.min(axis=(0, 2), where=probabilities > 1e-9, initial=1e-3)
    resolution = np.where(np.isnan(size), smallest, 1 / size)
    return Dataset(graph, m.shape[:-1], moments, size, resolution, all_pairs=all_pairs)


def pair_probabilities(graph: Graph, moments: np.ndarray) -> Float[np.ndarray, "4 D E"]:
    """Compute the probabilities of the states ++, +-, -+ and -- of each edge from the moments."""
    first, second = (moments[:, ends] for ends in graph.edges.T)
    c = moments[:, graph.n_spins :]
    return np.array(
        [(1 + s * first + t * second + s * t * c) / 4 for s in (1, -1) for t in (1, -1)]
    )


def seen_shares(data: Dataset) -> Float[np.ndarray, "D N+E"]:
    """Give the weighted share of the rows that show each spin, and both spins of each edge.

    It is 1 where no cell is missing. Hidden spins count as shown.
    """
    if not data.has_missing_cells:
        return np.ones(data.moments.shape)
    sets, is_visible = map(data.rows, range(len(data.size))), data.is_visible[: data.graph.n_spins]
    return np.array([row_moments(data.graph, 1.0 - np.isnan(x) * is_visible, w) for x, w in sets])


def negligible_gradient(data: Dataset) -> float:
    """Give a tolerance for the gradient that lies far below the sampling noise of the moments.

    It scales with the variance of the spins, so it also suits two spins that are rarely active.
    """
    variances = 1 - data.moments[:, : data.n_visible] ** 2
    varying = variances[variances > 1e-9]
    typical = np.quantile(varying, 0.25) if varying.size else 1
    return float(0.05 * typical / np.sqrt(np.nan_to_num(data.size, nan=1e12).max()))
