"""A batch of data sets on one graph, reduced to what a fit needs."""

import dataclasses
import math
import os
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxloop.data.conversion import as_samples
from jaxloop.data.moments import Moments
from jaxloop.data.samples import Samples
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, single_graph, spin_names
from jaxloop.graphs.lattices import complete
from jaxloop.io.observations import read_samples

# Moments printed with seven digits cannot tell a smaller probability from zero.
_EMPTY_CELL = 1e-12
_NEGATIVE_CELL = -1e-5
_NAMES_LISTED = 8


@dataclasses.dataclass(frozen=True)
class Dataset:
    """D data sets. Moments and parameters are vectors of N spins and then E edges."""

    graph: Graph
    batch: tuple[int, ...]
    moments: Float[np.ndarray, "D N+E"]
    size: Float[np.ndarray, " D"]  # the effective number of samples, or NaN
    resolution: Float[np.ndarray, " D"]  # the smallest probability that the data can show
    spins: Float[np.ndarray, "D_or_1 n N"] | None = None
    weights: Float[np.ndarray, "D n"] | None = None  # each row sums to 1

    @property
    def incomplete(self) -> bool:
        return self.spins is not None and bool(np.isnan(self.spins).any())

    def rows(self, index: int) -> tuple[Float[np.ndarray, "n N"], Float[np.ndarray, " n"]]:
        assert self.spins is not None and self.weights is not None
        return self.spins[index % len(self.spins)], self.weights[index]

    def with_rows(self, spins: np.ndarray, weights: np.ndarray) -> "Dataset":
        """The same sets, represented by other rows."""
        moments = [
            _moments(self.graph, spins[k % len(spins)], row) for k, row in enumerate(weights)
        ]
        return dataclasses.replace(self, moments=np.array(moments), spins=spins, weights=weights)


def features(graph: Graph, spins: Float[np.ndarray, "... N"]) -> Float[np.ndarray, "... N+E"]:
    return np.concatenate(
        [spins, spins[..., graph.edges[:, 0]] * spins[..., graph.edges[:, 1]]], -1
    )


