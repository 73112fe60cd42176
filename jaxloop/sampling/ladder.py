"""The ladder of temperatures: how many rungs it needs, and where they stand.

A rung's `scale` is its beta as a share of the largest one asked for. Distances along the ladder
are thermodynamic lengths: the change of beta times the standard deviation of the energy.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

SPACING = 1.5  # at this distance about 30% of the swaps succeed
# Short ladders cost little, and few sizes keep compilations rare and vectors full.
MIN_RUNGS, _RUNG_MULTIPLE = 8, 4
_MAX_SPARE_RUNGS = 128
_COLD_FIELD = 4.5  # the local field that is assumed where the couplings are traced
_LEAST_FIELD = 1e-3  # keeps the ladder defined without couplings
_HOT_FIELD = 1.6  # up to this local field, a few sweeps renew a state


class Rungs(NamedTuple):
    """The number of rungs of a ladder, and how many of them are hot enough to skip most sweeps."""

    total: int
    n_hot: int = 0  # the first rungs, none of which is a requested one


class Lengths(NamedTuple):
    """A table of the thermodynamic length from beta = 0, along which the rungs are spaced.

    Between its knots, the length is linear in asinh(RMS local field * scale): linear in beta while
    the couplings are weak, and logarithmic beyond.
    """

    pull: Float[Array, ""]  # the RMS local field at the largest beta
    knots: Float[Array, " R"]  # values of asinh(RMS local field * scale)
    length: Float[Array, " R"]


class Ladder(NamedTuple):
    """The temperatures of the rungs of parallel tempering, as fractions of the largest beta."""

    scale: Float[Array, " R"]  # rising from 0 to 1
    # The factor on the excess fields, which no neighbours can outweigh. It need not fall to 0.
    excess_scale: Float[Array, " R"]
    position: Int[Array, " T"]  # the rung of each requested temperature, hottest first

    @property
    def n_requested(self) -> Int[Array, ""]:
        """The number of rungs at requested temperatures, of which several may share the last."""
        return 1 + (self.position < self.position[-1]).sum(dtype=jnp.int32)


def _length_per_spin(local_field: np.ndarray) -> np.ndarray:
    """Estimate the thermodynamic length from beta = 0 for one spin, given beta times its field.

    The lengths of several spins add in quadrature.
    """
    return math.sqrt(2) * (np.arctan(local_field / 2) + 0.1 * np.arcsinh(local_field / 2))


def count_rungs(
    local_fields: Float[np.ndarray, " N"], betas: Float[np.ndarray, " T"], spacing: float
) -> Rungs:
    """Count the rungs that a ladder needs, and how many of them are hot.

    One is at beta = 0, one at each beta, and the others fill the gaps, a thermodynamic length of
    about `spacing` apart. `local_fields` holds the typical size of each spin's local field.
    """
    typical = np.quantile(local_fields, np.linspace(0, 1, 65)[1::2])

    def steps_to(beta: np.ndarray) -> np.ndarray:
        """Estimate the number of steps of `spacing` from 0 to each beta."""
        per_spin = _length_per_spin(beta[..., None] * typical)
        return np.sqrt(len(local_fields) * (per_spin**2).mean(axis=-1)) / spacing

    spare = np.maximum(np.round(np.diff(steps_to(np.sort(betas)), prepend=0)) - 1, 0)
    count = _total_rungs(len(betas), spare.sum())
    hot_beta = np.array(_HOT_FIELD / typical.mean())
    hottest = betas.min(where=betas > 0, initial=np.inf)
    n_hot = count - len(betas) - spare[1:].sum()
    if not hottest <= hot_beta or not betas.all():
        n_hot = min(n_hot, steps_to(np.minimum(hot_beta, hottest)))
    return Rungs(count, int(np.fmax(n_hot, 0)) // _RUNG_MULTIPLE * _RUNG_MULTIPLE)


def count_rungs_by_size(n_spins: int, n_betas: int) -> int:
    """Count the rungs that a cold model of this size needs, for when J or beta is not known yet."""
    length = math.sqrt(n_spins) * _length_per_spin(np.array(_COLD_FIELD))
    return _total_rungs(n_betas, math.ceil(length / SPACING) - 1)


def _total_rungs(n_betas: int, spare: float) -> int:
    """Count the rungs for beta = 0, `n_betas` betas and `spare` further ones, within the limits.

    The spare rungs are capped, and the total is rounded up to a multiple of 4, and at least 8.
    """
    count = max(MIN_RUNGS, 1 + n_betas + int(np.fmin(spare, _MAX_SPARE_RUNGS)))
    return count + -count % _RUNG_MULTIPLE


def first_lengths(local_field: Array, n_rungs: int) -> Lengths:
    """Guess the thermodynamic lengths before any swaps, as linear in asinh(local_field * scale)."""
    local_field = jnp.maximum(local_field, _LEAST_FIELD)
    lengths = jnp.linspace(0, 1, n_rungs, dtype=jnp.float32)
    return Lengths(local_field, lengths * jnp.arcsinh(local_field), lengths)


def measured_lengths(
    local_field: Array, ladder: Ladder, acceptance: Float[Array, " R-1"]
) -> Lengths:
    """Estimate the thermodynamic length up to each rung from the measured swap rates.

    For Gaussian energies, the fraction erfc(distance / 2) of the swaps succeeds.
    """
    distances = 2 * lax.erf_inv(jnp.clip(1 - acceptance, 0.01, 1 - 1e-5))
    local_field = jnp.maximum(local_field, _LEAST_FIELD)
    lengths = sum_before(jnp.pad(distances, (0, 1)))
    return Lengths(local_field, jnp.arcsinh(local_field * ladder.scale), lengths)


def sum_before(values: Array) -> Array:
    """Compute the exclusive cumulative sum along the last axis: the sum of all earlier entries."""
    is_earlier = np.tri(values.shape[-1], k=-1, dtype=bool)
    return jnp.where(is_earlier, values[..., None, :], 0).sum(axis=-1, dtype=values.dtype)


def _interpolate(x: Array, knots: Array, values: Array) -> Array:
    """Interpolate linearly between `knots`, like jnp.interp, for `values` that start at 0.

    Unlike jnp.interp, it compiles no search loop.
    """
    widths = jnp.diff(knots)
    passed = jnp.clip((x[:, None] - knots[:-1]) / jnp.maximum(widths, 1e-30), 0, 1)
    return (passed * jnp.diff(values)).sum(axis=1)


def place_rungs(
    requested: Float[Array, " T"], along: Lengths, n_hot: int = 0, shares_last: bool = False
) -> Ladder:
    """Place the rungs of a ladder, as evenly in thermodynamic length as `requested` allows.

    One rung is at 0, and one at each of the rising scales in `requested`. Each spare one goes to
    the gap whose steps are longest. At least `n_hot` rungs lie below the first requested one. With
    `shares_last`, the repeats of the last scale take no rungs of their own.
    """
    local_field, knots, lengths = along
    least: Any = np.array([max(1, n_hot)] + [1] * (len(requested) - 1), np.int32)
    most_spare = len(knots) - 1 - int(least[0] if shares_last else least.sum())
    if shares_last:
        least = jnp.where(jnp.pad(requested[:-1], (1, 0)) < requested[-1], least, 0)
    levels = jnp.pad(_interpolate(jnp.arcsinh(local_field * requested), knots, lengths), (1, 0))
    counts = jnp.asarray(least)
    if most_spare:
        parts = (least[:, None] + np.arange(most_spare)).astype("f")
        steps = jnp.where(least[:, None] > 0, jnp.diff(levels)[:, None] / parts, -1)
        gaps = lax.top_k(steps.ravel(), most_spare)[1] // most_spare
        is_used = np.arange(most_spare) < len(knots) - 1 - least.sum()
        numbers = np.arange(len(requested), dtype=np.int32)[:, None]
        counts += ((gaps == numbers) & is_used).sum(axis=1, dtype=jnp.int32)
    pinned = sum_before(counts) + counts
    rungs = jnp.arange(len(knots), dtype=jnp.float32)
    even = _interpolate(rungs, jnp.pad(pinned, (1, 0)).astype(jnp.float32), levels)
    scale = jnp.sinh(_interpolate(even, lengths, knots)) / local_field
    scale = scale.at[pinned].set(requested)
    return Ladder(scale, jnp.maximum(scale, requested[0]), pinned)
