"""What `scan` returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop import plot
from jaxloop.disorder.averages import (
    Averages,
    averages_of,
    columns_of,
    has_beta,
    joined_columns,
    sums_of,
    write_columns,
)
from jaxloop.disorder.resampling import jackknife
from jaxloop.disorder.scan_storage import ScanSums
from jaxloop.disorder.sums import Values
from jaxloop.disorder.wanted import FLAGS
from jaxloop.errors import InputError, import_extra
from jaxloop.paths import PathLike
from jaxloop.text.summaries import describe_shares
from jaxloop.text.tables import format_table
from jaxloop.text.values import with_error

_COLUMNS_IN_A_TABLE = 6


def stacked(points: Sequence[Values]) -> Values:
    """Stack the arrays that all points have in one shape, with the points on a new first axis."""
    shapes = {name: np.shape(x) for name, x in points[0].items()}
    names = [x for x in shapes if all(x in y and np.shape(y[x]) == shapes[x] for y in points)]
    return {name: np.stack([point[name] for point in points]) for name in names}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Averages at P values of a parameter, as `scan` returns them. It prints as a table.

    Attributes:
        parameter: The parameter's name.
        values: Its values, of shape (P,).
        averages: The `Averages` at each value.
    """

    parameter: str
    values: Float[np.ndarray, " P"]
    averages: tuple[Averages, ...]

    @property
    def mean(self) -> dict[str, Float[np.ndarray, "P *shape"]]:
        """The means by name, with the points first. It has those whose shape is the same in all."""
        return stacked([x.mean for x in self.averages])

    @property
    def error(self) -> dict[str, Float[np.ndarray, "P *shape"]]:
        """The standard errors of those means, with the same names and shapes."""
        return stacked([x.error for x in self.averages])

    @property
    def unconverged(self) -> Float[np.ndarray, "P *T"]:
        """The share of the samples that did not converge, at each point."""
        return np.stack([x.unconverged for x in self.averages])

    @property
    def unphysical(self) -> Float[np.ndarray, "P *T"]:
        """The share of those that are unphysical or not finite."""
        return np.stack([x.unphysical for x in self.averages])

    @property
    def unstable(self) -> Float[np.ndarray, "P *T"]:
        """The share of those on an unstable fixed point."""
        return np.stack([x.unstable for x in self.averages])

    def derive(self, function: Callable[[dict[str, Any]], Any]) -> tuple[Any, Any]:
        """Compute a function of the means of all points, with its standard error.

        The jackknife allows for the random numbers that the points share.

        Args:
            function: Takes a dict like `mean`. Otherwise it is as in `Averages.derive`.

        Returns:
            (The function of the means, its error), both in the form of the function's result.
        """
        means = [x.mean for x in self.averages]
        return jackknife(function, stacked, means, list(map(sums_of, self.averages)))

    @classmethod
    def load(cls, path: PathLike) -> "Scan":
        """Open a saved scan or its checkpoint.

        Args:
            path: A file from `save`, or from `scan(..., checkpoint=path)`.

        Returns:
            The scan of those points that have finished samples.
        """
        sums = ScanSums.load(path)
        if not sums.count:
            raise InputError(f"{path} holds no finished sample yet. Repeat its call to resume it.")
        return scan_of(sums)

    def save(self, path: PathLike) -> None:
        """Write all points to one versioned file, which is a checkpoint too.

        Args:
            path: The file, which is replaced atomically.
        """
        sums_of_scan(self).save(path)

    def to_csv(self, path: PathLike) -> None:
        """Write a table of means, errors and flags, with a row for each point and beta.

        Args:
            path: The CSV file.
        """
        write_columns(path, columns_of_scan(self))

    def to_pandas(self) -> Any:
        """Convert to a pandas data frame. This needs the `tables` extra.

        Returns:
            The table of `to_csv`, indexed by the parameter, and by beta if a point has several.
        """
        frame = import_extra("pandas", "tables").DataFrame(columns_of_scan(self))
        return frame.set_index([self.parameter, "beta"][: 1 + (len(frame) > len(self.values))])

    def plot(self, names: str | Sequence[str] | None = None, *, axes: Any = None) -> Any:
        """Plot each observable against the parameter, with a band of one standard error.

        Args:
            names: The observables to show. None takes all that are one number at each beta.
            axes: The matplotlib axes to draw into, one for each observable. None makes a new
                figure.

        Returns:
            The axes, one for each observable.
        """
        return plot.averages(self, names, axes=axes)

    def __repr__(self) -> str:
        first, mean, error = self.averages[0], self.mean, self.error
        keys = {self.parameter: [f"{x:.6g}" for x in np.repeat(self.values, first.beta.size)]}
        if has_beta(first):
            keys["beta"] = [f"{x:.4g}" for point in self.averages for x in np.ravel(point.beta)]
        cells = {
            name: list(map(with_error, np.ravel(x), np.ravel(error[name])))
            for name, x in mean.items()
            if x.shape[1:] == first.beta.shape
        }
        for name in (x for x in FLAGS if np.any(getattr(self, x) > 0)):
            cells[name] = [f"{100 * share:.3g}%" for share in np.ravel(getattr(self, name))]
        counts, names, tables = sorted({x.n_samples for x in self.averages}), list(cells), []
        for low in range(0, len(names) or 1, _COLUMNS_IN_A_TABLE):
            columns = keys | {x: cells[x] for x in names[low : low + _COLUMNS_IN_A_TABLE]}
            tables.append(format_table(list(columns), list(zip(*columns.values(), strict=True))))
        title = f"{', '.join(map(str, counts))} samples by {first.settings['method']['type']}"
        parts = [f"{title} at each point", "\n\n".join(tables), describe_shares(self)]
        return "\n".join(filter(None, parts))


def scan_of(sums: ScanSums) -> Scan:
    """Turn running sums into the `Scan` of those points that have finished samples."""
    done = {value: averages_of(own) for value, own in sums.by_value.items() if own.count}
    return Scan(sums.parameter, np.array(list(done)), tuple(done.values()))


def sums_of_scan(scan: Scan) -> ScanSums:
    """Give the running sums behind a scan."""
    by_value = zip(scan.values.tolist(), map(sums_of, scan.averages), strict=True)
    return ScanSums(scan.parameter, dict(by_value))


def columns_of_scan(scan: Scan) -> dict[str, np.ndarray]:
    """Lay out a scan as named columns, with a row for each point and beta."""
    parts = zip(scan.values.tolist(), map(columns_of, scan.averages), strict=True)
    return joined_columns(scan.parameter, dict(parts))
