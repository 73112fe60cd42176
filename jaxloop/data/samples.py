"""Observations as users give them: tables of cells, arrays or data frames."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop.errors import InputError
from jaxloop.graphs.graph import checked_labels
from jaxloop.text.values import shown, to_number

_WORDS = (
    dict.fromkeys(["true", "t", "yes", "y", "+"], 1.0)
    | dict.fromkeys(["false", "f", "no", "n"], 0.0)
    | {"-": -1.0}
    | dict.fromkeys(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "."], math.nan)
)


class Samples(np.ndarray):
    """Observed spins, as `read_samples` returns them.

    It is a NumPy array of shape (n, N), which holds +-1, and NaN for missing cells. A selection of
    rows keeps the names; any other index, and arithmetic, give a plain array.

    Attributes:
        names: The N names of the columns, or None.
    """

    names: tuple[Hashable, ...] | None = None

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        of_rows = not isinstance(index, tuple) and np.ndim(part) >= self.ndim >= 2
        return _named(part, self.names) if of_rows else part

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return f"Samples(shape {self.shape}, {np.isnan(self).sum()} missing cells)"


def _named(spins: np.ndarray, names: Sequence[Hashable] | None) -> Samples:
    samples = spins.view(Samples)
    samples.names = None if names is None else checked_labels(names, spins.shape[-1])
    return samples


def cell_value(cell: object, missing: Collection[object] = ()) -> float | None:
    """1, 0 or -1 as written, NaN for a missing cell, and None for anything else."""
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip().lower()
    number = to_number(text)
    marks = [str(mark).lower() for mark in missing]
    if text in marks or (number is not None and number in map(to_number, marks)):
        return math.nan
    return number if number in (-1, 0, 1) else _WORDS.get(text)


def _checked(
    values: Float[np.ndarray, "... n N"],
    cells: Any,
    names: Sequence[Hashable] | None,
    lines: Sequence[int] | None = None,
    skipped: int = 0,
) -> Samples:
    """`values` holds -1, 0, 1, NaN, or anything else for a bad cell."""
    if values.ndim < 2 or not values.size:
        raise InputError(f"Samples have the shape (n, N), one row each; got {values.shape}.")

    def place(flags: np.ndarray) -> str:
        *batch, row, column = np.argwhere(flags)[0].tolist()
        cell = np.asarray(cells, object)[(*batch, row, column)]
        name = "" if names is None else f" ({shown(names[column])})"
        if lines is None:
            of_set = f" of set {batch}" if batch else ""
            return f"{shown(cell)} in row {row}, column {column}{name}{of_set}"
        where = f"row {row + 1} (line {lines[row]}), column {column + skipped + 1}{name}"
        return f"{shown(cell)} in {where}"

    bad = ~np.isin(values, (-1, 0, 1)) & ~np.isnan(values)
    if bad.any():
        raise InputError(
            f"The cell {place(bad)} is not binary. Use 0/1, -1/+1, true/false or yes/no, and NA "
            "for a missing cell; read_samples takes other marks with missing= (--missing)."
        )
    if (values == 0).any() and (values == -1).any():
        raise InputError(
            f"The data mix two codings: {place(values == 0)}, and {place(values == -1)}. If one "
            "marks missing cells, use NaN, or missing= (--missing) of read_samples."
        )
    return _named(np.where(values == 0, -1.0, values), names)


def _values(cells: Sequence[Any], missing: Collection[object]) -> list[float]:
    known = {cell: cell_value(cell, missing) for cell in set(cells)}
    codes = {cell: math.inf if value is None else value for cell, value in known.items()}
    return [codes[cell] for cell in cells]


def samples_from_cells(
    table: list[list[str]],
    names: Sequence[Hashable] | None,
    missing: Collection[object],
    lines: Sequence[int],
    skipped: int,
) -> Samples:
    values = np.reshape(_values([cell for row in table for cell in row], missing), (len(table), -1))
    return _checked(values, table, names, lines, skipped)


def samples_from_array(
    array: Any, names: Sequence[Hashable] | None = None, missing: Collection[object] = ()
) -> Samples:
    try:
        cells = np.asarray(array)
    except ValueError:
        raise InputError(
            "The rows of the data differ in length. Mark missing cells with NaN."
        ) from None
    if names is not None and cells.ndim:
        checked_labels(names, cells.shape[-1])
    if cells.dtype.kind in "biuf" and not missing:
        values = cells.astype(float)
    else:
        values = np.reshape(
            _values(
                [str(x) if not isinstance(x, bytes) else x for x in cells.ravel().tolist()], missing
            ),
            cells.shape,
        )
    if isinstance(array, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(array), np.nan, values)
    return _checked(values, cells, names)


def _column_values(column: Any) -> np.ndarray:
    """Two levels that are no known words map to -1 and +1: in category order, else sorted."""
    cells = column.astype(object).where(column.notna(), "").map(str).tolist()
    values = np.array(_values(cells, ()))
    if column.dtype.name == "category":
        levels = [str(level) for level in column.cat.categories]
        if len(levels) == 2 and any(cell_value(level) not in (-1, 0, 1) for level in levels):
            return np.array([levels.index(cell) if cell in levels else np.nan for cell in cells])
    elif not np.isfinite(values).any():
        levels = sorted(
            {cell for cell, value in zip(cells, values, strict=True) if np.isinf(value)}
        )
        if len(levels) == 2 and all(to_number(level) is None for level in levels):
            return np.array([levels.index(cell) if cell in levels else np.nan for cell in cells])
    return values


def as_samples(data: Any) -> Samples:
    if not hasattr(data, "iloc") or data.ndim != 2:
        return samples_from_array(data, data.names if isinstance(data, Samples) else None)
    values = np.array([_column_values(column) for _, column in data.items()], float).T
    if values.ndim == 2:
        # Each column has its own coding.
        values = np.where((values == -1) & ~(values == 0).any(axis=0), 0, values)
    return _checked(values, data, list(data.columns))
