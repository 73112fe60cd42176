"""Missing cells: each row stands for its completions, weighted by the model."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import Dataset, is_dense
from jaxloop.numerics.seeds import random_stream

_MAX_CELLS = 2**24  # in the completions of one data set
_MAX_GAPS = 20
DRAWS = 8
_SWEEPS = 20
# Chains for each row are added while all of them together stay below this size.
_CHAIN_CELLS = 2**19


class Completions(NamedTuple):
    spins: Float[np.ndarray, "M N"]
    row: Int[np.ndarray, " M"]
    probability: Float[np.ndarray, " M"]  # given the row's observed cells
    log_weight: Float[np.ndarray, " n"]  # of each row, summed over its completions
    sampled: Bool[np.ndarray, " n"]  # too many to list, so log_weight is not known


def coupling_matrix(graph: Graph, J: np.ndarray) -> scipy.sparse.csr_array:
    upper = scipy.sparse.csr_array((J, graph.edges.T), (graph.n_spins,) * 2)
    return upper + upper.T


def pulls(graph: Graph, J: np.ndarray, spins: np.ndarray) -> Float[np.ndarray, "n N"]:
    matrix = coupling_matrix(graph, J)
    return spins @ (matrix.toarray() if is_dense(graph.n_spins, graph.n_edges) else matrix)


def can_be_listed(data: Dataset, share: float = 1.0) -> bool:
    """Whether all completions of all rows fit this share of the room."""
    n_gaps = np.isnan(np.asarray(data.spins)).sum(axis=-1)
    if n_gaps.max() > _MAX_GAPS:
        return False
    cells = (2.0**n_gaps).sum(axis=1).max() * data.graph.n_spins
    return bool(n_gaps.max() <= 3 or cells <= share * _MAX_CELLS)


def complete_rows(
    graph: Graph,
    parameters: np.ndarray,
    spins: np.ndarray,
    rng: np.random.Generator,
    share: float = 1.0,
) -> Completions:
    """List all completions of the rows with few gaps, in a share of the room. Draw the others."""
    h, J = np.split(parameters, [graph.n_spins])
    gaps = np.isnan(spins)
    n_gaps = gaps.sum(axis=1)
    with_gaps = np.bincount(n_gaps, minlength=_MAX_GAPS + 1)[: _MAX_GAPS + 1]
    cells = np.cumsum(with_gaps * 2.0 ** np.arange(_MAX_GAPS + 1)) * graph.n_spins
    sampled = n_gaps > max(3, np.searchsorted(cells, share * _MAX_CELLS, side="right") - 1)
    copies = np.where(sampled, DRAWS, 2 ** np.minimum(n_gaps, _MAX_GAPS))
    row = np.repeat(np.arange(len(spins)), copies)
    starts = np.cumsum(copies) - copies
    number = (np.arange(len(row)) - starts[row]).astype(np.int32)
    place = np.clip(np.cumsum(gaps, axis=1) - 1, 0, 30).astype(np.int8)
    filled = np.where(gaps[row], 2.0 * ((number[:, None] >> place[row]) & 1) - 1, spins[row])
    drawn = sampled[row]
    chains = GapChains(graph, spins[row[drawn]], rng)
    filled[drawn] = chains.advance(parameters, _SWEEPS)

    energy = np.where(drawn, 0, ((h + pulls(graph, J, filled) / 2) * filled).sum(axis=1))
    log_weight = np.logaddexp.reduceat(energy, starts)
    return Completions(filled, row, np.exp(energy - log_weight[row]), log_weight, sampled)


class GapChains:
    """Gibbs sweeps over the gaps of each row. The first fills each from what is known so far."""

    def __init__(self, graph: Graph, spins: np.ndarray, rng: np.random.Generator) -> None:
        self._graph, self._rng, self._filled = graph, rng, np.nan_to_num(spins).astype(np.float32)
        self._gaps = [(k, np.flatnonzero(x)) for k, x in enumerate(np.isnan(spins).T) if x.any()]

    def advance(self, parameters: np.ndarray, sweeps: int) -> Float[np.ndarray, "n N"]:
        graph, filled = self._graph, self._filled
        matrix = coupling_matrix(graph, parameters[graph.n_spins :].astype(np.float32))
        # Whole rows are gathered much faster than chosen cells.
        dense = matrix.toarray() if 16 * matrix.nnz >= graph.n_spins**2 else None
        for _ in range(sweeps):
            for spin, rows in self._gaps:
                if dense is None:
                    around = slice(*matrix.indptr[spin : spin + 2])
                    pull = filled[np.ix_(rows, matrix.indices[around])] @ matrix.data[around]
                else:
                    pull = filled.take(rows, axis=0) @ dense[spin]
                is_up = self._rng.random(len(rows)) < scipy.special.expit(
                    2 * (parameters[spin] + pull)
                )
                filled[rows, spin] = 2 * is_up - 1
        return filled.astype(float)


class DrawnGaps:
    """Completions that follow the parameters of a batch as they change, at a few sweeps a time."""

    def __init__(self, data: Dataset, parameters: np.ndarray, seed: int) -> None:
        self._data, rng = data, random_stream(seed, "gap chains")
        has_gaps = np.isnan(np.asarray(data.spins)).any(axis=(0, 2))
        copies = np.clip(_CHAIN_CELLS // (has_gaps.sum() * data.graph.n_spins), 1, DRAWS)
        copies = np.where(has_gaps, copies, 1)
        row = np.repeat(np.arange(len(copies)), copies)
        sets = [data.rows(k) for k in range(len(parameters))]
        self._weights = np.array([(weights / copies)[row] for _, weights in sets])
        self._chains = [GapChains(data.graph, spins[row], rng) for spins, _ in sets]
        self._draw(parameters, _SWEEPS // 2)

    def _draw(self, parameters: np.ndarray, sweeps: int = 2) -> list[np.ndarray]:
        return [
            chains.advance(x, sweeps) for chains, x in zip(self._chains, parameters, strict=True)
        ]

    def data(self, parameters: np.ndarray, snapshots: int = 1) -> Dataset:
        spins = np.concatenate([self._draw(parameters) for _ in range(snapshots)], axis=1)
        return self._data.with_rows(spins, np.tile(self._weights, snapshots) / snapshots)


def expected_data(data: Dataset, parameters: np.ndarray, seed: int) -> Dataset:
    """The complete data that the models expect."""
    if not data.incomplete:
        return data
    if not can_be_listed(data):
        return DrawnGaps(data, parameters, seed).data(parameters, 4)
    rng = random_stream(seed, "gaps")
    sets = [complete_rows(data.graph, x, data.rows(k)[0], rng) for k, x in enumerate(parameters)]
    size = max(len(each.row) for each in sets)
    weights = [data.rows(k)[1][each.row] * each.probability for k, each in enumerate(sets)]
    if data.spins is not None and len(data.spins) == 1:
        sets = sets[:1]
    spins = np.stack([np.pad(x.spins, ((0, size - len(x.row)), (0, 0)), mode="edge") for x in sets])
    return data.with_rows(spins, np.stack([np.pad(w, (0, size - len(w))) for w in weights]))
