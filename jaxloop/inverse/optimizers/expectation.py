"""Expectation maximisation: complete the rows by the model, fit again, and repeat."""

from collections.abc import Callable

import numpy as np

from jaxloop.inverse.datasets.dataset import Dataset, seen_shares
from jaxloop.inverse.datasets.missing import DrawnGaps, expected_data
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.monitor import Monitor

_MAX_ROUNDS, _LONGEST_LEAP = 200, 16
_LEAST_DRAWN_ROUNDS, _MAX_DRAWN_ROUNDS = 8, 600
_SNAPSHOTS = 4

# From complete data, a start, and whether a rough answer will do.
Maximize = Callable[[Dataset, np.ndarray, bool], Optimum]


def _leap(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Towards where three rounds lead (Varadhan and Roland, 2008). Zeros stay."""
    step, bend = second - first, third - 2 * second + first
    ratio = np.linalg.norm(step, axis=1) / np.maximum(np.linalg.norm(bend, axis=1), 1e-300)
    length = np.clip(ratio, 1, _LONGEST_LEAP)[:, None]
    move = first + 2 * length * step + length**2 * bend - third
    move /= np.maximum(1, 4 * np.abs(move).max(axis=1, keepdims=True))
    return np.where(third == 0, 0, third + move)


def with_listed_gaps(
    data: Dataset, start: np.ndarray, maximize: Maximize, tol: float, monitor: Monitor
) -> Optimum:
    expected, recent, traces = expected_data(data, start, 0), [start], []
    for _ in range(_MAX_ROUNDS):
        outcome = maximize(expected, recent[-1], False)
        traces.append(outcome.trace)
        recent.append(outcome.parameters)
        before, expected = expected.moments, expected_data(data, recent[-1], 0)
        settled = np.abs(expected.moments - before).max(axis=1) <= tol
        if (settled | ~outcome.converged).all() or monitor.must_stop():
            break
        # The first round after a leap only takes back what that overdid.
        if len(recent) == 4:
            recent = [_leap(*recent[1:])]
            expected = expected_data(data, recent[0], 0)
    return outcome._replace(converged=outcome.converged & settled, trace=np.concatenate(traces))


def _rounds_to_forget(shares: np.ndarray) -> float:
    """A round closes about that share of the distance in which a pair is seen."""
    return float(1 / np.quantile(shares[shares > 0], 0.1)) if shares.any() else 1.0


def with_drawn_gaps(
    data: Dataset,
    start: np.ndarray,
    maximize: Maximize,
    seed: int,
    is_warm_up: bool,
    monitor: Monitor,
) -> Optimum:
    """Drawn completions make the rounds jitter, so their second half is averaged."""
    gaps, path, traces = DrawnGaps(data, start, seed), [start], []
    moments: list[np.ndarray] = []
    shares = seen_shares(data)
    count = max(_LEAST_DRAWN_ROUNDS, 12 * _rounds_to_forget(shares)) / (4 if is_warm_up else 1)
    # Far below the noise of a moment that only some rows show.
    noise = 0.15 / np.sqrt(data.size[:, None] * np.maximum(shares, 1e-9))
    while True:
        while len(moments) < min(count, _MAX_DRAWN_ROUNDS):
            expected = gaps.data(path[-1])
            outcome = maximize(expected, path[-1], True)
            path.append(outcome.parameters)
            moments.append(expected.moments)
            traces.append(outcome.trace)
            if monitor.must_stop():
                return outcome._replace(trace=np.concatenate(traces))
        if is_warm_up:
            return outcome
        half = len(moments) // 2
        earlier, later = (x.mean(axis=0) for x in np.array_split(np.array(moments[half:]), 2))
        settled = (((later - earlier) / noise) ** 2).mean(axis=1) <= 1
        if (settled | outcome.ran_away).all() or count >= _MAX_DRAWN_ROUNDS:
            break
        count *= 2
    mean = np.mean(path[half + 1 :], axis=0)
    outcome = maximize(gaps.data(mean, _SNAPSHOTS), np.where(path[-1] == 0, 0, mean), False)
    return outcome._replace(
        converged=outcome.converged & settled, trace=np.concatenate([*traces, outcome.trace])
    )
