"""Convert arrays, data frames and dimod's sample sets to `Samples`."""

from typing import Any

import numpy as np

from jaxloop.data.coding import RARER_WORDS, UNKNOWN, Coding, normalized
from jaxloop.data.columns import Selection
from jaxloop.data.samples import Samples, labelled, warn_about_lost_counts
from jaxloop.data.table import CellTable, check_shape, checked_spins, samples_from_table
from jaxloop.errors import InputError
from jaxloop.text.values import to_number

Levels = dict[Any, list[str]]  # for each column's name, the cells that mean down and up


def _as_cell_array(array: Any) -> np.ndarray:
    """Convert array-like data to a NumPy array, with NaN for masked cells. Refuse ragged rows."""
    if isinstance(array, np.ma.MaskedArray):
        is_numeric = array.dtype.kind in "biuf"
        return np.ma.filled(array.astype(float if is_numeric else object), np.nan)
    try:
        return np.asarray(array)
    except ValueError:
        raise InputError(
            "The rows of the data differ in length. Mark missing cells with NaN."
        ) from None


def _cells(column: Any) -> list[str]:
    """Give the cells of a pandas column as text, which is empty for a missing one."""
    return column.astype(object).where(column.notna(), "").map(str).tolist()


def _own_levels(column: Any, coding: Coding) -> list[str] | None:
    """Give a pandas column's two levels, down and up, unless they are the usual marks.

    They come in the order of the categories, or else sorted.
    """
    is_category = column.dtype.name == "category"
    if not is_category and column.dtype.kind in "biuf":
        return None
    levels = [str(level) for level in column.cat.categories] if is_category else []
    levels = levels or sorted({x for x in set(_cells(column)) if not np.isnan(coding.value(x))})
    if len(levels) != 2 or {coding.value(level) for level in levels} in ({0, 1}, {-1, 1}):
        return None
    unusual = [coding.value(x) not in (-1, 0, 1) or normalized(x) in RARER_WORDS for x in levels]
    is_text = all(to_number(level) is None for level in levels)
    return levels if (any(unusual) if is_category else all(unusual) and is_text) else None


def _is_frame(data: Any) -> bool:
    """Tell whether `data` is a pandas data frame."""
    return hasattr(data, "iloc") and data.ndim == 2


def levels_of(data: Any) -> Levels:
    """Give the levels of the columns of a data frame that have their own. Other data have none."""
    columns = data.items() if _is_frame(data) else ()
    return {name: x for name, column in columns if (x := _own_levels(column, Coding()))}


def _column_values(column: Any, coding: Coding, known: list[str] | None) -> np.ndarray:
    """Convert a pandas column to floats: 1, 0 or -1, NaN if missing, and UNKNOWN if invalid.

    The `known` levels, or else the column's own, become 0 (down) and 1 (up).
    """
    cells = _cells(column)
    values, levels = coding.values(np.array(cells, object)), known or _own_levels(column, coding)
    if levels is None or set(levels).isdisjoint(cells):
        return values
    others = np.where(np.isnan(values), np.nan, UNKNOWN)
    return np.array(
        [levels.index(x) if x in levels else y for x, y in zip(cells, others, strict=True)]
    )


def _from_frame(frame: Any, levels: Levels) -> Samples:
    """Convert a pandas data frame to `Samples` of +-1, with its column names."""
    check_shape(frame.shape)
    coding, names = Coding(), list(frame.columns)
    values = np.array(
        [_column_values(column, coding, levels.get(name)) for name, column in frame.items()], float
    ).T
    # Each column has its own coding.
    values = np.where((values == -1) & ~(values == 0).any(axis=0), 0, values)
    is_valid = not (values == UNKNOWN).any() and not (values == -1).any()
    table = CellTable(values if is_valid else np.asarray(frame, object), names)
    return labelled(checked_spins(values, table, list(range(len(names))), coding), names)


def from_sample_set(data: Any, coding: Coding, selection: Selection) -> Samples:
    """Convert a dimod `SampleSet` to `Samples`, with its numbers of occurrences as the counts."""
    if selection.counts is not None or selection.transpose:
        raise InputError("A SampleSet has its own counts and rows. Leave out counts and transpose.")
    table = CellTable(np.asarray(data.record.sample), list(data.variables))
    samples = samples_from_table(table, coding, selection)
    return labelled(np.asarray(samples), samples.names, data.record.num_occurrences.astype(float))


def as_samples(data: Any, levels: Levels | None = None) -> Samples:
    """Convert an array, a data frame or a dimod `SampleSet` to validated `Samples` of +-1.

    `levels` are those of an earlier data frame, whose meaning this one keeps.
    """
    if _is_frame(data):
        return _from_frame(data, levels or {})
    if hasattr(data, "record") and hasattr(data, "variables"):
        return from_sample_set(data, Coding(), Selection())
    names = counts = None
    if isinstance(data, Samples):
        warn_about_lost_counts(data)
        names, counts = data.names, data.counts
    samples = samples_from_table(CellTable(_as_cell_array(data), names), Coding(), Selection())
    return labelled(np.asarray(samples), names, counts)
