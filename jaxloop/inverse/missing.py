"""Missing cells, by expectation maximisation: each row stands for its weighted completions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxloop.graphs.graph import Graph
from jaxloop.inverse.dataset import Dataset
from jaxloop.numerics.arrays import random_stream

_MAX_CELLS = 2**24  # in the completions of one data set
_DRAWS, _SWEEPS = 8, 20


class Completions(NamedTuple):
    spins: Float[np.ndarray, "M N"]
    row: Int[np.ndarray, " M"]
    probability: Float[np.ndarray, " M"]  # given the row's observed cells
    log_weight: Float[np.ndarray, " n"]  # of each row, summed over its completions
    sampled: Bool[np.ndarray, " n"]  # too many to list, so log_weight is not known


def coupling_matrix(graph: Graph, J: np.ndarray) -> scipy.sparse.csr_array:
    upper = scipy.sparse.csr_array((J, graph.edges.T), (graph.n_spins,) * 2)
    return upper + upper.T


def complete_rows(
    graph: Graph, parameters: np.ndarray, spins: np.ndarray, seed: int
) -> Completions:
    """List all completions of the rows with few gaps, and draw some for the others."""
    h, matrix = parameters[: graph.n_spins], coupling_matrix(graph, parameters[graph.n_spins :])
    gaps = np.isnan(spins)
    n_gaps = gaps.sum(axis=1)
    cells = (
        np.cumsum(np.bincount(np.minimum(n_gaps, 21), minlength=21)[:21] * 2.0 ** np.arange(21))
        * graph.n_spins
    )
    sampled = n_gaps > max(3, np.searchsorted(cells, _MAX_CELLS, side="right") - 1)
    copies = np.where(sampled, _DRAWS, 2 ** np.minimum(n_gaps, 20))
    row = np.repeat(np.arange(len(spins)), copies)
    starts = np.cumsum(copies) - copies
    number = (np.arange(len(row)) - starts[row]).astype(np.int32)
    place = np.clip(np.cumsum(gaps, axis=1) - 1, 0, 30).astype(np.int8)
    filled = np.where(gaps[row], 2.0 * ((number[:, None] >> place[row]) & 1) - 1, spins[row])
    drawn = sampled[row]
    filled[drawn] = _draw(h, matrix, spins[row[drawn]], random_stream(seed, "gaps"))

    energy = np.where(drawn, 0, ((h + (matrix @ filled.T).T / 2) * filled).sum(axis=1))
    log_weight = np.logaddexp.reduceat(energy, starts)
    return Completions(filled, row, np.exp(energy - log_weight[row]), log_weight, sampled)


def _draw(
    h: np.ndarray, matrix: scipy.sparse.csr_array, spins: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Gibbs sweeps over the gaps. The first fills each from what is known so far."""
    gaps = [np.flatnonzero(column) for column in np.isnan(spins).T]
    filled = np.nan_to_num(spins)
    for _ in range(_SWEEPS if len(spins) else 0):
        for spin, rows in enumerate(gaps):
            around = slice(*matrix.indptr[spin : spin + 2])
            field = h[spin] + filled[np.ix_(rows, matrix.indices[around])] @ matrix.data[around]
            filled[rows, spin] = 2.0 * (rng.random(len(rows)) < scipy.special.expit(2 * field)) - 1
    return filled


def expected_data(data: Dataset, parameters: np.ndarray, seed: int) -> tuple[Dataset, bool]:
    """The complete data that the models expect, and whether any of it was drawn at random."""
    sets = [complete_rows(data.graph, x, data.rows(k)[0], seed) for k, x in enumerate(parameters)]
    size = max(len(each.row) for each in sets)
    weights = [data.rows(k)[1][each.row] * each.probability for k, each in enumerate(sets)]
    sampled = any(each.sampled.any() for each in sets)
    if data.spins is not None and len(data.spins) == 1 and not sampled:
        sets = sets[:1]
    spins = np.stack([np.pad(x.spins, ((0, size - len(x.row)), (0, 0)), mode="edge") for x in sets])
    return data.with_rows(
        spins, np.stack([np.pad(w, (0, size - len(w))) for w in weights])
    ), sampled
