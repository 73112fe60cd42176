"""The curves of a quantity that has the same value at the transition for all sizes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxloop.disorder.averages import sums_of
from jaxloop.disorder.order import LENGTHS, RATIOS
from jaxloop.disorder.resampling import Groups, common_groups, keeping_gaps
from jaxloop.disorder.scaling.fits import crossing_sign
from jaxloop.disorder.scaling.series import (
    Axis,
    Quantity,
    Series,
    arranged,
    built_in_ratio,
    flagged_share,
    name_of,
    places_of,
    points_of,
    values_of,
)
from jaxloop.errors import InputError
from jaxloop.numerics.seeds import random_stream

N_RESAMPLES = 400
_SHORT_LENGTH = 0.05  # of the side; below it, the logarithm would only magnify the noise
_FROZEN = 1e-4  # a Binder ratio this close to 1 shows only rare excitations
_ROUNDING = 1e-6
_MOST_FLAGGED_SHARE = 0.01  # of the samples; so few leave the means as they are


class Curves(NamedTuple):
    """One quantity against x for all sizes, with its B bootstrap resamples and its errors.

    `resamples` and `errors` are those of `sign` times the `linearized` quantity. The sign makes
    larger sizes lie higher below the transition.
    """

    quantity: str
    ratio: str | None  # the same name, for a Binder ratio or a length of `overlaps=True`
    axis: Axis
    sizes: Float[np.ndarray, " L"]  # rising
    x: Float[np.ndarray, " P"]  # rising
    resamples: Float[np.ndarray, "1+B L P"]  # the first is the data
    errors: Float[np.ndarray, "L P"]
    is_flagged: Bool[np.ndarray, " P"]  # at any size
    sign: int


def linearized(ratio: str | None, values: np.ndarray) -> np.ndarray:
    """Transform a built-in ratio so that it is about linear near the transition.

    A length over the side goes through an arcsinh. A Binder ratio g becomes -ln(1 - g), or NaN if
    it is too close to 1. Any other quantity stays as it is.
    """
    if ratio is None:
        return np.where(np.isfinite(values), values, np.nan)
    if ratio in LENGTHS:
        return 2 * np.arcsinh(values / _SHORT_LENGTH)
    return -np.log(np.where(1 - values > _FROZEN, 1 - values, np.nan))


def from_linearized(ratio: str | None, values: float) -> float:
    """Undo `linearized`."""
    if ratio is None:
        return values
    return _SHORT_LENGTH * np.sinh(values / 2) if ratio in LENGTHS else 1 - np.exp(-values)


def _sizes_with_common_seeds(by_size: dict[int, Series]) -> list[list[int]]:
    """Divide the sizes into sets that share no seed with one another, and so are independent."""
    sets: list[tuple[list[int], set[int]]] = []
    for size, series in by_size.items():
        sizes, seeds = [size], {x.settings["seed"] for x in points_of(series)}
        for other in [x for x in sets if x[1] & seeds]:
            sets.remove(other)
            sizes, seeds = other[0] + sizes, other[1] | seeds
        sets.append((sizes, seeds))
    return [sizes for sizes, _ in sets]


def _bootstrap(
    quantity: Quantity, by_size: dict[int, Series]
) -> dict[int, Float[np.ndarray, "1+B P"]]:
    """Compute a quantity at each point: in row 0 from the data, then for each bootstrap resample.

    Whole groups of samples are drawn, for all these sizes and points at once, since they may share
    their random numbers.
    """
    names = (quantity, *RATIOS.get(quantity, ())) if isinstance(quantity, str) else None
    all_sums = [sums_of(x) for series in by_size.values() for x in points_of(series)]
    groups = common_groups(all_sums, names)
    rng, n_groups = random_stream(0, f"bootstrap {min(by_size)}"), len(groups[0].sizes)
    # With one draw fewer than there are groups, the spread of a mean has no bias.
    draws = rng.multinomial(max(1, n_groups - 1), np.full(n_groups, 1 / n_groups), N_RESAMPLES)

    def resampled(size: int, own: list[Groups], weights: np.ndarray) -> np.ndarray:
        series, means = by_size[size], [x.means_with(weights) for x in own]
        means = [
            keeping_gaps(x, data.mean) for x, data in zip(means, points_of(series), strict=True)
        ]
        return values_of(quantity, size, series, arranged(series, means))

    rows, remaining = {}, iter(groups)
    for size, series in by_size.items():
        own = [next(remaining) for _ in points_of(series)]
        data = values_of(quantity, size, series, series.mean)
        rows[size] = np.stack([data, *(resampled(size, own, weights) for weights in draws)])
    return rows


def _common_points(axis: Axis, by_size: dict[int, Series]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give (the rising x of the points that all sizes have, their indices in each size).

    Beta = 0 is left out, and a repeated beta is taken once.
    """
    all_x = [axis.x_of(places_of(series)) for series in by_size.values()]
    x = np.unique(all_x[0][np.isfinite(all_x[0])])
    is_equal = [np.abs(x[:, None] - own) < 1e-7 for own in all_x]
    is_common = np.all([own.any(axis=1) for own in is_equal], axis=0)
    if not is_common.any():
        raise InputError(f"The sizes have no finite value of {axis.name} in common.")
    return x[is_common], [own.argmax(axis=1)[is_common] for own in is_equal]


def curves_of(quantity: Quantity, by_size: dict[int, Series]) -> Curves:
    """Build the `Curves` of a quantity from the averages of each size, which rise."""
    first = next(iter(by_size.values()))
    axis, ratio = Axis.of(first), built_in_ratio(quantity, first)
    rows: dict[int, np.ndarray] = {}
    x, columns = _common_points(axis, by_size)
    for sizes in _sizes_with_common_seeds(by_size):
        rows |= _bootstrap(quantity, {size: by_size[size] for size in sizes})
    resamples = np.stack([rows[L][:, k] for L, k in zip(by_size, columns, strict=True)], axis=1)
    resamples = linearized(ratio, resamples)
    shares = [flagged_share(x)[k] for x, k in zip(by_size.values(), columns, strict=True)]
    scale = 1 if ratio else np.abs(np.nan_to_num(resamples[0])).max() or 1
    errors = np.maximum(resamples[1:].std(axis=0), _ROUNDING * scale)
    gaps = (resamples[0, -1] - resamples[0, 0]) / np.hypot(errors[0], errors[-1])
    sign = 1 if ratio and axis.unit is None else crossing_sign(gaps)
    is_flagged = np.max(shares, axis=0) > _MOST_FLAGGED_SHARE
    curves = (np.array(list(by_size), float), x, sign * resamples, errors, is_flagged, sign)
    return Curves(name_of(quantity), ratio, axis, *curves)
