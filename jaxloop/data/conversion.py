"""Convert arrays, data frames and dimod's sample sets to `Samples`."""

from typing import Any

import numpy as np

from jaxloop.data.coding import RARER_WORDS, UNKNOWN, Coding, normalized
from jaxloop.data.columns import Selection
from jaxloop.data.samples import Samples, labelled, warn_about_lost_counts
from jaxloop.data.table import CellTable, check_shape, checked_spins, samples_from_table
from jaxloop.errors import InputError
from jaxloop.text.values import to_number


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


def _column_values(column: Any, coding: Coding) -> np.ndarray:
    """Convert a pandas column to floats: 1, 0 or -1, NaN if missing, and UNKNOWN if invalid.

    Two levels that are not the usual marks become 0 (down) and 1 (up): in the order of the
    categories, or else sorted.
    """
    cells = column.astype(object).where(column.notna(), "").map(str).tolist()
    values = coding.values(np.array(cells, object))
    is_category = column.dtype.name == "category"
    levels = [str(level) for level in column.cat.categories] if is_category else []
    levels = levels or sorted({x for x in set(cells) if not np.isnan(coding.value(x))})
    meanings = {coding.value(level) for level in levels}
    if len(levels) != 2 or meanings in ({0, 1}, {-1, 1}):
        return values
    unusual = [coding.value(x) not in (-1, 0, 1) or normalized(x) in RARER_WORDS for x in levels]
    is_text = all(to_number(level) is None for level in levels)
    if any(unusual) if is_category else all(unusual) and is_text:
        return np.array([levels.index(cell) if cell in levels else np.nan for cell in cells])
    return values


def _from_frame(frame: Any) -> Samples:
    """Convert a pandas data frame to `Samples` of +-1, with its column names."""
    check_shape(frame.shape)
    coding, names = Coding(), list(frame.columns)
    values = np.array([_column_values(column, coding) for _, column in frame.items()], float).T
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


def as_samples(data: Any) -> Samples:
    """Convert an array, a data frame or a dimod `SampleSet` to validated `Samples` of +-1."""
    if hasattr(data, "iloc") and data.ndim == 2:
        return _from_frame(data)
    if hasattr(data, "record") and hasattr(data, "variables"):
        return from_sample_set(data, Coding(), Selection())
    names = counts = None
    if isinstance(data, Samples):
        warn_about_lost_counts(data)
        names, counts = data.names, data.counts
    samples = samples_from_table(CellTable(_as_cell_array(data), names), Coding(), Selection())
    return labelled(np.asarray(samples), names, counts)
