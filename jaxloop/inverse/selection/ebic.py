"""The couplings to keep, by the extended Bayesian information criterion.

It is the sum over the spins of IsingFit's criterion for one: -2 ln PL + 2 k (ln n + 2 gamma
ln (N - 1)) for k couplings. Each candidate is scored without the L1 penalty that proposed it,
since false couplings would otherwise be rewarded for making up for the shrinkage.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxloop.errors import InputError
from jaxloop.inverse.datasets.dataset import Dataset, seen_shares
from jaxloop.inverse.datasets.missing import expected_data
from jaxloop.inverse.fitter import rough_fitter
from jaxloop.inverse.objectives.objective import Penalty
from jaxloop.inverse.selection.held_out import log_pseudolikelihoods, penalty_path
from jaxloop.monitor import Monitor

_STRENGTH_RATIO, _PATIENCE = 10**0.125, 3


class _Candidate(NamedTuple):
    """One set of couplings, refitted without the L1 penalty, and its EBIC."""

    criterion: float  # lower is better
    strength: float  # of the L1 penalty that proposed the couplings
    parameters: np.ndarray


def _best_candidate(
    data: Dataset, penalty: Penalty, gamma: float, seed: int, monitor: Monitor
) -> _Candidate:
    """Find the set of couplings with the lowest EBIC for a single data set.

    It scores the sets along a path of falling L1 strengths, and then tries to drop the weakest
    couplings of the best. All fits are by the pseudolikelihood.
    """
    n_spins, size = data.graph.n_spins, data.size[0]
    fitter = rough_fitter(None, data, seed)
    shares = np.maximum(seen_shares(data)[0, n_spins:], 1e-12)
    penalty = penalty._replace(l2=np.maximum(penalty.l2, data.resolution))
    stds = np.sqrt(np.maximum(1 - data.moments[0, :n_spins] ** 2, 0))[data.graph.edges].prod(-1)
    # Filled-in cells add no evidence, but inflate a coupling's gain, so its cost grows alike.
    logs = np.log(np.maximum(size * shares, 2)) + 2 * gamma * math.log(max(1, n_spins - 1))
    costs = 2 * logs / shares

    def gain_over_cost(parameters: np.ndarray) -> np.ndarray:
        """Bound the gain in 2 ln PL from each coupling, as a share of its cost in the EBIC."""
        return 2 * size * (parameters[0, n_spins:] * stds) ** 2 / costs

    if data.incomplete:
        with_all_couplings = fitter.fit_parameters(data, penalty, monitor).parameters
        # The noise of a pair that is rarely seen would enter the path before true couplings.
        is_noise = (shares < shares.max(initial=0) / 2) & (gain_over_cost(with_all_couplings) < 0.5)
        penalty = penalty.only(np.pad(~is_noise, (n_spins, 0), constant_values=True)[None])
        data = expected_data(data, with_all_couplings, seed)
    data = data.merged()

    def refit(start: np.ndarray, strength: float) -> _Candidate:
        """Refit the fields and the non-zero couplings of `start` without L1, and score them."""
        x = fitter.fit_parameters(
            data, penalty.only(support(start, n_spins)), monitor, start
        ).parameters
        cost = costs[start[0, n_spins:] != 0].sum()
        return _Candidate(cost - 2 * size * log_pseudolikelihoods(data, x)[0], strength, x)

    candidates: list[_Candidate] = []
    shrunk = None
    for strength in penalty_path(data, "l1", _STRENGTH_RATIO):
        before, tried = shrunk, penalty._replace(l1=np.array([strength]))
        shrunk = fitter.fit_parameters(data, tried, monitor, shrunk).parameters
        if before is None or ((before != 0) != (shrunk != 0)).any():
            candidates.append(refit(shrunk, strength))
        has_peaked = np.argmin([x.criterion for x in candidates]) < len(candidates) - _PATIENCE
        if has_peaked or monitor.must_stop():
            break

    # L1 may let a false coupling in before the last true one, so try dropping the weakest.
    best, count = min(candidates, key=lambda x: x.criterion), 1
    while count and (kept := np.flatnonzero(best.parameters[0, n_spins:])).size:
        if monitor.must_stop():
            break
        weakest = kept[np.argsort(gain_over_cost(best.parameters)[kept])]
        start = best.parameters.copy()
        start[0, n_spins + weakest[:count]] = 0
        pruned = refit(start, best.strength)
        best, count = (
            (pruned, 2 * count) if pruned.criterion < best.criterion else (best, count // 2)
        )
    return best


def support(parameters: np.ndarray, n_spins: int) -> Bool[np.ndarray, "D N+E"]:
    """Give the mask of the parameters in use: all fields, and the couplings that are not zero."""
    return (parameters != 0) | (np.arange(parameters.shape[1]) < n_spins)


def select_couplings(
    data: Dataset, penalty: Penalty, gamma: float, seed: int, monitor: Monitor
) -> tuple[Penalty, np.ndarray]:
    """Select the couplings of each data set by the extended Bayesian information criterion.

    It returns the penalty that holds all other couplings at zero, and for each data set the L1
    strength that proposed the selected ones.
    """
    if data.spins is None:
        raise InputError("The EBIC needs samples, and these are moments. Give l1 as a number.")
    sets = ([k] for k in range(len(data.size)))
    best = [_best_candidate(data.subset(k), penalty.subset(k), gamma, seed, monitor) for k in sets]
    kept = support(np.concatenate([x.parameters for x in best]), data.graph.n_spins)
    return penalty.only(kept), np.array([x.strength for x in best])
