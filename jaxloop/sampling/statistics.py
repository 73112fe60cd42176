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
# The chances that a resting run seems to drift one way. ln Z is the only witness of the spare
# rungs, and so is tested more keenly.
_RARELY, _SELDOM = 5e-7, 1e-4
_LEAST_ERRORS = 5  # of independent measurements, below which a change is never a drift


class Measured(NamedTuple):
    value: Float[Array, "*shape"]
    error: Float[Array, "*shape"]


def _spread(per_chain: Float[Array, "... C"]) -> Array:
    return per_chain.std(axis=-1, ddof=1) / math.sqrt(per_chain.shape[-1])


def standard_error(per_chain: Float[Array, "... C"]) -> Array:
    """Widened by Student's factor, so that two of them cover 95% however few the chains."""
    widening = scipy.special.stdtrit(per_chain.shape[-1] - 1, scipy.special.ndtr(2)) / 2
    return float(widening) * _spread(per_chain)


def _is_noise(change: Float[Array, "... C"], floor: Any, false_alarms: float) -> Array:
    limit = float(scipy.special.stdtrit(change.shape[-1] - 1, 1 - false_alarms))
    return jnp.abs(change.mean(axis=-1)) <= limit * _spread(change) + floor


def product_of_means(first: Float[Array, "... C"], second: Float[Array, "... C"]) -> Array:
    """<a> <b> from different chains. The product of the plain means is biased by their noise."""
    means = first.mean(axis=-1), second.mean(axis=-1)
    shared = ((first - means[0][..., None]) * (second - means[1][..., None])).mean(axis=-1)
    return means[0] * means[1] - shared / (first.shape[-1] - 1)


def merge_pairs(run: Measurements) -> Measurements:
    """Chains that exchange clusters are not independent, and so count as one."""
    return run._replace(
        halves=jax.tree.map(lambda x: sum(jnp.split(x, 2, axis=-1)) / 2, run.halves)
    )


def _second_share(run: Measurements, like: Array) -> Array:
    first, second = (per_sample(count.astype(like.dtype), like) for count in run.counts)
    return second / jnp.maximum(first + second, 1)


def pooled(run: Measurements, halves: Any) -> Any:
    """The means of each chain over both halves."""
    return jax.tree.map(lambda a, b: a + _second_share(run, a) * (b - a), *halves)


def _resolution(run: Measurements, per_chain: Array) -> Array:
    """The chance of a state that the run would meet only once. No spread can show rarer ones."""
    count = jnp.add(*run.counts).astype(per_chain.dtype) * per_chain.shape[-1]
    return 1 / per_sample(count, per_chain[..., 0])


def moment(run: Measurements, per_chain: Float[Array, "S ... C"], reach: float = 1) -> Measured:
    """`reach` is what one rare state does to the sum of the measurements."""
    error = jnp.hypot(standard_error(per_chain), reach * _resolution(run, per_chain))
    return Measured(per_chain.mean(axis=-1), error)


def noise_power(measured: Measured, per_chain: Array | None) -> Array:
    """The variance of each mean that was sampled."""
    if per_chain is None:
        return jnp.zeros_like(measured.error)
    return jnp.where(measured.error > 0, _spread(per_chain) ** 2, 0)


def weight_error(run: Measurements, per_chain: Float[Array, "S T C"]) -> Float[Array, "S T"]:
    """The error of a mean log weight. A state of chance p costs about -ln p."""
    rare = _resolution(run, per_chain)
    return jnp.hypot(standard_error(per_chain), rare * jnp.log(rare))


def _up_to_requested(run: Measurements, per_gap: Float[Array, "... R-1"]) -> Float[Array, "... T"]:
    before = sum_before(jnp.pad(per_gap, [(0, 0)] * (per_gap.ndim - 1) + [(0, 1)]))
    return before[..., run.position]


def _bennett(half: Means) -> Float[Array, "S R-1 C"]:
    """ln Z of each rung minus that of the one before, as each chain moves it to first order."""

    def log_of_mean(sums: Array) -> Array:
        mean = sums.mean(axis=-1, keepdims=True)
        # The logarithm of a noisy mean is too low by half its squared relative error.
        bias = _spread(sums / mean)[..., None] ** 2 / 2
        return jnp.log(mean) + bias + (sums / mean - 1)

    return half.balance + (log_of_mean(half.upward) - log_of_mean(half.downward))


def _log_z_halves(run: Measurements) -> list[Float[Array, "S T C"]]:
    per_gap = (_bennett(half).swapaxes(1, 2) for half in run.halves)
    return [_up_to_requested(run, x).swapaxes(1, 2) for x in per_gap]


def log_z_gain(run: Measurements) -> Measured:
    """ln Z at each requested rung minus that at rung 0, by Bennett's acceptance ratio: (S, T)."""
    value, error = moment(run, pooled(run, _log_z_halves(run)))
    return Measured(value, jnp.hypot(error, _ROUNDING * jnp.abs(value)))


def totals(run: Measurements) -> tuple[Float[Array, "S totals T C"], Float[Array, "S totals T"]]:
    """Each chain's mean of the totals, and their variances in the model."""
    first, second = pooled(run, [(half.totals, half.squares) for half in run.halves])
    centres = run.centres.totals.astype(first.dtype)[..., None]
    return first + centres, second.mean(axis=-1) - product_of_means(first, first)


def weight_drift(run: Measurements) -> Float[Array, "S T C"]:
    return run.halves[1].totals[:, 0] - run.halves[0].totals[:, 0]


def _between_chains(halves: Float[Array, "2 ... C"]) -> Array:
    return halves.var(axis=(0, -1))


def diagnose(
    run: Measurements, moments: list[Float[Array, "2 S items T C"]], on_average: bool
) -> tuple[Float[Array, "S T"], Bool[Array, "S T"]]:
    """Split R-hat minus 1, and whether the chains mix and rest.

    R-hat is the largest over the energy and the moments. With `on_average` the moments count
    together, since the largest of many is mere noise where the chains are few.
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
        floor += _LEAST_ERRORS * jnp.sqrt(2 * jnp.abs(variance) / jnp.maximum(n_measured, 1))
    at_rest = _is_noise(weight_drift(run), floor, _RARELY)
    at_rest &= _is_noise(second - first, 0.01 + rounding, _RARELY if on_average else _SELDOM)
    is_open = pooled(run, [half.acceptance for half in run.halves]).mean(-1) >= _MIN_ACCEPTANCE
    for half in run.halves:
        is_open &= jnp.minimum(half.upward.mean(-1), half.downward.mean(-1)) >= _MIN_OVERLAP
        is_open &= jnp.abs(half.balance[..., 0]) <= LARGEST_GAIN
    n_barriers = _up_to_requested(run, (~is_open).astype(jnp.int32))
    return lax.rsqrt(1 - share) - 1, at_rest & (n_barriers == 0)
