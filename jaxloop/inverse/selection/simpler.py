"""Test a penalty by the likelihood of held-out rows, against simpler models."""

import numpy as np
from jaxtyping import Float

from jaxloop.inverse.checks.likelihood import log_likelihood, mean_log_weights
from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.fitter import Fitter
from jaxloop.inverse.objectives.objective import Penalty
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.inverse.selection.held_out import (
    FEW_ROWS,
    FOLDS,
    fill_with_means,
    log_pseudolikelihoods,
    split_into_folds,
)
from jaxloop.inverse.starts import independent_start
from jaxloop.monitor import Monitor

_STRONGER = {"l1": 2.0, "l2": 4.0}
_MOST_TRIALS = 10
_MOST_FOLD_COST = 3e5  # rows times parameters, up to which each fold is held out in turn
_L1_OF_NO_COUPLINGS = 2.0  # no gradient is larger


def _score(held_out: Dataset, fitter: Fitter, optimum: Optimum) -> Float[np.ndarray, "2 D"]:
    """Give the mean log-likelihood of the held-out rows, and its error from Monte Carlo."""
    parameters = optimum.parameters
    if fitter.method is None:
        score = log_pseudolikelihoods(fill_with_means(held_out), parameters)
    elif optimum.log_z is None:
        score = log_likelihood(held_out, parameters, (len(parameters),), fitter.method).value
    else:
        score = mean_log_weights(held_out, parameters, None).value - optimum.log_z.value
    error = 0 * score if optimum.log_z is None else optimum.log_z.error
    return np.array([np.where(np.isfinite(score), score, -np.inf), error])


def _independent_score(training: Dataset, held_out: Dataset) -> Float[np.ndarray, " D"]:
    """Give the mean log-likelihood of the held-out rows under independent spins."""
    fields, scores = independent_start(training)[:, : training.n_visible], []
    for index, h in enumerate(fields):
        spins, weights = held_out.rows(index % len(held_out.size))
        cells = spins[:][:, : len(h)]
        losses = np.logaddexp(0, -2 * h * np.nan_to_num(cells)) * ~np.isnan(cells)
        scores.append(-weights @ losses.sum(axis=1))
    return np.array(scores)


def strengthen_while_better(
    data: Dataset,
    held_out: Dataset | None,
    fitter: Fitter,
    penalty: Penalty,
    floor: Penalty,
    monitor: Monitor,
    may_be_independent: bool,
) -> tuple[Penalty, Float[np.ndarray, "D values"]]:
    """Fit with `penalty` and ever stronger ones, for as long as held-out rows gain by that.

    Only the strengths above those of `floor` grow. With `may_be_independent`, spins without any
    coupling are tried too. It returns the best penalty, and the fitted values as a warm start.
    A very large pairwise model has time for no stronger penalty.
    """
    n_sets, n_folds = len(data.size), 1
    if held_out is None:
        is_small = data.size.min() >= FOLDS and data.size.max() < FEW_ROWS
        n_folds = (
            FOLDS if is_small and data.size.max() * data.moments.shape[1] <= _MOST_FOLD_COST else 1
        )
        data, held_out = split_into_folds(data, n_folds, fitter.seed)
    trial_fitter, copies = fitter.for_trials(data), np.arange(n_sets).repeat(n_folds)

    def tried(penalty: Penalty, start: np.ndarray | None) -> tuple[np.ndarray, ...]:
        optimum = trial_fitter.fit_parameters(data, penalty.subset(copies), monitor, start)
        score, error = _score(held_out, fitter, optimum).reshape(2, n_sets, n_folds).mean(axis=-1)
        return optimum.values, score, error / np.sqrt(n_folds)

    values, best, best_error = tried(penalty, None)
    stronger, latest, goes_on = penalty, values, np.ones(n_sets, bool)
    grows = {name: getattr(penalty, name) > getattr(floor, name) for name in _STRONGER}
    for _ in range(0 if data.is_large and not data.n_hidden else _MOST_TRIALS):
        if not goes_on.any() or monitor.must_stop():
            break
        factors = {name: np.where(grows[name] & goes_on, x, 1) for name, x in _STRONGER.items()}
        stronger = stronger._replace(l1=stronger.l1 * factors["l1"], l2=stronger.l2 * factors["l2"])
        latest, score, error = tried(stronger, latest)
        noise = np.hypot(error, best_error)
        goes_on = wins = goes_on & (score > best + noise)
        penalty = penalty._replace(
            l1=np.where(wins, stronger.l1, penalty.l1), l2=np.where(wins, stronger.l2, penalty.l2)
        )
        values = np.where(wins[copies, None], latest, values)
        best, best_error = np.where(wins, score, best), np.where(wins, error, best_error)
    values = values[::n_folds]
    if may_be_independent:
        wins = _independent_score(data, held_out).reshape(n_sets, n_folds).mean(axis=-1) > best
        penalty = penalty._replace(
            l1=np.where(wins, _L1_OF_NO_COUPLINGS, penalty.l1),
            l2=np.where(wins, floor.l2, penalty.l2),
        )
        values = np.where(wins[:, None], independent_start(data)[::n_folds], values)
    return penalty, values
