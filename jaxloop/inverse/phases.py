"""Find the phases of a fitted model that lie far from nearly all rows of its data.

A pairwise model of rare, correlated spikes is close to having a second phase, in which most neurons
fire. Chains seldom get there, although that phase may outweigh the data's by many orders of
magnitude. Mean field finds it at once, and bounds its weight from below.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxloop.inverse.datasets.dataset import Dataset, row_slices, smoothed_means
from jaxloop.inverse.objectives.pairs import Pairs, local_field_function, pairs_of
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.mean_field import MeanFieldModel, MeanFieldState

N_KEPT, N_SEEDS = 24, 24  # the phases that a search keeps, and the states from which it seeks more
# A row counts as in a phase up to this many flipped spins, or this many of the phase's deviations.
LEAST_FLIPS, _LEAST_DEVIATIONS = 10, 4
_FAR_SHARE = 0.02  # a phase with a smaller share of the rows is far
# A fit leaves a far phase this multiple of its share of the rows, plus this part of one row. The
# latter is small because mean field understates a phase's weight.
_ALLOWED_MULTIPLE, _ALLOWED_ROWS = 2.0, 0.05
_TAP_STEP, _TAP_STEPS = 0.3, 10
_SAME_PHASE = 0.98  # the cosine from which two phases lie in the same direction


class FarPhases(NamedTuple):
    """K mean-field states of one model that lie far from its data, the most overweight first.

    Unused entries have an infinite `allowed`.
    """

    m: Float[np.ndarray, "D K N"]
    bound: Float[np.ndarray, "D K"]  # on the logarithm of the phase's part of Z
    estimate: Float[np.ndarray, "D K"]  # of that logarithm, with the phase's fluctuations
    allowed: Float[
        np.ndarray, "D K"
    ]  # the logarithm of the largest probability that the data permit

    @property
    def least_log_z(self) -> Float[np.ndarray, "D K"]:
        """The smallest ln Z at which each phase is as light as the data permit."""
        return self.estimate - self.allowed


@bounded_jit
def _candidates(pairs: Pairs, *per_data_set: Array) -> tuple[Array, Array, Array]:
    """Give W mean-field states of each model, with their bounds on ln Z and their Onsager terms.

    The arguments are each data set's parameters, mean spins, known states and seeds. The known
    states are returned both as they are and relaxed. A seed is first driven away from the mean.
    """

    def search(parameters: Array, mean: Array, known: Array, seeds: Array) -> tuple[Array, ...]:
        (h, J), centre = jnp.split(parameters, [len(mean)]), mean[:, None]
        by_J, by_squares = (local_field_function(pairs, x) for x in (J, J**2))
        model = MeanFieldModel(lambda m: by_J(m.T).T, h, 0 * h, jnp.ones(len(h), bool))
        known = jnp.vstack([mean, -mean, jnp.ones_like(mean), -jnp.ones_like(mean), known]).T
        gain = 2.0 ** (np.arange(len(seeds)) % 4).astype(mean.dtype)

        def drive(_: Array, m: Array) -> Array:
            return jnp.tanh(jnp.arctanh(centre) + gain * model.multiply(m - centre))

        def tap_step(_: Array, m: Array) -> Array:
            reaction = m * by_squares(1 - m.T**2).T
            return m + _TAP_STEP * (jnp.tanh(h[:, None] + model.multiply(m) - reaction) - m)

        relaxed = model.relax(jnp.hstack([known, lax.fori_loop(0, 4, drive, seeds.T)]), 1, 1).m
        m = jnp.hstack([known, relaxed, lax.fori_loop(0, _TAP_STEPS, tap_step, relaxed)])
        bound, variance = model.terms(MeanFieldState(m, model.multiply(m))).sum(axis=0), 1 - m.T**2
        return m.T, bound, (variance * by_squares(variance)).sum(axis=1) / 4

    footprint = 32 * (per_data_set[0].shape[1] + per_data_set[3][0].size)
    return map_in_groups(search, tuning().block_floats // footprint, *per_data_set)


def _shares(
    rows: Any, weights: np.ndarray, mean: np.ndarray, m: np.ndarray, direction: np.ndarray
) -> Float[np.ndarray, " W"]:
    """Give the share of the rows that lie in each state's phase, or beyond it in its direction."""
    deviation = np.sqrt((direction**2 * np.maximum(1 - m**2, 0)).sum(axis=1))
    edge = (m * direction).sum(axis=1) - np.maximum(2 * LEAST_FLIPS, _LEAST_DEVIATIONS * deviation)
    share = np.zeros(len(m))
    for part in row_slices(len(weights), max(m.shape)):
        cells = np.asarray(rows[part], np.float32)
        cells = np.where(np.isnan(cells), mean.astype(np.float32), cells)
        share += weights[part] @ (cells @ direction.T.astype(np.float32) > edge)
    return share


