"""From the means of a run to values, their standard errors, and the tests of equilibrium."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxloop.sampling.ladder import sum_before
from jaxloop.sampling.moves import LARGEST_GAIN
from jaxloop.sampling.observers import Means, Measurements, per_sample

_MIN_ACCEPTANCE = 0.02
_MIN_OVERLAP = 0.005  # of Bennett's sums, which are about 0.3 on a good ladder
_ROUNDING = 2 * float(np.finfo(np.float32).eps)
# The chances that a run in equilibrium seems to drift one way. Only ln Z shows a drift on the spare
# rungs, so it is tested more strictly.
_FALSE_ALARMS, _LOG_Z_FALSE_ALARMS = 5e-7, 1e-4
# A change below this many standard errors of independent measurements is never a drift.
_LEAST_DRIFT = 5


class Measured(NamedTuple):
    """A Monte Carlo estimate with its standard error."""

    value: Float[Array, "*shape"]
    error: Float[Array, "*shape"]


def _plain_standard_error(per_chain: Float[Array, "... C"]) -> Array:
    """Compute the standard error of the mean over the chains, without Student's factor."""
    return per_chain.std(axis=-1, ddof=1) / math.sqrt(per_chain.shape[-1])


def _student_factor(n_chains: int) -> float:
    """Give the factor on a standard error from `n_chains` with which two errors cover 95%."""
    return float(scipy.special.stdtrit(n_chains - 1, scipy.special.ndtr(2))) / 2


def standard_error(per_chain: Float[Array, "... C"]) -> Array:
    """Compute the standard error of the mean over the chains, widened by Student's factor.

    Two such errors cover 95%, however few the chains.
    """
    return _student_factor(per_chain.shape[-1]) * _plain_standard_error(per_chain)


def _is_noise(change: Float[Array, "... C"], floor: Any, false_alarms: float) -> Array:
    """Tell whether the chains' mean `change` is compatible with 0, by Student's t-test.

    `false_alarms` is the chance that mere noise fails the test in a given direction, and `floor` is
    a further absolute tolerance.
    """
    limit = float(scipy.special.stdtrit(change.shape[-1] - 1, 1 - false_alarms))
    return jnp.abs(change.mean(axis=-1)) <= limit * _plain_standard_error(change) + floor


def product_of_means(first: Float[Array, "... C"], second: Float[Array, "... C"]) -> Array:
    """Estimate <a> <b> without bias from each chain's means, by pairing only different chains.

    The product of the plain means is biased by their shared noise.
    """
    means = first.mean(axis=-1), second.mean(axis=-1)
    shared = ((first - means[0][..., None]) * (second - means[1][..., None])).mean(axis=-1)
    return means[0] * means[1] - shared / (first.shape[-1] - 1)


def merge_pairs(run: Measurements) -> Measurements:
    """Average the means of chains c and c + C / 2, so that each such pair counts as one chain.

    Houdayer moves exchange clusters between the two, which are thus not independent.
    """
    return run._replace(
        halves=jax.tree.map(lambda x: sum(jnp.split(x, 2, axis=-1)) / 2, run.halves)
    )


