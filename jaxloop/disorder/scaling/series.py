"""The averages of one size along the temperature or a parameter, and a quantity made of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloop.disorder.averages import Averages, has_beta, sums_of
from jaxloop.disorder.order import LENGTHS, RATIOS
from jaxloop.disorder.resampling import evaluated
from jaxloop.disorder.scan_result import Scan, stacked
from jaxloop.disorder.sums import Values
from jaxloop.errors import InputError

TEMPERATURE = "T"

Series = Averages | Scan
Quantity = str | Callable[[dict[str, Any]], Any]  # the name of a mean, or a function of the means


def points_of(series: Series) -> Sequence[Averages]:
    """List the averages of a scan, or the one average that holds all temperatures."""
    return series.averages if isinstance(series, Scan) else [series]


def arranged(series: Series, means: Sequence[Values]) -> Values:
    """Arrange the `means` of each of `points_of(series)` as `series.mean` is."""
    return stacked(means) if isinstance(series, Scan) else means[0]


def flagged_share(series: Series) -> Float[np.ndarray, " P"]:
    """Add up the shares of unconverged, unphysical and unstable samples at each point."""
    shares = series.unconverged + series.unphysical + np.nan_to_num(series.unstable)
    return shares.reshape(len(places_of(series)), -1).max(axis=1)


def places_of(series: Series) -> Float[np.ndarray, " P"]:
    """Give the parameter of a scan, or the temperature, at each point."""
    with np.errstate(divide="ignore"):
        return series.values if isinstance(series, Scan) else 1 / np.ravel(series.beta)


class Axis(NamedTuple):
    """The coordinate x in which curves are fitted: ln T, or a parameter scaled to [0, 1]."""

    name: str
    origin: float = 0.0
    unit: float | None = None  # None for ln T

    @classmethod
    def of(cls, series: Series) -> "Axis":
        """Choose the axis of a scan or of an average, or raise an InputError if it has none."""
        if isinstance(series, Scan):
            return cls(series.parameter, series.values.min(), np.ptp(series.values) or 1.0)
        if not has_beta(series) or np.isinf(series.beta).any():
            raise InputError("These averages have no temperatures. Give a jl.scan for each size.")
        return cls(TEMPERATURE)

    def x_of(self, values: Any) -> Any:
        """Convert values of the parameter to x."""
        return (
            np.log(values) if self.unit is None else (np.asarray(values) - self.origin) / self.unit
        )

    def value_of(self, x: Any) -> Any:
        """Convert x to values of the parameter."""
        return np.exp(x) if self.unit is None else self.origin + self.unit * np.asarray(x)

    def slope_at(self, x: float) -> float:
        """Give the derivative of `value_of`, by which an error of x is converted."""
        return math.exp(x) if self.unit is None else self.unit


def name_of(quantity: Quantity) -> str:
    """Give the name under which a quantity is shown."""
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "<lambda>")
    return "the quantity" if name == "<lambda>" else name


def built_in_ratio(quantity: Quantity, series: Series) -> str | None:
    """Give the quantity's name if it is a Binder ratio or a length of `overlaps=True`."""
    measured = sums_of(points_of(series)[0]).observables
    is_ratio = isinstance(quantity, str) and quantity in RATIOS
    return str(quantity) if is_ratio and quantity not in measured else None


def units_of(quantity: Quantity, series: Series) -> Any:
    """Give what a named quantity is divided by at each point: the side for a length, or else 1."""
    is_length = built_in_ratio(quantity, series) in LENGTHS
    return np.array([x.side for x in points_of(series)], float) if is_length else 1


def values_of(
    quantity: Quantity, size: int, series: Series, mean: Values
) -> Float[np.ndarray, " P"]:
    """Compute a quantity at each point of a series, from a dict like its `mean`."""
    if isinstance(quantity, str):
        values = mean[quantity]
    else:
        with np.errstate(all="ignore"):
            values = evaluated(quantity, {"size": size} | {x: y.copy() for x, y in mean.items()})
    if np.size(values) != (count := len(places_of(series))):
        raise InputError(
            f"A quantity must be one number at each of the {count} points, and {name_of(quantity)} "
            f"has the shape {np.shape(values)}. Give a function of the means that picks one."
        )
    return np.ravel(values) / units_of(quantity, series)
