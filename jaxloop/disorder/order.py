"""The order parameters of an average: their names, and the ratios that are made of their means."""

import math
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
_BEYOND_PAIRS = {"q4", "m4", "abs_magnetization", DISTRIBUTION}

_LEAST_ERRORS = 3  # by which the divisor of a length must differ from 0
# The least power of a wave that is no rounding: sampled, and from a Hessian in each precision.
_RESOLUTIONS = {"sampled": 1e-12, "float64": 1e-9, "float32": 2e-5}

Values = dict[str, Any]


class Scales(NamedTuple):
    side: int | None
    resolution: float

    @classmethod
    def of(cls, side: int | None, is_sampled: bool, precision: str) -> "Scales":
        return cls(side, _RESOLUTIONS["sampled" if is_sampled else precision])


def summed_names(is_sampled: bool, is_torus: bool) -> list[str]:
    """Those that each sample has, unlike the ratios."""
    lacking = {*RATIOS, *(() if is_sampled else _BEYOND_PAIRS)}
    lacking |= set() if is_torus else {"q2_k", "m2_k"}
    return [name for name in ORDER if name not in lacking]


def with_susceptibilities(values: Values, n_spins: int) -> Values:
    return values | {
        "spin_glass_susceptibility": n_spins * values["q2"],
        "magnetic_susceptibility": n_spins * values["m2"],
    }


def _signed_root(square: Any) -> Any:
    return (2 * (square >= 0) - 1) * abs(square) ** 0.5


def _smooth_part(name: str, means: Values, side: int | None) -> Any:
    """A Binder ratio, or the square of a length, which noise may take below 0."""
    square, other = (means[part] for part in RATIOS[name])
    if name in BINDER_RATIOS:
        return (3 - other / square**2) / 2
    assert side is not None
    return (square / other - 1) / (2 * math.sin(math.pi / side)) ** 2


@np.errstate(all="ignore")
def ratio(name: str, means: Values, side: int | None) -> Any:
    value = _smooth_part(name, means, side)
    return _signed_root(value) if name in LENGTHS else value


@np.errstate(all="ignore")
def _jackknife(name: str, groups: Values, sizes: np.ndarray, side: int | None) -> Any:
    count, parts = sizes.sum(), {part: groups[part] for part in RATIOS[name]}
    rest = (count - sizes).reshape(-1, *[1] * (groups["q2"].ndim - 1))
    whole = _smooth_part(name, {part: x.sum(axis=0) / count for part, x in parts.items()}, side)
    others = {part: (x.sum(axis=0) - x) / rest for part, x in parts.items()}
    shifts = (_smooth_part(name, others, side) - whole) * (rest / count)
    error = ((shifts**2).sum(axis=0) * len(sizes) / (len(sizes) - 1 or math.nan)) ** 0.5
    if name not in LENGTHS:
        return error
    # The root is steep near 0, so the error reaches to where two errors of the square would lead.
    return (abs(whole) ** 0.5 - _signed_root(abs(whole) - 2 * error)) / 2


def with_ratios(
    mean: Values, error: Values, groups: Values, sizes: Float[np.ndarray, " G"], scales: Scales
) -> tuple[Values, Values]:
    """Add the ratios. `groups` holds the totals of groups of samples with independent noise."""
    side, resolution = scales
    names = [name for name, parts in RATIOS.items() if set(parts) <= mean.keys()]
    mean = mean | {name: ratio(name, mean, side) for name in names}
    error = error | {name: _jackknife(name, groups, sizes, side) for name in names}
    for name in LENGTHS.keys() & names:
        # In a frozen ferromagnet the waves vanish, and the length is too long to be measured.
        power = LENGTHS[name][1]
        is_lost = (mean[power] <= resolution) | (mean[power] < _LEAST_ERRORS * error[power])
        where = jnp.where if isinstance(is_lost, jax.Array) else np.where
        for values in (mean, error):
            values[name] = where(is_lost, math.nan, values[name])[()]
    listed = [name for name in mean if name not in ORDER] + [name for name in ORDER if name in mean]
    return {name: mean[name] for name in listed}, {name: error[name] for name in listed}
