"""Expectation maximisation (EM): fill in missing cells by the model, fit again, and repeat."""

import functools
from collections.abc import Callable

import numpy as np

from jaxloop.inverse.datasets.dataset import Dataset, seen_shares
from jaxloop.inverse.datasets.missing import DrawnCompletions, expected_data
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.inverse.parametrization import Parametrization, parameters_of
from jaxloop.monitor import Monitor

_MAX_ROUNDS, _LONGEST_EXTRAPOLATION = 200, 16
_LEAST_DRAWN_ROUNDS, _MAX_DRAWN_ROUNDS = 8, 600
_SNAPSHOTS = 4

# The M step. It takes complete data, a start, and whether a rough answer will do.
Maximize = Callable[[Dataset, np.ndarray, bool], Optimum]


def _extrapolate(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Extrapolate the parameters of three successive EM rounds towards their limit.

    This is SQUAREM (Varadhan and Roland, 2008), with a bounded step. Parameters at zero stay there.
    """
    step, bend = second - first, third - 2 * second + first
    ratio = np.linalg.norm(step, axis=1) / np.maximum(np.linalg.norm(bend, axis=1), 1e-300)
    length = np.clip(ratio, 1, _LONGEST_EXTRAPOLATION)[:, None]
    move = first + 2 * length * step + length**2 * bend - third
    move /= np.maximum(1, 4 * np.abs(move).max(axis=1, keepdims=True))
    return np.where(third == 0, 0, third + move)


def em_by_listing(
    data: Dataset,
    start: np.ndarray,
    parametrization: Parametrization | None,
    maximize: Maximize,
    tol: float,
    monitor: Monitor,
) -> Optimum:
    """Fit data with missing cells by EM, with all completions of each row enumerated.

    `maximize` is the M step. The rounds end when the expected moments change by at most `tol`.
    """

    def expected_at(values: np.ndarray) -> Dataset:
        return expected_data(data, parameters_of(parametrization, values), 0)

    expected, recent, traces = expected_at(start), [start], []
    for _ in range(_MAX_ROUNDS):
        optimum = maximize(expected, recent[-1], False)
        traces.append(optimum.trace)
        recent.append(optimum.values)
        before, expected = expected.moments, expected_at(recent[-1])
        settled = np.abs(expected.moments - before).max(axis=1) <= tol
        if (settled | ~optimum.converged).all() or monitor.must_stop():
            break
        # The first round after an extrapolation only corrects its overshoot, so it is left out.
        if len(recent) == 4:
            recent = [_extrapolate(*recent[1:])]
            expected = expected_at(recent[0])
    return optimum._replace(converged=optimum.converged & settled, trace=np.concatenate(traces))


def _rounds_to_forget(shares: np.ndarray) -> float:
    """Estimate how many EM rounds the rarely observed parameters need to forget their start.

    `shares` holds the share of the rows that show each spin and pair. A round closes about that
    share of the distance to the optimum.
    """
    return float(1 / np.quantile(shares[shares > 0], 0.1)) if shares.any() else 1.0


def em_by_sampling(
    data: Dataset,
    start: np.ndarray,
    parametrization: Parametrization | None,
    maximize: Maximize,
    seed: int,
    is_warm_up: bool,
    monitor: Monitor,
) -> Optimum:
    """Fit data with missing cells by stochastic EM, with completions drawn by Gibbs sampling.

    `maximize` is the M step. The draws make the rounds noisy, so their second half is averaged, and
    their number is doubled until the moments stop drifting. A warm-up runs fewer rounds, and
    returns the last.
    """
    built = functools.partial(parameters_of, parametrization)
    completions, path, traces = DrawnCompletions(data, built(start), seed), [start], []
    moments: list[np.ndarray] = []
    shares = seen_shares(data)
    count = max(_LEAST_DRAWN_ROUNDS, 12 * _rounds_to_forget(shares)) / (4 if is_warm_up else 1)
    # The drift that is allowed: far below the noise of a moment that only some rows show.
    noise = 0.15 / np.sqrt(data.size[:, None] * np.maximum(shares, 1e-9))
    while True:
        while len(moments) < min(count, _MAX_DRAWN_ROUNDS):
            expected = completions.data(built(path[-1]))
            optimum = maximize(expected, path[-1], True)
            path.append(optimum.values)
            moments.append(expected.moments)
            traces.append(optimum.trace)
            if monitor.must_stop():
                return optimum._replace(trace=np.concatenate(traces))
        if is_warm_up:
            return optimum
        half = len(moments) // 2
        earlier, later = (x.mean(axis=0) for x in np.array_split(np.array(moments[half:]), 2))
        settled = (((later - earlier) / noise) ** 2).mean(axis=1) <= 1
        if (settled | optimum.ran_away).all() or count >= _MAX_DRAWN_ROUNDS:
            break
        count *= 2
    mean = np.mean(path[half + 1 :], axis=0)
    optimum = maximize(
        completions.data(built(mean), _SNAPSHOTS), np.where(path[-1] == 0, 0, mean), False
    )
    return optimum._replace(
        converged=optimum.converged & settled, trace=np.concatenate([*traces, optimum.trace])
    )
