"""The order parameters of an average: their names, and the ratios that are made of their means."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxloop.sampling.overlaps import DISTRIBUTION

GLASS = (
    *("q2", "q4", "binder", "spin_glass_susceptibility", "q2_k", "correlation_length"),
    "link_overlap",
)
MAGNETIC = (
    *("abs_magnetization", "m2", "m4", "magnetic_binder", "magnetic_susceptibility", "m2_k"),
    "magnetic_correlation_length",
)
ORDER = (*GLASS, *MAGNETIC, DISTRIBUTION)
# Each ratio, with the means that it is made of.
BINDER_RATIOS = {"binder": ("q2", "q4"), "magnetic_binder": ("m2", "m4")}
LENGTHS = {"correlation_length": ("q2", "q2_k"), "magnetic_correlation_length": ("m2", "m2_k")}
RATIOS = BINDER_RATIOS | LENGTHS
RATIO_PARTS = {part for parts in RATIOS.values() for part in parts}
_ONLY_BY_SAMPLING = {"q4", "m4", "abs_magnetization", DISTRIBUTION}

_LEAST_ERRORS = 3  # the standard errors by which the divisor of a length must exceed 0
# The smallest q2_k or m2_k above rounding: if sampled, and if from a Hessian in each precision.
_RESOLUTIONS = {"sampled": 1e-12, "float64": 1e-9, "float32": 2e-5}

Values = dict[str, Any]


class Scales(NamedTuple):
    """What correlation lengths need besides the means: two lengths, and a rounding level."""

    side: float | None  # the wavelength of q2_k and m2_k; None if the graph has no geometry
    spacing: float  # between planes of spins
    resolution: float  # q2_k and m2_k up to this size are only rounding

    @classmethod
    def of(cls, models: Mapping[str, Any], is_sampled: bool, precision: str) -> "Scales":
        """Build the scales for overlaps that are sampled, or else taken from a Hessian.

        `models` is from `settings.describe_models`; in older files it has no spacing. `precision`
        is "float32" or "float64", and matters only for the Hessian.
        """
        resolution = _RESOLUTIONS["sampled" if is_sampled else precision]
        return cls(models["side"], models.get("spacing", 1), resolution)


def per_sample_names(is_sampled: bool, has_waves: bool) -> list[str]:
    """List the order parameters that have a value for each sample, unlike the ratios of means.

    Some exist only if overlaps are sampled, and some only if the graph has a geometry.
    """
    lacking = {*RATIOS, *(() if is_sampled else _ONLY_BY_SAMPLING)}
    lacking |= set() if has_waves else {"q2_k", "m2_k"}
    return [name for name in ORDER if name not in lacking]


def with_susceptibilities(values: Values, n_spins: Any) -> Values:
    """Return `values` with the spin-glass and the magnetic susceptibility, N q2 and N m2."""
    return values | {
        "spin_glass_susceptibility": n_spins * values["q2"],
        "magnetic_susceptibility": n_spins * values["m2"],
    }


def _signed_root(square: Any) -> Any:
    """Compute sign(x) sqrt(|x|), for NumPy or JAX arrays."""
    return (2 * (square >= 0) - 1) * abs(square) ** 0.5


def _smooth_ratio(name: str, means: Values, scales: Scales) -> Any:
    """Compute the Binder ratio `name`, or the square of the correlation length `name`.

    Unlike the length, its square is smooth in the `means`. Noise may take it below 0.
    """
    square, other = (means[part] for part in RATIOS[name])
    if name in BINDER_RATIOS:
        return (3 - other / square**2) / 2
    side, spacing, _ = scales
    assert side is not None
    return (square / other - 1) * (spacing / (2 * math.sin(math.pi * spacing / side))) ** 2


@np.errstate(all="ignore")
def ratio(name: str, means: Values, scales: Scales) -> Any:
    """Compute the Binder ratio or the correlation length `name` from the means over disorder.

    A length is negative where noise takes its square below 0.
    """
    value = _smooth_ratio(name, means, scales)
    return _signed_root(value) if name in LENGTHS else value


@np.errstate(all="ignore")
def _jackknife_error(name: str, groups: Values, sizes: np.ndarray, scales: Scales) -> Any:
    """Estimate the standard error of the ratio `name` by leaving out one group at a time.

    `groups` holds the totals of each group of samples, and `sizes` their numbers of samples.
    """
    count, parts = sizes.sum(), {part: groups[part] for part in RATIOS[name]}
    rest = (count - sizes).reshape(-1, *[1] * (groups["q2"].ndim - 1))
    whole = _smooth_ratio(name, {part: x.sum(axis=0) / count for part, x in parts.items()}, scales)
    means_of_rest = {part: (x.sum(axis=0) - x) / rest for part, x in parts.items()}
    shifts = (_smooth_ratio(name, means_of_rest, scales) - whole) * (rest / count)
    error = ((shifts**2).sum(axis=0) * len(sizes) / (len(sizes) - 1 or math.nan)) ** 0.5
    if name not in LENGTHS:
        return error
    # The root is steep near 0, so take half its change when the square falls by two errors.
    return (abs(whole) ** 0.5 - _signed_root(abs(whole) - 2 * error)) / 2


def with_ratio_values(means: Values, scales: Scales | None) -> Values:
    """Return `means` with the ratios that they allow. Without `scales` there are none."""
    if scales is None:
        return means
    names = [name for name, parts in RATIOS.items() if set(parts) <= means.keys()]
    return means | {name: ratio(name, means, scales) for name in names}


def with_ratios(
    mean: Values, error: Values, groups: Values, sizes: Float[np.ndarray, " G"], scales: Scales
) -> tuple[Values, Values]:
    """Return (mean, error) with the Binder ratios and correlation lengths that the means allow.

    `groups` holds the totals of groups of `sizes` samples with independent noise, for the
    jackknife. A length that is too long to be measured is NaN.
    """
    mean = with_ratio_values(mean, scales)
    names = [name for name in RATIOS if name in mean]
    error = error | {name: _jackknife_error(name, groups, sizes, scales) for name in names}
    for name in LENGTHS.keys() & names:
        # In a frozen ferromagnet q2_k and m2_k vanish, and the length is too long to be measured.
        power = LENGTHS[name][1]
        is_unresolved = (mean[power] <= scales.resolution) | (
            mean[power] < _LEAST_ERRORS * error[power]
        )
        where = jnp.where if isinstance(is_unresolved, jax.Array) else np.where
        for values in (mean, error):
            values[name] = where(is_unresolved, math.nan, values[name])[()]
    listed = [name for name in mean if name not in ORDER] + [name for name in ORDER if name in mean]
    return {name: mean[name] for name in listed}, {name: error[name] for name in listed}
