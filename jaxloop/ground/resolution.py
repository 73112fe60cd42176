"""Which energies count as equal, and which differences between them can occur."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_EPS = float(np.finfo(float).eps)
SUMMATION_ERROR = 16 * _EPS  # as a share of the sizes of all terms together
_SCREENED_TERMS = 32


class Resolution(NamedTuple):
    rounding: Float[np.ndarray, " S"]  # of a sum of terms; 0 if all such sums are exact
    tie: Float[np.ndarray, " S"]  # energies this close are equal
    step: Float[np.ndarray, " S"]  # all energies lie whole steps apart, up to `tie`; or 0


def rounding_of_sums(sizes: Float[np.ndarray, "S T"]) -> Float[np.ndarray, " S"]:
    total = sizes.sum(axis=1)
    quanta = np.ldexp(sizes, 50 - np.frexp(total)[1][:, None])
    is_exact = ((quanta == np.round(quanta)) & ((quanta > 0) == (sizes > 0))).all(axis=1)
    return np.where(is_exact, 0, SUMMATION_ERROR * total)


def _possible_units(smallest: np.ndarray, scale: np.ndarray) -> Iterator[np.ndarray]:
    for divisor in range(1, 17):
        yield smallest / divisor
    decade = 10.0 ** np.floor(np.log10(smallest * scale)) / scale
    for digits in range(7):
        yield decade / 10**digits
        yield decade / 10**digits / 4  # from a problem in 0/1 variables


def _fit_unit(
    sizes: Float[np.ndarray, "S T"], slack: Float[np.ndarray, "S T"], unit: Float[np.ndarray, " S"]
) -> tuple[Bool[np.ndarray, " S"], Float[np.ndarray, " S"]]:
    """Whether each term is within its slack of a multiple of `unit`, and the sum of the misses."""
    misses = np.abs(sizes - unit[:, None] * np.round(sizes / unit[:, None]))
    total = misses.sum(axis=1)
    return (misses <= slack).all(axis=1) & (total < unit / 16), total


def resolve_energies(
    sizes: Float[np.ndarray, "S T"],
    reach: Float[np.ndarray, "S N"],
    scale: Float[np.ndarray, " S"],
    dtype: np.dtype,
) -> Resolution:
    """Terms such as 0.1, 0.2 and 0.3 have a common unit, which their rounding must not hide.

    `sizes` are those of all terms, below 1 in units of `scale`, and `reach` their sum at each spin.
    """
    rounding, (unit, misses) = rounding_of_sums(sizes), np.zeros((2, len(sizes)))
    # A model of whole numbers, or of their quarters from 0/1 variables, is meant as it stands.
    is_rounded = (sizes * scale[:, None] % 0.25 != 0).any(axis=1, keepdims=True)
    slack = float(np.finfo(dtype).eps) * sizes * is_rounded + SUMMATION_ERROR
    smallest = sizes.min(axis=1, where=sizes > 0, initial=1.0).clip(_EPS)
    for trial in _possible_units(smallest, scale):
        hopeful = np.flatnonzero((unit == 0) & (trial > 1024 * _EPS) & (trial > 16 * rounding))
        for terms in (slice(_SCREENED_TERMS), slice(None)):
            fits, total = _fit_unit(sizes[hopeful, terms], slack[hopeful, terms], trial[hopeful])
            hopeful = hopeful[fits]
        unit[hopeful], misses[hopeful] = trial[hopeful], total[fits]
    # A flip changes the energy by twice a number of units, whose parity is that of the reach.
    is_even = (np.round(reach / np.where(unit, unit, 1)[:, None]) % 2 == 0).all(axis=1)
    return Resolution(rounding, rounding + 2 * misses, np.where(is_even, 4, 2) * unit)
