"""The ladder of temperatures: how many rungs it needs, and where they stand.

A rung's `scale` is its beta as a share of the largest one asked for. Distances along the ladder
are thermodynamic lengths: the change of beta times the standard deviation of the energy.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

SPACING = 1.5  # at this distance about 30% of the swaps succeed
# Short ladders cost little, and few sizes keep compilations rare and vectors full.
MIN_RUNGS, _RUNG_MULTIPLE = 8, 4
_MAX_SPARE_RUNGS = 128
_COLD_PULL = 4.5  # assumed where the couplings are traced
_LEAST_PULL = 1e-3  # keeps the ladder defined without couplings
_HOT_PULL = 1.6  # up to this local field, a few sweeps renew a state


class Rungs(NamedTuple):
    total: int
    n_hot: int = 0  # of the first rungs, which are hot and never a requested one


class Lengths(NamedTuple):
    """The distance from beta = 0 at some scales.

    Between them it is linear in asinh(pull scale): even while the couplings are weak, and
    logarithmic beyond.
    """

    pull: Float[Array, ""]
    knots: Float[Array, " R"]  # in that coordinate
    length: Float[Array, " R"]


class Ladder(NamedTuple):
    scale: Float[Array, " R"]  # rising from 0 to 1
    # The part of a field that no neighbours can outweigh need not fade towards rung 0.
    excess_scale: Float[Array, " R"]
    position: Int[Array, " T"]  # the rung of each requested temperature, hottest first


def _length_per_spin(pull: np.ndarray) -> np.ndarray:
    """A model of the length up to beta = 1, for a spin whose local field is about `pull`."""
    return math.sqrt(2) * (np.arctan(pull / 2) + 0.1 * np.arcsinh(pull / 2))


def count_rungs(
    pulls: Float[np.ndarray, " N"], betas: Float[np.ndarray, " T"], spacing: float
) -> Rungs:
    """One rung at beta = 0, one at each beta, and those that the gaps between them need."""
    typical = np.quantile(pulls, np.linspace(0, 1, 65)[1::2])

    def steps_to(beta: np.ndarray) -> np.ndarray:
        per_spin = _length_per_spin(beta[..., None] * typical)
        return np.sqrt(len(pulls) * (per_spin**2).mean(axis=-1)) / spacing

    spare = np.maximum(np.round(np.diff(steps_to(np.sort(betas)), prepend=0)) - 1, 0)
    count = _rounded(len(betas), spare.sum())
    hot_beta, hottest = (
        np.array(_HOT_PULL / typical.mean()),
        betas.min(where=betas > 0, initial=np.inf),
    )
    n_hot = count - len(betas) - spare[1:].sum()
    if not hottest <= hot_beta or not betas.all():
        n_hot = min(n_hot, steps_to(np.minimum(hot_beta, hottest)))
    return Rungs(count, int(np.fmax(n_hot, 0)) // _RUNG_MULTIPLE * _RUNG_MULTIPLE)


def count_rungs_blindly(n_spins: int, n_betas: int) -> int:
    """For couplings or temperatures that are not known yet: enough for a cold model."""
    length = math.sqrt(n_spins) * _length_per_spin(np.array(_COLD_PULL))
    return _rounded(n_betas, math.ceil(length / SPACING) - 1)


def _rounded(n_betas: int, spare: float) -> int:
    count = max(MIN_RUNGS, 1 + n_betas + int(np.fmin(spare, _MAX_SPARE_RUNGS)))
    return count + -count % _RUNG_MULTIPLE


def first_lengths(pull: Array, n_rungs: int) -> Lengths:
    pull, lengths = jnp.maximum(pull, _LEAST_PULL), jnp.linspace(0, 1, n_rungs, dtype=jnp.float32)
    return Lengths(pull, lengths * jnp.arcsinh(pull), lengths)


def measured_lengths(pull: Array, ladder: Ladder, acceptance: Float[Array, " R-1"]) -> Lengths:
    """For Gaussian energies, the share erfc(distance / 2) of the swaps succeeds."""
    distances = 2 * lax.erf_inv(jnp.clip(1 - acceptance, 0.01, 1 - 1e-5))
    pull, lengths = jnp.maximum(pull, _LEAST_PULL), sum_before(jnp.pad(distances, (0, 1)))
    return Lengths(pull, jnp.arcsinh(pull * ladder.scale), lengths)


def sum_before(values: Array) -> Array:
    """For each entry of the last axis, the sum of the earlier ones."""
    is_earlier = np.tri(values.shape[-1], k=-1, dtype=bool)
    return jnp.where(is_earlier, values[..., None, :], 0).sum(axis=-1, dtype=values.dtype)


def _interpolate(x: Array, knots: Array, values: Array) -> Array:
    """From values[0] = 0. Unlike jnp.interp, it compiles no search loop."""
    widths = jnp.diff(knots)
    passed = jnp.clip((x[:, None] - knots[:-1]) / jnp.maximum(widths, 1e-30), 0, 1)
    return (passed * jnp.diff(values)).sum(axis=1)


def place_rungs(requested: Float[Array, " T"], along: Lengths, n_hot: int = 0) -> Ladder:
    """A rung at each of the rising `requested`, and each spare one where the steps are longest."""
    pull, knots, lengths = along
    least = np.array([max(1, n_hot)] + [1] * (len(requested) - 1), np.int32)
    n_spare = len(knots) - 1 - int(least.sum())
    levels = jnp.pad(_interpolate(jnp.arcsinh(pull * requested), knots, lengths), (1, 0))
    counts = jnp.asarray(least)
    if n_spare:
        steps = jnp.diff(levels)[:, None] / (least[:, None] + np.arange(n_spare)).astype("f")
        gaps = lax.top_k(steps.ravel(), n_spare)[1] // n_spare
        numbers = np.arange(len(requested), dtype=np.int32)[:, None]
        counts += (gaps == numbers).sum(axis=1, dtype=jnp.int32)
    pinned = sum_before(counts) + counts
    rungs = jnp.arange(len(knots), dtype=jnp.float32)
    even = _interpolate(rungs, jnp.pad(pinned, (1, 0)).astype(jnp.float32), levels)
    scale = jnp.sinh(_interpolate(even, lengths, knots)) / pull
    scale = scale.at[pinned].set(requested)
    return Ladder(scale, jnp.maximum(scale, requested[0]), pinned)
