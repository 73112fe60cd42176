"""Compare a fitted model with data, in statistics that it was not fitted to."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jaxloop.analysis.sampling import sample
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import Dataset, features, row_slices, seen_shares
from jaxloop.inverse.datasets.missing import expected_data
from jaxloop.model import Ising
from jaxloop.numerics.seeds import random_stream
from jaxloop.plot.checks import draw_check

_MAX_TRIPLES, MAX_ENUMERATED = 5000, 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitCheck:
    """A comparison of a model with data, in statistics that a pairwise fit need not match.

    `Fit.check` returns it. A triple's correlation is `<(s_i - m_i)(s_j - m_j)(s_k - m_k)>`.

    Attributes:
        data_activity: The share of the rows in which 0, 1, ..., N spins are +1, of shape (N + 1,).
        model_activity: The same probabilities under the model.
        independent_activity: The same for independent spins with the data's means.
        activity_error: The standard error of `data_activity`.
        triples: The indices of the spins of each triple, of shape (T, 3).
        data_triples: Their correlations in the data, of shape (T,).
        model_triples: The same under the model.
        triple_error: The standard error of `data_triples`.
        missing: The share of the data's cells that the model itself filled in, which favours it.
    """

    data_activity: Float[np.ndarray, " N+1"]
    model_activity: Float[np.ndarray, " N+1"]
    independent_activity: Float[np.ndarray, " N+1"]
    activity_error: Float[np.ndarray, " N+1"]
    triples: Int[np.ndarray, "T 3"]
    data_triples: Float[np.ndarray, " T"]
    model_triples: Float[np.ndarray, " T"]
    triple_error: Float[np.ndarray, " T"]
    missing: float

    def plot(self, axes: Any = None) -> Any:
        """Draw the distributions of the active spins, and the model's triples against the data's.

        Args:
            axes: Two matplotlib axes to draw into. None makes a new figure.

        Returns:
            The two axes.
        """
        return draw_check(self, axes)

    def __repr__(self) -> str:
        def rms(values: np.ndarray) -> str:
            return f"{np.sqrt((values**2).sum() / max(1, len(values))):.2g}"

        model, independent = (
            np.abs(x - self.data_activity).sum() / 2
            for x in (self.model_activity, self.independent_activity)
        )
        noise = self.activity_error.sum() / math.sqrt(2 * math.pi)
        caveat = f"\nThe model filled in {self.missing:.1%} of the cells, which favours it."
        return (
            f"Active spins: the model misplaces {model:.1%} of the rows, independent spins "
            f"{independent:.1%}, and the data's noise about {noise:.1%}.\n"
            f"{len(self.triples)} triples: the model's RMS error is "
            f"{rms(self.model_triples - self.data_triples)}, that of independent spins "
            f"{rms(self.data_triples)}, and the data's noise {rms(self.triple_error)}."
            + (caveat if self.missing else "")
        )


def _choose_triples(n_spins: int, seed: int) -> Int[np.ndarray, "T 3"]:
    """List the triples of spins to compare: all, or a random `_MAX_TRIPLES` if there are more."""
    if math.comb(n_spins, 3) <= _MAX_TRIPLES:
        return np.array(list(itertools.combinations(range(n_spins), 3)), int).reshape(-1, 3)
    rng = random_stream(seed, "triples")
    drawn = np.unique(np.sort(rng.integers(n_spins, size=(8 * _MAX_TRIPLES, 3)), axis=1), axis=0)
    distinct = drawn[(np.diff(drawn, axis=1) > 0).all(axis=1)]
    return distinct[np.sort(rng.permutation(len(distinct))[:_MAX_TRIPLES])]


def _row_statistics(spins: Any, weights: np.ndarray, triples: np.ndarray) -> tuple[np.ndarray, ...]:
    """Compute the means, the activity and the connected triple correlations of weighted rows.

    The activity is the distribution of the number of spins at +1, of shape (N + 1,).
    """
    n_rows, n_spins = spins.shape
    parts = list(row_slices(n_rows, max(n_spins, len(triples))))
    means = sum(weights[rows] @ spins[rows] for rows in parts)
    activity, sums = np.zeros(n_spins + 1), np.zeros(len(triples))
    for rows in parts:
        part = spins[rows]
        activity += np.bincount((part > 0).sum(axis=1), weights[rows], n_spins + 1)
        deviation = np.ascontiguousarray((part - means).T)
        products = deviation[triples[:, 0]] * deviation[triples[:, 1]] * deviation[triples[:, 2]]
        sums += products @ weights[rows]
    return np.asarray(means), activity, sums


def _triple_variances(
    spins: Any, weights: np.ndarray, means: np.ndarray, triples: np.ndarray
) -> Float[np.ndarray, " T"]:
    """Estimate the sampling variance of each triple's connected correlation, per observation.

    Divide it by the size of the data to get the squared error. The means are estimates too, which
    adds a term for each pair of the triple.
    """
    parts, (i, j, k) = list(row_slices(len(weights), max(len(means), len(triples)))), triples.T
    covariances, sums = np.zeros((3, len(triples))), np.zeros((2, len(triples)))
    for rows in parts:
        d = np.ascontiguousarray((spins[rows] - means).T)
        covariances += [(d[a] * d[b]) @ weights[rows] for a, b in ((j, k), (i, k), (i, j))]
    for rows in parts:
        d = np.ascontiguousarray((spins[rows] - means).T)[triples.T]
        influence = d.prod(axis=0) - np.einsum("ct,ctr->tr", covariances, d)
        sums += [influence @ weights[rows], influence**2 @ weights[rows]]
    return np.maximum(sums[1] - sums[0] ** 2, 0)


def all_states(
    graph: Graph, parameters: Float[np.ndarray, "D N+E"]
) -> tuple[Float[np.ndarray, "states N"], Float[np.ndarray, "D states"]]:
    """List the states of a small graph, with their probabilities under each row of h and J."""
    states = 2.0 * (np.arange(2**graph.n_spins)[:, None] >> np.arange(graph.n_spins) & 1) - 1
    return states, scipy.special.softmax(parameters @ features(graph.edges, states).T, axis=1)


def _weighted_states(
    data: Dataset, parameters: np.ndarray, model: Ising, n_samples: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the model's visible spins with weights: in all states if it is small, else drawn ones.

    The weights are the exact probabilities, or 1 / `n_samples`.
    """
    if data.graph.n_spins <= MAX_ENUMERATED:
        states, (weights,) = all_states(data.graph, parameters)
    else:
        states, weights = (
            np.asarray(sample(model, 1.0, n_samples, seed=seed)),
            np.full(n_samples, 1 / n_samples),
        )
    return states[:, : data.n_visible], weights


