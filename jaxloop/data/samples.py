"""Observed spins, with the names of their columns and the counts of their rows."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop.errors import warn
from jaxloop.graphs.graph import checked_labels

_CELL_BY_CELL = {np.copy, np.nan_to_num, np.where, np.clip, np.round}
_REARRANGING = {np.delete, np.insert, np.append, np.take, np.roll, np.tile, np.unique, np.sort}
_REARRANGING |= {np.hstack, np.column_stack, np.concatenate, np.stack, np.repeat, np.compress}
_KEEP_COUNTS = "Choose rows and columns by indexing, or give fit the counts as weights=."


class Samples(np.ndarray):
    """Observed spins, as `read_samples` returns them.

    It is a NumPy array of shape (n, N), which holds +-1, and NaN for missing cells. Copies, pickles
    and selections of rows keep the names. Any other index, and arithmetic, give a plain array,
    unless there are counts: those stay with their rows. Such samples are read-only, so that no
    shuffle can part the two, and a NumPy function that loses the counts causes a warning.

    Attributes:
        names: The N names of the columns, or None.
        counts: How often each row was observed, of shape (n,), or None for once. `fit` uses them;
            NumPy's own statistics, such as `mean`, do not, and `np.asarray` and `numpy.random`
            drop them.
    """

    names: tuple[Hashable, ...] | None = None
    counts: Float[np.ndarray, " n"] | None = None

    _has_lost_counts = False

    def __array_finalize__(self, source: Any) -> None:
        """Record whether this new view comes from samples with counts, which it does not get."""
        # NumPy does not tell how the rows of a new view lie in the old one.
        self._has_lost_counts = isinstance(source, Samples) and (
            source.counts is not None or source._has_lost_counts
        )

    def __getitem__(self, index: Any) -> Any:
        """Index the array, and keep the names and counts where they still fit the result."""
        part = np.asarray(self)[index]
        if not np.ndim(part) >= self.ndim >= 2:
            return part
        if self.counts is None:
            if self._has_lost_counts:
                return super().__getitem__(index)
            return part if isinstance(index, tuple) else labelled(part, self.names)
        places: Any = np.indices(self.shape, sparse=True)
        rows, columns = (np.broadcast_to(axis, self.shape)[index] for axis in places)
        if part.ndim > 2 or not part.size or np.ptp(rows, 1).any() or np.ptp(columns, 0).any():
            return part
        distinct = self.names is not None and len(set(columns[0])) == len(columns[0])
        names = [self.names[k] for k in columns[0]] if distinct and self.names else None
        return labelled(part, names, self.counts[rows[:, 0]])

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        """Wrap a ufunc's result: as `Samples` if there are counts and the shape is kept.

        Any other result is a plain array or a scalar.
        """
        is_alike = self.counts is not None and array.shape == self.shape
        return self._with_own_labels(array) if is_alike else np.asarray(array)[()]

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """Run a NumPy function, and carry the counts over to its result where that is possible.

        Joining rows and cell-by-cell functions keep them. Those that rearrange cause a warning.
        """
        result = super().__array_function__(function, types, arguments, options)
        joins_rows = function is np.vstack or (
            function is np.concatenate and (*arguments[1:], options.get("axis", 0))[0] in (0, -2)
        )
        if joins_rows:
            return _with_joined_counts(arguments[0], result)
        if self.counts is not None and function in _CELL_BY_CELL and np.shape(result) == self.shape:
            return self._with_own_labels(result)
        if self.counts is not None and function in _REARRANGING:
            warn(f"np.{function.__name__} drops the counts of the rows. {_KEEP_COUNTS}")
        return result

    def _with_own_labels(self, array: np.ndarray) -> "Samples":
        """View `array` as `Samples` with the names and counts of these samples."""
        return labelled(np.asarray(array), self.names, self.counts)

    def copy(self, order: Any = "C") -> "Samples":
        """Copy the samples with their names and counts.

        Args:
            order: The layout in memory, as in NumPy.

        Returns:
            The copy, whose cells can be changed.
        """
        copied = self._with_own_labels(np.asarray(self).copy(order))
        copied.flags.writeable = True
        return copied

    def astype(self, *arguments: Any, **options: Any) -> "Samples":  # type: ignore[override]
        """Convert the cells, and keep the names and counts.

        Args:
            *arguments: As in NumPy.
            **options: As in NumPy.

        Returns:
            The converted samples.
        """
        return self._with_own_labels(np.asarray(self).astype(*arguments, **options))

    def __copy__(self) -> "Samples":
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> "Samples":
        return self.copy("K")

    def __reduce__(self) -> Any:
        """Add the names and counts to the array's state for pickling."""
        rebuild, arguments, state = super().__reduce__()  # type: ignore[misc,str-unpack]
        return rebuild, arguments, {"array": state, "names": self.names, "counts": self.counts}

    def __setstate__(self, state: Any) -> None:
        """Restore the array, its names and its counts from a pickle."""
        if isinstance(state, dict):  # earlier pickles hold the array alone
            self.names, self.counts, state = state["names"], state["counts"], state["array"]
        super().__setstate__(state)

    def __repr__(self) -> str:
        counted = "" if self.counts is None else f", counts of {self.counts.sum():.10g} in all"
        return f"Samples(shape {self.shape}, {np.isnan(self).sum()} missing cells{counted})"


def _with_joined_counts(parts: Sequence[Any], result: np.ndarray) -> np.ndarray:
    """Attach the joined counts and shared names of `parts` to `result`, their stacked rows.

    A part without counts counts each row once. If none has any, `result` is returned as it is.
    """
    names = {part.names for part in parts if getattr(part, "names", None)}
    if len(names) > 1:
        warn("These samples name their columns differently, and were joined by position.")
    given = [getattr(part, "counts", None) for part in parts]
    if all(counts is None for counts in given):
        return result
    counts = [
        np.ones(len(np.atleast_2d(part))) if x is None else x
        for part, x in zip(parts, given, strict=True)
    ]
    shared = names.pop() if len(names) == 1 else None
    return labelled(np.asarray(result), shared, np.concatenate(counts))


def warn_about_lost_counts(samples: Samples) -> None:
    """Warn if these samples come from samples with counts, but an operation dropped the counts."""
    if samples._has_lost_counts and samples.counts is None:
        warn(f"These samples have lost the counts of their rows on the way. {_KEEP_COUNTS}")


def labelled(
    spins: np.ndarray, names: Sequence[Hashable] | None, counts: np.ndarray | None = None
) -> Samples:
    """View an array of spins as `Samples` with these column names and row counts.

    With counts the view is read-only, so that no shuffle can part the rows from them.
    """
    samples = spins.view(Samples)
    samples.names = None if names is None else checked_labels(names, spins.shape[-1])
    samples.counts = None if counts is None else counts.copy()
    if counts is not None:
        samples.flags.writeable = False
    return samples