def _distinct(direction: np.ndarray, bound: np.ndarray) -> Bool[np.ndarray, " W"]:
    """Mark the states that no heavier one shares its direction with."""
    unit = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-30)
    rank = np.argsort(np.argsort(-bound))
    return ~((unit @ unit.T > _SAME_PHASE) & (rank < rank[:, None])).any(axis=1)


def find_far_phases(
    data: Dataset,
    parameters: Float[np.ndarray, "D N+E"],
    seeds: Float[np.ndarray, "D N_SEEDS N"],
    known: FarPhases | None = None,
    log_z: Float[np.ndarray, " D"] | None = None,
) -> tuple[FarPhases, Float[np.ndarray, " D"]]:
    """Search each model for phases far from its data's rows, from states such as rows or chains.

    It also returns an estimate of ln Z from the states that are not far. The estimates add
    Onsager's term to the bounds, which for strong couplings is too much. So they add only the
    share of it that takes the data's own phase to `log_z`, if that is given.
    """
    means, results = smoothed_means(data), []
    earlier = np.repeat(means[:, None], N_KEPT, axis=1) if known is None else known.m
    inputs = (np.asarray(x, float_dtype()) for x in (parameters, means, earlier, seeds))
    found = jax.device_get(_candidates(pairs_of(data.graph), *inputs))
    for index, (m, bound, onsager) in enumerate(zip(*found, strict=True)):
        direction = (m - means[index]) * (np.arange(m.shape[1]) < data.n_visible)
        direction /= np.maximum(np.abs(direction).max(axis=1, keepdims=True), 1)
        share = _shares(*data.rows(index), means[index], m, direction)
        allowed = np.log(_ALLOWED_MULTIPLE * share + _ALLOWED_ROWS / data.size[index])
        is_near = share >= _FAR_SHARE
        is_near[0] = True  # the data's mean
        part = 1.0
        if log_z is not None:
            part = np.clip(((log_z[index] - bound) / (onsager + 1e-9))[is_near].min(), 0, 1)
        estimate = bound + part * onsager
        is_kept = ~is_near & _distinct(direction, np.where(is_near, -np.inf, estimate - allowed))
        allowed = np.where(is_kept, allowed, np.inf)
        kept = np.argsort(allowed - estimate)[:N_KEPT]
        results.append(
            (m[kept], bound[kept], estimate[kept], allowed[kept], estimate[is_near].max())
        )
    *phases, near = map(np.array, zip(*results, strict=True))
    return FarPhases(*phases), near


def can_have_far_phases(data: Dataset) -> bool:
    """Tell whether the data have rows, and enough spins for a state to be far from them."""
    return data.spins is not None and data.n_visible > LEAST_FLIPS


def entropy_of(means: Float[np.ndarray, "*D N"]) -> Float[np.ndarray, "*D"]:
    """Compute the entropy of independent spins with these means."""
    return scipy.special.entr(np.clip([1 + means, 1 - means], 0, 2) / 2).sum(axis=(0, -1))


def rate_mismatch(
    of_data: Float[np.ndarray, "D V"], of_model: Float[np.ndarray, "D V"], resolution: np.ndarray
) -> Float[np.ndarray, " D"]:
    """Compare mean spins by their relative entropy, as a share of the entropy of the data's.

    0.03 stands for rates of 50% against 60%, or of 2% against 3.2%.
    """
    floor = np.minimum(resolution, 0.1)[:, None] / 2
    p, q = (np.maximum(np.stack([1 + m, 1 - m]) / 2, floor) for m in (of_data, of_model))
    divergence = (p * np.log(p / q) - p + q).sum(axis=(0, 2))
    return divergence / -(p * np.log(p)).sum(axis=(0, 2))
