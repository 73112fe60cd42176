"""The probability of each cell of a row, given the row's other cells."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jaxloop.engine.problem import build_problem
from jaxloop.engine.solver import solve_quietly
from jaxloop.errors import warn
from jaxloop.graphs.graph import Graph, coupling_matrix
from jaxloop.inverse.datasets.dataset import Dataset, row_slices
from jaxloop.inverse.datasets.missing import (
    MissingCellChains,
    complete_rows,
    listed_rows,
    log_weights_and_fields,
    summed_spins,
)
from jaxloop.methods.auto.costs import is_instantly_summed
from jaxloop.methods.base import Method
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.monitor import Monitor
from jaxloop.numerics.seeds import random_stream

_LISTING_WORK, _ELIMINATION_WORK = 2**28, 2**34  # each is some seconds
_FAR_APART = 0.02  # from this spread between stuck chains, a cell needs tempering
_TEMPERING_WORK = 2**18  # runs times parameters
_CHAINS, _BURN_IN, _DRAWS_PER_HALF = 16, 20, 10  # for each row that is sampled
_LEAST_CHAIN_CELLS, _MOST_CHAINS = 2**18, 1024  # few rows get more chains


class _Evidence(NamedTuple):
    """What M completions say about each visible cell of their rows."""

    up: Float[np.ndarray, "M V"]  # the cell's probability of +1, given all else
    # The log of the weight with the cell turned over, relative to that of the completion.
    turned: Float[np.ndarray, "M V"]
    log_weight: Float[np.ndarray, " M"]


def _evidence(data: Dataset, parameters: np.ndarray, completions: np.ndarray) -> _Evidence:
    """Compute the effect of turning each visible cell of each completion."""
    graph, is_summed = data.graph, summed_spins(data.graph, data.n_hidden)
    spins = np.where(is_summed, 0, completions)
    log_weight, fields = log_weights_and_fields(graph, parameters, spins, is_summed)
    cells = spins[:, : data.n_visible]
    turned = -2 * cells * fields[:, : data.n_visible]
    couplings = coupling_matrix(graph, parameters[graph.n_spins :])
    for spin in np.flatnonzero(is_summed):
        field, J = fields[:, spin, None], couplings[[spin]].toarray()[:, : data.n_visible]
        turned += np.logaddexp(
            *(sign * (field - 2 * cells * J) for sign in (1, -1))
        ) - np.logaddexp(field, -field)
    return _Evidence(scipy.special.expit(-cells * turned), turned, log_weight)


def _combine(cells: np.ndarray, up: np.ndarray, turned: np.ndarray) -> Float[np.ndarray, "... V"]:
    """Give P(+1): `up` for a missing cell, and for a seen one from the log odds `turned`."""
    return np.where(np.isnan(cells), up, scipy.special.expit(-np.nan_to_num(cells) * turned))


def _by_listing(
    data: Dataset, parameters: np.ndarray, rows: np.ndarray
) -> Float[np.ndarray, "n V"]:
    """Impute rows exactly, from all their completions."""
    filled = complete_rows(data, parameters, rows, None, np.inf)
    evidence, starts = (
        _evidence(data, parameters, filled.spins),
        np.flatnonzero(np.diff(filled.row, prepend=-1)),
    )
    turned = np.logaddexp.reduceat(
        (evidence.log_weight - filled.log_weight[filled.row])[:, None] + evidence.turned, starts
    )
    up = np.add.reduceat(filled.probability[:, None] * evidence.up, starts)
    return _combine(rows[:, : data.n_visible], up, turned)


def _by_solver(
    data: Dataset,
    parameters: np.ndarray,
    rows: np.ndarray,
    cells: Int[np.ndarray, "K 2"],
    method: Method,
) -> Float[np.ndarray, "2 K"]:
    """Impute the given cells, each by solving the model with its row's other seen cells clamped.

    It gives the values and their errors, which are 1 where the solver has not converged.
    """
    (h, J), result = np.split(parameters, [data.graph.n_spins]), np.zeros((2, len(cells)))
    for part in row_slices(len(cells), len(parameters) // 4):
        (row, spin), clamps = cells[part].T, np.nan_to_num(rows[cells[part, 0]])
        clamps[np.arange(len(row)), spin] = 0
        distinct, number = np.unique(clamps, axis=0, return_inverse=True)
        solution = solve_quietly(Ising(data.graph, J, h, clamped=distinct), 1.0, method, Monitor())
        result[0, part] = (1 + np.asarray(solution.magnetization)[number, spin]) / 2
        if solution.magnetization_error is not None:
            error = np.asarray(solution.magnetization_error)[number, spin] / 2
            result[1, part] = np.where(np.asarray(solution.converged)[number], error, 1)
    return result


def _by_gibbs(
    data: Dataset, parameters: np.ndarray, rows: np.ndarray, n_chains: int, rng: np.random.Generator
) -> Float[np.ndarray, "3 n V"]:
    """Impute rows by Gibbs chains over their unknown spins.

    It gives the values, their noise, and how far the chains stay apart. Chains that are stuck in
    different phases do not have those phases' true weights, so more of them do not reduce that.
    """
    cells, first = rows[:, None, : data.n_visible], np.resize([1, -1, 0, 0], len(rows) * n_chains)
    chains = MissingCellChains(data.graph, rows.repeat(n_chains, axis=0), rng, first[:, None])
    chains.advance(parameters, _BURN_IN)
    shape = (2, len(rows), n_chains, data.n_visible)
    up, turned = np.zeros(shape), np.full(shape, -np.inf)
    for half in np.arange(2).repeat(_DRAWS_PER_HALF):
        evidence = _evidence(data, parameters, chains.advance(parameters, 2))
        up[half] += evidence.up.reshape(shape[1:]) / _DRAWS_PER_HALF
        turned[half] = np.logaddexp(
            turned[half], evidence.turned.reshape(shape[1:]) - np.log(_DRAWS_PER_HALF)
        )
    of_halves = _combine(cells, up, turned)
    lasting = (of_halves - of_halves.mean(axis=2, keepdims=True)).prod(axis=0).mean(axis=1)
    turned = np.logaddexp(*turned) - np.log(2)
    mean_turned = scipy.special.logsumexp(turned, axis=1, keepdims=True) - np.log(n_chains)
    value = _combine(cells, up.mean(axis=(0, 2))[:, None], mean_turned)[:, 0]
    relative = np.exp(turned - mean_turned).std(axis=1)
    spread = np.where(
        np.isnan(cells[:, 0]), up.mean(axis=0).std(axis=1), value * (1 - value) * relative
    )
    # Even between halves that are independent, the covariance has this much noise.
    chance = min(0.7, 3 / np.sqrt(n_chains)) * of_halves.var(axis=2).mean(axis=0)
    apart = np.sqrt(np.where(lasting > chance, lasting, 0))
    return np.array([value, spread / np.sqrt(n_chains - 1), apart])


def _by_sampling(
    data: Dataset, parameters: np.ndarray, rows: np.ndarray, seed: int
) -> Float[np.ndarray, "2 n V"]:
    """Impute rows by Gibbs chains, and give the values and their errors.

    Where the chains stay apart, tempered ones take over, for the worst cells that time allows.
    """
    n_spins, rng = data.graph.n_spins, random_stream(seed, "impute")
    n_chains = int(np.clip(_LEAST_CHAIN_CELLS // (len(rows) * n_spins), _CHAINS, _MOST_CHAINS))
    parts = row_slices(len(rows), n_spins * n_chains)
    value, noise, apart = np.hstack(
        [_by_gibbs(data, parameters, rows[x], n_chains, rng) for x in parts]
    )
    result, doubtful = np.array([value, np.hypot(noise, apart)]), apart > _FAR_APART
    # A row's missing cells share one run, and each seen cell needs its own.
    n_runs = (doubtful & ~np.isnan(rows[:, : data.n_visible])).sum(axis=1) + doubtful.any(axis=1)
    worst = np.argsort(-apart.max(axis=1))
    doubtful[worst[np.cumsum(n_runs[worst]) * len(parameters) > _TEMPERING_WORK]] = False
    result[:, doubtful] = _by_solver(
        data, parameters, rows, np.argwhere(doubtful), MonteCarlo(seed=seed)
    )
    return result


def _is_quickly_eliminated(graph: Graph, n_instances: int) -> bool:
    """Tell whether so many instances of a graph are solved exactly in some seconds."""
    if not is_instantly_summed(graph):
        return False
    return (
        n_instances * build_problem(Ising(graph, 0.0), 1.0, Exact()).footprint <= _ELIMINATION_WORK
    )


def impute(
    data: Dataset, parameters: np.ndarray, rows: Float[np.ndarray, "n N"], seed: int
) -> Float[np.ndarray, "n V"]:
    """Give P(+1) of each visible cell, given the other cells that its row shows.

    It is exact for rows with few unknown spins, and on narrow graphs. Other rows are sampled, with
    a warning that gives their errors.
    """
    is_summed, n_spins = summed_spins(data.graph, data.n_hidden), data.graph.n_spins
    n_unknown = (np.isnan(rows) & ~is_summed).sum(axis=1)
    cost = n_spins + data.n_visible * int(is_summed.sum()) // 4
    is_listed = listed_rows(n_unknown, cost, _LISTING_WORK)
    result, rest = np.zeros((len(rows), data.n_visible)), np.flatnonzero(~is_listed)
    for count in np.unique(n_unknown[is_listed]):
        alike = np.flatnonzero(n_unknown == count)
        for part in row_slices(len(alike), n_spins * 2 ** int(count)):
            result[alike[part]] = _by_listing(data, parameters, rows[alike[part]])
    if not rest.size:
        return result
    if _is_quickly_eliminated(data.graph, len(rest) * data.n_visible):
        cells = np.argwhere(np.ones((len(rest), data.n_visible)))
        result[rest] = _by_solver(data, parameters, rows[rest], cells, Exact())[0].reshape(
            len(rest), -1
        )
        return result
    result[rest], errors = _by_sampling(data, parameters, rows[rest], seed)
    warn(
        f"{len(rest)} of {len(rows)} rows have too many unknown spins, and were sampled. "
        f"Their probabilities have an RMS error of {np.sqrt(np.mean(errors**2)):.2g}, and at most "
        f"{errors.max():.2g}. Fewer rows in one call get more effort each."
    )
    return result