def check_fit(
    data: Dataset, parameters: np.ndarray, model: Ising, n_samples: int, seed: int
) -> FitCheck:
    """Compare one model with its data in the number of active spins and in triple correlations.

    `parameters` are the model's h and J on the data's graph, by which missing cells are filled in.
    """
    if data.spins is None:
        raise InputError("The check needs samples, and these are moments. Pass some to check().")
    triples, size = _choose_triples(data.n_visible, seed), data.size[0]
    spins, weights = (
        expected_data(data, parameters, seed) if data.has_missing_cells else data
    ).rows(0)
    rows = (spins[:, : data.n_visible] if data.n_hidden else spins, weights)
    means, activity, of_data = _row_statistics(*rows, triples)
    _, expected, of_model = _row_statistics(
        *_weighted_states(data, parameters, model, n_samples, seed), triples
    )
    independent = np.ones(1)
    for up in (1 + means) / 2:
        independent = np.convolve(independent, [1 - up, up])
    error = np.sqrt(np.maximum(activity * (1 - activity), 0) / size)
    triple_error = np.sqrt(_triple_variances(*rows, means, triples) / size)
    missing = float(1 - seen_shares(data)[0, : len(means)].mean().round(12))
    return FitCheck(
        activity, expected, independent, error, triples, of_data, of_model, triple_error, missing
    )
