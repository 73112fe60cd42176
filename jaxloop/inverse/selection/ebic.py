"""The couplings to keep, by the extended Bayesian information criterion.

It is the sum over the spins of IsingFit's criterion for one: -2 ln PL + 2 k (ln n + 2 gamma
ln (N - 1)) for k couplings. Each candidate is scored without the L1 penalty that proposed it,
since shrunken couplings would pay for false ones.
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
from jaxloop.inverse.selection.held_out import pseudo_scores, strengths_of
from jaxloop.monitor import Monitor

_STEP, _PATIENCE = 10**0.125, 3


class _Candidate(NamedTuple):
    criterion: float
    strength: float
    parameters: np.ndarray


def _select(
    data: Dataset, penalty: Penalty, gamma: float, seed: int, monitor: Monitor
) -> _Candidate:
    """For one set."""
    n_spins, size = data.graph.n_spins, data.size[0]
    trial = rough_fitter(None, data, seed)
    shares = np.maximum(seen_shares(data)[0, n_spins:], 1e-12)
    penalty = penalty._replace(l2=np.maximum(penalty.l2, data.resolution))
    spread = np.sqrt(np.maximum(1 - data.moments[0, :n_spins] ** 2, 0))[data.graph.edges].prod(-1)
    # Completed cells carry no evidence of their own, but multiply that of the seen ones.
    logs = np.log(np.maximum(size * shares, 2)) + 2 * gamma * math.log(max(1, n_spins - 1))
    prices = 2 * logs / shares

    def worth(parameters: np.ndarray) -> np.ndarray:
        """The most that each coupling can gain, as a share of its price."""
        return 2 * size * (parameters[0, n_spins:] * spread) ** 2 / prices

    if data.incomplete:
        whole = trial.fit_parameters(data, penalty, monitor).parameters
        # The noise of a pair that is rarely seen would enter the path before true couplings.
        is_noise = (shares < shares.max(initial=0) / 2) & (worth(whole) < 0.5)
        penalty = penalty.only(np.pad(~is_noise, (n_spins, 0), constant_values=True)[None])
        data = expected_data(data, whole, seed)
    data = data.merged()

    def refit(start: np.ndarray, strength: float) -> _Candidate:
        x = trial.fit_parameters(
            data, penalty.only(support(start, n_spins)), monitor, start
        ).parameters
        cost = prices[start[0, n_spins:] != 0].sum()
        return _Candidate(cost - 2 * size * pseudo_scores(data, x)[0], strength, x)

    candidates: list[_Candidate] = []
    shrunk = None
    for strength in strengths_of(data, "l1", _STEP):
        before, tried = shrunk, penalty._replace(l1=np.array([strength]))
        shrunk = trial.fit_parameters(data, tried, monitor, shrunk).parameters
        if before is None or ((before != 0) != (shrunk != 0)).any():
            candidates.append(refit(shrunk, strength))
        has_peaked = np.argmin([x.criterion for x in candidates]) < len(candidates) - _PATIENCE
        if has_peaked or monitor.must_stop():
            break

    # L1 may let a false coupling in before the last true one, so the weakest are tried again.
    best, count = min(candidates, key=lambda x: x.criterion), 1
    while count and (kept := np.flatnonzero(best.parameters[0, n_spins:])).size:
        if monitor.must_stop():
            break
        weakest = kept[np.argsort(worth(best.parameters)[kept])]
        start = best.parameters.copy()
        start[0, n_spins + weakest[:count]] = 0
        pruned = refit(start, best.strength)
        best, count = (
            (pruned, 2 * count) if pruned.criterion < best.criterion else (best, count // 2)
        )
    return best


def support(parameters: np.ndarray, n_spins: int) -> Bool[np.ndarray, "D N+E"]:
    return (parameters != 0) | (np.arange(parameters.shape[1]) < n_spins)


def select_couplings(
    data: Dataset, penalty: Penalty, gamma: float, seed: int, monitor: Monitor
) -> tuple[Penalty, np.ndarray]:
    """The penalty that holds all other couplings at zero, and the strengths that proposed them."""
    if data.spins is None:
        raise InputError("The EBIC needs samples, and these are moments. Give l1 as a number.")
    sets = ([k] for k in range(len(data.size)))
    best = [_select(data.subset(k), penalty.subset(k), gamma, seed, monitor) for k in sets]
    kept = support(np.concatenate([x.parameters for x in best]), data.graph.n_spins)
    return penalty.only(kept), np.array([x.strength for x in best])
