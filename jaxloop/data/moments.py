"""Observations reduced to their means and pair moments."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_number


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """Observations reduced to their means and pair moments, for `fit`.

    Leading axes are a batch of data sets.

    Args:
        magnetization: The means `<s_i>` of spins +-1, of shape (..., N).
        correlation: The raw pair moments `<s_i s_j>`, not covariances. The shape is (..., E), on
            the edges that are fitted, or (..., N, N).
        n_samples: The size of the data behind them. With None, the fit has no standard errors.
    """

    magnetization: ArrayLike
    correlation: ArrayLike
    n_samples: float | None = None

    def __post_init__(self) -> None:
        """Convert both moments to float arrays, and refuse values outside [-1, 1]."""
        for name in ("magnetization", "correlation"):
            try:
                values = np.array(getattr(self, name), float)
            except (TypeError, ValueError):
                values = np.array(math.nan)
            if values.ndim == 0 or not (np.abs(values) <= 1 + 1e-6).all():
                raise InputError(f"The {name} must be an array of numbers within [-1, 1].")
            object.__setattr__(self, name, values)
        if self.n_samples is not None:
            check_number("n_samples", self.n_samples, 1)

    @classmethod
    def from_frequencies(
        cls, single: ArrayLike, pair: ArrayLike, n_samples: float | None = None
    ) -> "Moments":
        """Make the moments of spins from frequencies of x = (1 + s) / 2, which is 0 or 1.

        Args:
            single: P(x_i = 1), of shape (N,).
            pair: P(x_i = x_j = 1) of all pairs i < j, row by row, of shape (N (N - 1) / 2,).
            n_samples: The size of the data behind them, or None if it is unknown.

        Returns:
            `Moments` whose `correlation` has the shape (N, N).
        """
        p, both = np.asarray(single, float), np.asarray(pair, float)
        if p.ndim != 1 or both.shape != (math.comb(len(p), 2),):
            raise InputError(
                f"Expected N and N (N - 1) / 2 values, got {p.shape} and {both.shape}."
            )
        i, j = np.triu_indices(len(p), 1)
        matrix = np.eye(len(p))
        matrix[i, j] = matrix[j, i] = 1 - 2 * p[i] - 2 * p[j] + 4 * both
        return cls(2 * p - 1, matrix, n_samples)

    def __repr__(self) -> str:
        return f"Moments(shape {np.shape(self.magnetization)})"
