"""Running sums of named values, in float64."""

import dataclasses

import numpy as np
from jaxtyping import Float

Values = dict[str, Float[np.ndarray, "..."]]


@dataclasses.dataclass(frozen=True)
class SampleSums:
    """The count, totals and squared deviations of named values, for their means and errors."""

    count: int = 0
    total: Values = dataclasses.field(default_factory=dict)
    spread: Values = dataclasses.field(default_factory=dict)  # squared deviations from the mean

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, chunk: Values) -> "SampleSums":
        """Return new sums that include the samples on the first axis of `chunk`'s arrays.

        This is the pairwise update of Chan, Golub and LeVeque. A NaN is never left out, and makes
        its sums NaN.
        """
        size = len(next(iter(chunk.values())))
        total, spread = {}, {}
        for name, stored in chunk.items():
            values = stored.astype(float)
            total[name] = values.sum(axis=0)
            spread[name] = ((values - total[name] / size) ** 2).sum(axis=0)
            if self.count:
                shift = total[name] / size - self.total[name] / self.count
                spread[name] += self.spread[name] + shift**2 / (1 / size + 1 / self.count)
                total[name] += self.total[name]
        return SampleSums(self.count + size, total, spread)

    def mean(self, name: str) -> np.ndarray:
        """Compute the mean of `name` over the samples."""
        return self.total[name] / self.count

    def error(self, name: str) -> np.ndarray:
        """Compute the standard error of the mean of `name`. It is NaN for a single sample."""
        return np.sqrt(self.spread[name] / (self.count * (self.count - 1) or np.nan))
