"""Missing cells: each row stands for its completions, weighted by the model.

A completion is a copy of a row with every missing cell set to +1 or -1. The completions of a row
with few missing cells are all listed. Those of other rows are drawn by Gibbs sampling.

Hidden spins are missing in every row. Those that are not coupled to each other are independent
given the rest, so they are summed in closed form, and a completion holds their means.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxloop.graphs.graph import Graph, coupling_matrix, degrees, per_graph
from jaxloop.inverse.datasets.dataset import Dataset, is_dense
from jaxloop.numerics.seeds import random_stream

_MAX_CELLS = 2**24  # in the completions of one data set
_MAX_MISSING = 20  # in a row whose completions are listed
DRAWS = 8  # completions of a row that has too many to list
_SWEEPS = 20
# A row gets several chains, as long as all chains together have fewer cells than this.
_CHAIN_CELLS = 2**19


class Completions(NamedTuple):
    """M ways to fill in the missing cells of n rows, with their probabilities under a model."""

    spins: Float[np.ndarray, "M N"]
    row: Int[np.ndarray, " M"]  # the index of the row that each one completes
    probability: Float[np.ndarray, " M"]  # given the row's observed cells
    log_weight: Float[np.ndarray, " n"]  # of each row, summed over its completions
    sampled: Bool[np.ndarray, " n"]  # the rows whose completions are drawn: no valid log_weight


def local_fields(graph: Graph, J: np.ndarray, spins: np.ndarray) -> Float[np.ndarray, "n N"]:
    """Compute sum_j J_ij s_j, the local field without h, for each spin i of each row."""
    matrix = coupling_matrix(graph, J)
    return spins @ (matrix.toarray() if is_dense(graph.n_spins, graph.n_edges) else matrix)


def log_weights_and_fields(
    graph: Graph, parameters: np.ndarray, spins: np.ndarray, is_summed: Bool[np.ndarray, " N"]
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n N"]]:
    """Give each row's log weight and local fields. The spins to be summed over must be 0 in it."""
    h, J = np.split(parameters, [graph.n_spins])
    fields = h + local_fields(graph, J, spins)
    of_summed = np.logaddexp(fields[:, is_summed], -fields[:, is_summed]).sum(axis=1)
    return ((h + fields) * spins).sum(axis=1) / 2 + of_summed, fields


@per_graph
def summed_spins(graph: Graph, n_hidden: int) -> Bool[np.ndarray, " N"]:
    """Mark as many hidden spins as is easy, such that no two of them are coupled."""
    is_summed = np.arange(graph.n_spins) >= graph.n_spins - n_hidden
    among = Graph(graph.n_spins, graph.edges[is_summed[graph.edges].all(axis=1)])
    neighbours = coupling_matrix(among, np.ones(among.n_edges))
    for spin in np.argsort(degrees(among), kind="stable") if among.n_edges else []:
        if is_summed[spin]:
            is_summed[neighbours.indices[slice(*neighbours.indptr[spin : spin + 2])]] = False
    return is_summed


def can_be_listed(data: Dataset, share: float = 1.0) -> bool:
    """Tell whether all ways to fill in the missing cells are few enough to be enumerated.

    They may take this `share` of the budget of cells. Up to three missing cells in a row always
    pass.
    """
    is_summed = summed_spins(data.graph, data.n_hidden)
    n_missing = (np.isnan(np.asarray(data.spins)) & ~is_summed).sum(axis=-1)
    if n_missing.max() > _MAX_MISSING:
        return False
    cells = (2.0**n_missing).sum(axis=1).max() * data.graph.n_spins
    return bool(n_missing.max() <= 3 or cells <= share * _MAX_CELLS)


def listed_rows(n_missing: np.ndarray, cost: int, budget: float) -> Bool[np.ndarray, " n"]:
    """Mark the rows with the fewest missing cells, as far as their completions fit the budget.

    Each completion has this `cost`. Rows with up to three missing cells are always marked.
    """
    rows_by_n_missing = np.bincount(n_missing, minlength=_MAX_MISSING + 1)[: _MAX_MISSING + 1]
    costs = np.cumsum(rows_by_n_missing * 2.0 ** np.arange(_MAX_MISSING + 1)) * cost
    return n_missing <= max(3, np.searchsorted(costs, budget, side="right") - 1)


def complete_rows(
    data: Dataset,
    parameters: np.ndarray,
    spins: np.ndarray,
    rng: np.random.Generator | None,
    share: float = 1.0,
) -> Completions:
    """Fill in the missing cells of the rows `spins` in several ways, weighted by the model.

    Rows with few missing cells get all their completions, within this `share` of the budget of
    cells. Each other row gets `DRAWS` completions of equal weight, by Gibbs sampling. Without
    `rng` those are not drawn, and mean nothing.
    """
    graph, is_summed = data.graph, summed_spins(data.graph, data.n_hidden)
    is_missing = np.isnan(spins) & ~is_summed
    n_missing = is_missing.sum(axis=1)
    sampled = ~listed_rows(n_missing, graph.n_spins, share * _MAX_CELLS)
    copies = np.where(sampled, DRAWS, 2 ** np.minimum(n_missing, _MAX_MISSING))
    row = np.repeat(np.arange(len(spins)), copies)
    starts = np.cumsum(copies) - copies
    number = (np.arange(len(row)) - starts[row]).astype(np.int32)
    bit = np.clip(np.cumsum(is_missing, axis=1) - 1, 0, 30).astype(np.int8)
    filled = np.where(is_missing[row], 2.0 * ((number[:, None] >> bit[row]) & 1) - 1, spins[row])
    drawn = sampled[row]
    if rng is not None:
        filled[drawn] = MissingCellChains(graph, spins[row[drawn]], rng).advance(
            parameters, _SWEEPS
        )

    filled[:, is_summed] = 0
    energy, fields = log_weights_and_fields(graph, parameters, filled, is_summed)
    filled[:, is_summed], energy = np.tanh(fields[:, is_summed]), np.where(drawn, 0, energy)
    log_weight = np.logaddexp.reduceat(energy, starts)
    return Completions(filled, row, np.exp(energy - log_weight[row]), log_weight, sampled)