def widen_pairs(run: Measurements, is_paired: Bool[Array, ""]) -> Measurements:
    """Give the errors that `merge_pairs` would if the chains are paired, but keep all shapes.

    Both chains of a pair get its mean, whose distance from the mean of all chains is widened.
    """

    def widen(per_chain: Array) -> Array:
        count, mean = per_chain.shape[-1], per_chain.mean(axis=-1, keepdims=True)
        factor = math.sqrt((count - 1) / (count // 2 - 1))
        factor *= _student_factor(count // 2) / _student_factor(count)
        of_pair = (per_chain + jnp.roll(per_chain, count // 2, axis=-1)) / 2
        return jnp.where(is_paired, mean + factor * (of_pair - mean), per_chain)

    return run._replace(halves=jax.tree.map(widen, run.halves))


def _second_share(run: Measurements, like: Array) -> Array:
    """Give the fraction of the measurements that the second half has, to broadcast with `like`."""
    first, second = (per_sample(count.astype(like.dtype), like) for count in run.counts)
    return second / jnp.maximum(first + second, 1)


def pooled(run: Measurements, halves: Any) -> Any:
    """Average a pair of pytrees, one for each half of the run, weighted by the halves' lengths."""
    return jax.tree.map(lambda a, b: a + _second_share(run, a) * (b - a), *halves)


def _resolution(run: Measurements, per_chain: Array) -> Array:
    """Give 1 / n for the n measurements of all chains: the rarest probability that they can see.

    `per_chain` gives only the number of chains, the rank and the dtype.
    """
    count = jnp.add(*run.counts).astype(per_chain.dtype) * per_chain.shape[-1]
    return 1 / per_sample(count, per_chain[..., 0])


def moment(
    run: Measurements, per_chain: Float[Array, "S ... C"], rare_effect: float = 1
) -> Measured:
    """Give the mean over the chains and its standard error.

    A run of n measurements cannot see states rarer than 1 / n, so `rare_effect` / n is added to the
    error in quadrature. `rare_effect` is what one rare state adds to the sum of measurements.
    """
    error = jnp.hypot(standard_error(per_chain), rare_effect * _resolution(run, per_chain))
    return Measured(per_chain.mean(axis=-1), error)


def variance_of_mean(measured: Measured, per_chain: Array | None) -> Array:
    """Estimate the sampling variance of each mean, which is the bias of its square.

    It is 0 for values that are exact: those without an error, or all if `per_chain` is None.
    """
    if per_chain is None:
        return jnp.zeros_like(measured.error)
    return jnp.where(measured.error > 0, _plain_standard_error(per_chain) ** 2, 0)


def weight_error(
    run: Measurements, per_chain: Float[Array, "S T C"], power: int = 1
) -> Float[Array, "S T"]:
    """Compute the standard error of a mean log weight (-beta E) from each chain's mean.

    It includes p ln p for unseen states of probability p = 1 / measurements, whose log weight is
    lower by about -ln p. For the variance of the log weight, `power` is 2.
    """
    rare = _resolution(run, per_chain)
    return jnp.hypot(standard_error(per_chain), rare * jnp.log(rare) ** power)


def _up_to_requested(run: Measurements, per_gap: Float[Array, "... R-1"]) -> Float[Array, "... T"]:
    """Sum values of the gaps between rungs, from rung 0 up to each requested rung."""
    before = sum_before(jnp.pad(per_gap, [(0, 0)] * (per_gap.ndim - 1) + [(0, 1)]))
    return before[..., run.position]


def _bennett(half: Means) -> Float[Array, "S R-1 C"]:
    """Estimate ln Z of each rung minus that of the one before, by Bennett's acceptance ratio.

    Each chain gets the common estimate plus its own first-order effect on it, so that the spread
    between chains gives the error.
    """

    def log_of_mean(sums: Array) -> Array:
        mean = sums.mean(axis=-1, keepdims=True)
        # The logarithm of a noisy mean is too low by half its squared relative error.
        bias = _plain_standard_error(sums / mean)[..., None] ** 2 / 2
        return jnp.log(mean) + bias + (sums / mean - 1)

    return half.balance + (log_of_mean(half.upward) - log_of_mean(half.downward))


def _log_z_halves(run: Measurements) -> list[Float[Array, "S T C"]]:
    """Estimate ln Z at each requested rung minus that at rung 0, for each half and each chain."""
    per_gap = (_bennett(half).swapaxes(1, 2) for half in run.halves)
    return [_up_to_requested(run, x).swapaxes(1, 2) for x in per_gap]


def log_z_gain(run: Measurements) -> Measured:
    """Estimate ln Z at each requested rung minus that at rung 0, with its error.

    It uses Bennett's acceptance ratio. Both results have the shape (S, T).
    """
    value, error = moment(run, pooled(run, _log_z_halves(run)))
    return Measured(value, jnp.hypot(error, _ROUNDING * jnp.abs(value)))


def totals(run: Measurements) -> tuple[Float[Array, "S totals T C"], Float[Array, "S totals T"]]:
    """Give each chain's mean of the totals, and the thermal variance of each total.

    The totals are the log weight and, if it was measured, the total spin.
    """
    first, second = pooled(run, [(half.totals, half.squares) for half in run.halves])
    centres = run.centres.totals.astype(first.dtype)[..., None]
    return first + centres, second.mean(axis=-1) - product_of_means(first, first)


def weight_drift(run: Measurements) -> Float[Array, "S T C"]:
    """Give each chain's change in mean log weight from the first half of the run to the second."""
    return run.halves[1].totals[:, 0] - run.halves[0].totals[:, 0]


def _between_chains(halves: Float[Array, "2 ... C"]) -> Array:
    """Compute the variance of the means across all chains and both halves of the run."""
    return halves.var(axis=(0, -1))


def diagnose(
    run: Measurements, moments: list[Float[Array, "2 S items T C"]], on_average: bool
) -> tuple[Float[Array, "S T"], Bool[Array, "S T"]]:
    """Test a run for equilibrium, and give split R-hat minus 1 and whether the other tests pass.

    Those ask that neither the energy nor ln Z drifts between the halves, and that all rungs up to
    the requested one swap and overlap.

    R-hat is the largest over the energy and the moments. With `on_average`, for disorder averages,
    the moments count together, since the largest of many is mere noise where the chains are few.
    """
    weight = jnp.stack([half.totals[:, 0] for half in run.halves])
    square = jnp.stack([half.squares[:, 0] for half in run.halves])
    variance = square.mean(axis=(0, -1)) - weight.mean(axis=(0, -1)) ** 2
    # The floors keep one rare flip of a frozen spin from counting as disagreement.
    share = _between_chains(weight) / (0.01 + variance)
    for halves in moments:
        between, whole = _between_chains(halves), 1.01 - halves.mean(axis=(0, -1)) ** 2
        if on_average:
            between, whole = (x.sum(axis=1, keepdims=True) for x in (between, whole))
        share = jnp.maximum(share, (between / whole).max(axis=1, initial=0))

    first, second = _log_z_halves(run)
    rounding = _ROUNDING * jnp.abs(second.mean(axis=-1))
    floor: Any = 0.01
    if on_average:  # among millions of samples, the few chains of some drift alike by coincidence
        n_measured = per_sample(run.counts[1].astype(variance.dtype), variance) * weight.shape[-1]
        floor += _LEAST_DRIFT * jnp.sqrt(2 * jnp.abs(variance) / jnp.maximum(n_measured, 1))
    is_stationary = _is_noise(weight_drift(run), floor, _FALSE_ALARMS)
    is_stationary &= _is_noise(
        second - first, 0.01 + rounding, _FALSE_ALARMS if on_average else _LOG_Z_FALSE_ALARMS
    )
    is_crossed = pooled(run, [half.acceptance for half in run.halves]).mean(-1) >= _MIN_ACCEPTANCE
    for half in run.halves:
        is_crossed &= jnp.minimum(half.upward.mean(-1), half.downward.mean(-1)) >= _MIN_OVERLAP
        is_crossed &= jnp.abs(half.balance[..., 0]) <= LARGEST_GAIN
    n_barriers = _up_to_requested(run, (~is_crossed).astype(jnp.int32))
    return lax.rsqrt(1 - share) - 1, is_stationary & (n_barriers == 0)