def pair_sums(graph: Graph, left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, " E"]:
    """The sum over the rows of left_i right_j, for each edge (i, j)."""
    i, j = graph.edges.T
    if graph.n_spins**2 <= 64 * graph.n_edges:
        return (left.T @ right)[i, j]
    parts = np.array_split(np.arange(len(left)), 1 + len(left) * len(i) // 2**22)
    return np.sum([(left[rows][:, i] * right[rows][:, j]).sum(0) for rows in parts], axis=0)


def _moments(graph: Graph, spins: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " N+E"]:
    """Missing cells take their column's mean here: a start, which `missing` then corrects."""
    seen = weights @ ~np.isnan(spins)
    means = weights @ np.nan_to_num(spins) / np.where(seen > 0, seen, 1)
    filled = np.where(np.isnan(spins), means, spins)
    return np.concatenate([means, pair_sums(graph, weights[:, None] * filled, filled)])


def load_data(data: Any) -> Samples | Moments:
    if isinstance(data, str | os.PathLike):
        return read_samples(data, transpose=False)
    return data if isinstance(data, Moments) else as_samples(data)


def _graph_for(graph: Graph | None, n_spins: int, names: Any) -> Graph:
    graph = complete(n_spins) if graph is None else single_graph(graph, "fit")
    if graph.n_spins != n_spins:
        raise InputError(
            f"The data have {n_spins} columns, but the graph has {graph.n_spins} spins. "
            "Give one column for each spin, and one row for each observation."
        )
    return graph if graph.labels or names is None else Graph(n_spins, graph.edges, names)


def aligned(samples: Samples, graph: Graph) -> np.ndarray:
    """The columns in the order of the graph's labels, if both have the same names."""
    spins = np.asarray(samples)
    if samples.names is None or graph.labels is None:
        return spins
    column = {str(name): k for k, name in enumerate(samples.names)}
    shared = [column[str(label)] for label in graph.labels if str(label) in column]
    if len(shared) == graph.n_spins:
        return spins[..., shared]
    if shared and all(isinstance(label, str) for label in graph.labels):
        absent = next(label for label in graph.labels if str(label) not in column)
        raise InputError(f"The data have no column {absent!r}. Use the names of the graph's spins.")
    return spins


def make_dataset(
    data: Samples | Moments, graph: Graph | None, weights: ArrayLike | None
) -> Dataset:
    if isinstance(data, Moments):
        if weights is not None:
            raise InputError("Weights go with samples. Moments are weighted already.")
        return _of_moments(data, graph)
    graph = _graph_for(graph, data.shape[-1], data.names)
    spins, n_rows = aligned(data, graph), data.shape[-2]
    try:
        counts = np.ones(n_rows) if weights is None else np.asarray(weights, float)
        batch = np.broadcast_shapes(spins.shape[:-2], counts.shape[:-1])
        valid = counts.shape[-1:] == (n_rows,) and np.isfinite(counts).all() and counts.min() >= 0
    except (TypeError, ValueError):
        valid = False
    if valid and data.counts is not None:
        counts = counts * data.counts
    if not valid or not counts.sum(axis=-1).all():
        raise InputError(
            f"weights must have shape (..., {n_rows}), be at least 0, and not all be 0."
        )
    counts = np.broadcast_to(counts, (*batch, n_rows)).reshape(-1, n_rows)
    if spins.ndim > 2:
        spins = np.broadcast_to(spins, (*batch, *spins.shape[-2:]))
    shares = counts / counts.sum(axis=1, keepdims=True)
    size = np.where((counts % 1).any(axis=1), 1 / (shares**2).sum(axis=1), counts.sum(axis=1))
    resolution = np.clip(shares.min(axis=1, where=shares > 0, initial=1), 1e-9, 1 / size)
    dataset = Dataset(graph, batch, np.zeros(0), size, resolution)
    return dataset.with_rows(spins.reshape(-1, *spins.shape[-2:]), shares)


def _of_moments(data: Moments, graph: Graph | None) -> Dataset:
    m, c = np.asarray(data.magnetization), np.asarray(data.correlation)
    graph = _graph_for(graph, m.shape[-1], None)
    if c.shape == (*m.shape, graph.n_spins):
        c = c[..., graph.edges[:, 0], graph.edges[:, 1]]
    if c.shape != (*m.shape[:-1], graph.n_edges):
        raise InputError(
            f"The correlation has shape {c.shape}. Give one value for each of the "
            f"{graph.n_edges} edges, or a matrix of all pairs."
        )
    moments = np.concatenate([m, c], axis=-1).reshape(-1, graph.n_spins + graph.n_edges)
    cells = pair_cells(graph, moments)
    if cells.min(initial=0) < _NEGATIVE_CELL:
        i, j = graph.edges[np.argwhere(cells < _NEGATIVE_CELL)[0, -1]]
        raise InputError(
            f"No distribution has the moments of spins {i} and {j}. "
            "Give raw moments <s_i s_j> of spins +-1, not covariances or 0/1 frequencies."
        )
    size = np.full(len(moments), data.n_samples or math.nan)
    smallest = cells.min(axis=(0, 2), where=cells > 1e-9, initial=1e-3)
    return Dataset(graph, m.shape[:-1], moments, size, np.where(np.isnan(size), smallest, 1 / size))


def pair_cells(graph: Graph, moments: np.ndarray) -> Float[np.ndarray, "4 D E"]:
    """The probabilities of ++, +-, -+ and -- on each edge."""
    first, second = (moments[:, ends] for ends in graph.edges.T)
    c = moments[:, graph.n_spins :]
    return np.array(
        [(1 + s * first + t * second + s * t * c) / 4 for s in (1, -1) for t in (1, -1)]
    )


def describe_degeneracy(data: Dataset) -> tuple[np.ndarray, str]:
    """Which sets have no finite maximum-likelihood fit on the face of it, and why."""
    graph, names = data.graph, spin_names(data.graph)
    constant = 1 - np.abs(data.moments[:, : graph.n_spins]) < _EMPTY_CELL
    empty = pair_cells(graph, data.moments) < _EMPTY_CELL
    for index in range(len(data.size) if data.incomplete else 0):
        spins, weights = data.rows(index)
        states = [(spins == state) * weights[:, None] for state in (1, -1)]
        constant[index] = ~(states[0].any(axis=0) & states[1].any(axis=0))
        empty[:, index] = [pair_sums(graph, a, b) == 0 for a in states for b in states]
    empty &= ~constant[:, graph.edges].any(axis=-1)
    perfect = empty.sum(axis=0) > 1

    def listed(what: str, items: list[str]) -> list[str]:
        more = f" and {len(items) - _NAMES_LISTED} more" if len(items) > _NAMES_LISTED else ""
        return [f"{what}: {', '.join(items[:_NAMES_LISTED])}{more}"] if items else []

    def pairs(flags: np.ndarray) -> list[str]:
        return [f"({names[i]!r}, {names[j]!r})" for i, j in graph.edges[flags.any(axis=0)]]

    causes = listed(
        "constant columns", [repr(names[i]) for i in np.flatnonzero(constant.any(0)).tolist()]
    )
    causes += listed("perfectly correlated pairs", pairs(perfect))
    causes += listed(
        "pairs that never take one of their four states", pairs(empty.any(0) & ~perfect)
    )
    return constant.any(axis=1) | empty.any(axis=(0, 2)), "; ".join(causes)