class MissingCellChains:
    """One Gibbs chain for each row, over its missing cells, with the observed cells held fixed.

    Missing cells start at `first`. With 0, the first sweep fills each from what is known so far.
    """

    def __init__(
        self, graph: Graph, spins: np.ndarray, rng: np.random.Generator, first: Any = 0
    ) -> None:
        """Start a Gibbs chain for each row, and note which rows lack each spin."""
        self._graph, self._rng, self._filled = (
            graph,
            rng,
            np.where(np.isnan(spins), first, spins).astype(np.float32),
        )
        self._missing = [(k, np.flatnonzero(x)) for k, x in enumerate(np.isnan(spins).T) if x.any()]

    def advance(self, parameters: np.ndarray, sweeps: int) -> Float[np.ndarray, "n N"]:
        """Run Gibbs sweeps under the model of `parameters`, and return the filled-in rows."""
        graph, filled = self._graph, self._filled
        matrix = coupling_matrix(graph, parameters[graph.n_spins :].astype(np.float32))
        # Whole rows are gathered much faster than chosen cells.
        dense = matrix.toarray() if 16 * matrix.nnz >= graph.n_spins**2 else None
        for _ in range(sweeps):
            for spin, rows in self._missing:
                if dense is None:
                    around = slice(*matrix.indptr[spin : spin + 2])
                    field = filled[np.ix_(rows, matrix.indices[around])] @ matrix.data[around]
                else:
                    field = filled.take(rows, axis=0) @ dense[spin]
                is_up = self._rng.random(len(rows)) < scipy.special.expit(
                    2 * (parameters[spin] + field)
                )
                filled[rows, spin] = 2 * is_up - 1
        return filled.astype(float)


class DrawnCompletions:
    """Persistent Gibbs chains that fill in the missing cells of a batch of data sets.

    Each call runs only a few sweeps, so the chains follow the parameters as a fit changes them.
    """

    def __init__(self, data: Dataset, parameters: np.ndarray, seed: int) -> None:
        """Copy each row with missing cells a few times, and start chains that fill them in."""
        self._data, rng = data, random_stream(seed, "gap chains")
        has_missing = np.isnan(np.asarray(data.spins)).any(axis=(0, 2))
        copies = np.clip(_CHAIN_CELLS // (has_missing.sum() * data.graph.n_spins), 1, DRAWS)
        copies = np.where(has_missing, copies, 1)
        row = np.repeat(np.arange(len(copies)), copies)
        sets = [data.rows(k) for k in range(len(parameters))]
        self._weights = np.array([(weights / copies)[row] for _, weights in sets])
        self._chains = [MissingCellChains(data.graph, spins[row], rng) for spins, _ in sets]
        self._draw(parameters, _SWEEPS // 2)

    def _draw(self, parameters: np.ndarray, sweeps: int = 2) -> list[np.ndarray]:
        """Advance each data set's chains under its parameters, and return its filled-in rows."""
        return [
            chains.advance(x, sweeps) for chains, x in zip(self._chains, parameters, strict=True)
        ]

    def data(self, parameters: np.ndarray, snapshots: int = 1) -> Dataset:
        """Advance the chains, and give the data with their missing cells filled in.

        The rows of `snapshots` successive draws are pooled.
        """
        spins = np.concatenate([self._draw(parameters) for _ in range(snapshots)], axis=1)
        return self._data.with_rows(spins, np.tile(self._weights, snapshots) / snapshots)


def expected_data(data: Dataset, parameters: np.ndarray, seed: int) -> Dataset:
    """Replace each row by its completions, weighted by the model: the E step of EM.

    They are enumerated if they are few, and else drawn. Data without missing cells stay the same.
    """
    if not data.incomplete:
        return data
    if not can_be_listed(data):
        return DrawnCompletions(data, parameters, seed).data(parameters, 4)
    rng = random_stream(seed, "gaps")
    sets = [complete_rows(data, x, data.rows(k)[0], rng) for k, x in enumerate(parameters)]
    size = max(len(each.row) for each in sets)
    weights = [data.rows(k)[1][each.row] * each.probability for k, each in enumerate(sets)]
    if data.spins is not None and len(data.spins) == 1 and not data.n_hidden:
        sets = sets[:1]
    spins = np.stack([np.pad(x.spins, ((0, size - len(x.row)), (0, 0)), mode="edge") for x in sets])
    return data.with_rows(spins, np.stack([np.pad(w, (0, size - len(w))) for w in weights]))
