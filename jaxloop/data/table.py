"""Convert a table of cells to samples, or explain which cell is invalid."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloop.data.coding import Coding, normalized
from jaxloop.data.columns import Selection
from jaxloop.data.samples import Samples, labelled
from jaxloop.errors import InputError, warn
from jaxloop.text.values import shown, to_number

# Spins written without a separator, such as 0110 or +--+.
BITSTRING = re.compile(r"\d[\d?]+|\?[\d?]+|[-+?]{2,}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_GROUPED_BY_POINTS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_WIDE_RATIO, _MANY_COLUMNS = 5, 20


class CellTable(NamedTuple):
    """A table of raw cells, with its column names and what error messages need to locate a cell."""

    cells: np.ndarray  # of shape (..., rows, columns), as they were given
    names: Sequence[Hashable] | None = None
    has_row_names: bool = False  # in the first column
    lines: Sequence[int] | None = None  # the line number of each row, if it was read from a file
    is_file: bool = False
    is_transposed: bool = False

    def transposed(self) -> "CellTable":
        """Give the table with rows and columns swapped. Its row names become the column names."""
        names = self.cells[:, 0].tolist() if self.has_row_names else None
        cells = np.swapaxes(self.cells[..., self.has_row_names :], -1, -2)
        return self._replace(cells=cells, names=names, has_row_names=False, is_transposed=True)

    def locate(self, *index: int) -> str:
        """Describe the cell at `index` for an error message: its value, its row and its column."""
        *batch, row, column = index
        cell = self.cells[index]
        cell = shown(cell.item() if isinstance(cell, np.generic) else cell)
        name = f" ({shown(self.names[column])})" if self.names and self.names[column] != "" else ""
        if self.lines is None:
            of_set = f" of set {batch}" if batch else ""
            return f"{cell} in row {row}, column {column}{name}{of_set}"
        if self.is_transposed:
            return f"{cell} in line {self.lines[column]}{name}, observation {row + 1}"
        return f"{cell} in row {row + 1} (line {self.lines[row]}), column {column + 1}{name}"


def check_shape(shape: tuple[int, ...]) -> None:
    """Raise an InputError unless the shape has at least two axes, and none of them is empty."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"Samples have the shape (n, N), one row each; got {shape}.")


def _advice(table: CellTable, kept: list[int], bad: np.ndarray, coding: Coding) -> str:
    """Give a sentence that suggests the option most likely to fix the cells that are not binary.

    `kept` holds the indices of the columns of spins, and `bad` marks the invalid cells in them.
    """
    if coding.has_levels:
        return "It is neither of the levels. Mark missing cells with missing= (--missing)"
    cells = table.cells[..., kept]
    # Only NaN fails the comparison with -2, so these are the distinct cells that are not missing.
    seen = {normalized(x) for x in set(map(str, cells.ravel()[: 2**20])) if coding.value(x) > -2}
    if len(seen) == 2:
        a, b = sorted(f"{x:g}" if isinstance(x, float) else repr(x) for x in seen)
        return f"Say what means -1 and what +1, as in levels=({a}, {b}) (--levels) of read_samples"
    columns = np.flatnonzero(bad.reshape(-1, len(kept)).any(axis=0))
    worst = np.argwhere(bad)[0, -1]
    first = kept[worst]
    numbers = [to_number(str(x)) for x in table.cells[..., first].ravel()]
    is_foreign = 2 * bad[..., worst].sum() >= len(numbers) or len(set(numbers)) > 4
    if is_foreign and len(columns) < len(kept):
        counting, dropping = "pass it as weights=", "leave it out"
        if table.is_file:
            counting = f"pass counts={first} (--counts {first})"
            dropping = f"leave it out with drop={first} (--drop {first})"
        if all(x is not None and x >= 0 for x in numbers):
            return f"If that column counts the rows, {counting}; if it is no spin, {dropping}"
        return f"If that column is no spin, {dropping}"
    return (
        "Use 0/1, -1/+1, true/false or yes/no, and NA for a missing cell; read_samples takes other "
        "values with levels= (--levels) and missing= (--missing), and counts with counts="
    )


def checked_spins(
    values: Float[np.ndarray, "... n N"], table: CellTable, kept: list[int], coding: Coding
) -> Float[np.ndarray, "... n N"]:
    """Convert cell values to spins +-1, with NaN for missing ones, and refuse invalid cells.

    `values` are those of the table's columns `kept`: -1, 0, 1, NaN, or anything else for an invalid
    cell. 0 becomes -1, and data that hold both raise an InputError.
    """

    def place(flags: np.ndarray) -> str:
        *index, column = np.argwhere(flags)[0].tolist()
        return table.locate(*index, kept[column])

    bad = ~np.isin(values, (-1, 0, 1)) & ~np.isnan(values)
    if bad.any():
        raise InputError(
            f"The cell {place(bad)} is not binary. {_advice(table, kept, bad, coding)}."
        )
    if (values == 0).any() and (values == -1).any():
        raise InputError(
            f"The data mix two codings: {place(values == 0)}, and {place(values == -1)}. If one "
            "marks missing cells, use NaN, or missing= (--missing) of read_samples."
        )
    return np.where(values == 0, -1.0, values)


def _parse_counts(table: CellTable, column: int) -> Float[np.ndarray, " n"]:
    """Parse the column that says how often each row was observed, and refuse invalid counts."""
    if table.cells.ndim > 2:
        raise InputError("counts= needs one table, and this is a batch. Give fit its weights=.")
    texts = [str(cell) for cell in table.cells[:, column]]
    # 1.040 among whole numbers is a thousand and forty.
    with_points = {bool(_GROUPED_BY_POINTS.fullmatch(x)) for x in texts if not x.isdecimal()}
    grouped = (
        _GROUPED_BY_POINTS if with_points == {True} and any(map(str.isdecimal, texts)) else _GROUPED
    )
    counts = np.array([None if grouped.fullmatch(x) else to_number(x) for x in texts], float)
    if not (counts >= 0).all():
        raise InputError(
            f"The cell {table.locate(int(np.argmin(counts >= 0)), column)} is no count. Counts are "
            "numbers from 0 up, without grouped digits; counts= (--counts) is an index from 0."
        )
    if not counts.any():
        raise InputError(f"All counts in column {column + 1} are 0.")
    if np.isin(counts, (0, 1)).all() and not counts.all():
        warn(f"The counts are all 0 or 1. Is the column of index {column} a spin?")
    return counts


def _split_bitstrings(table: CellTable, column: int) -> CellTable | None:
    """Split a column of states such as "0110" into a table with one column for each spin.

    A histogram may give its states that way. For any other column, or a table that was not read
    from lines of text, the result is None.
    """
    states = table.cells[..., column].tolist()
    if table.lines is None or not all(
        BITSTRING.fullmatch(x) and len(x) == len(states[0]) for x in states
    ):
        return None
    return table._replace(cells=np.array([list(state) for state in states], object), names=None)


def samples_from_table(table: CellTable, coding: Coding, selection: Selection) -> Samples:
    """Convert a table of raw cells to `Samples`, with the selected columns, names and counts."""
    check_shape(table.cells.shape)
    if table.names is not None and len(table.names) != table.cells.shape[-1]:
        raise InputError(f"Got {len(table.names)} names for {table.cells.shape[-1]} columns.")
    table = table.transposed() if selection.transpose else table
    kept, counts_column = selection.apply(table.names, table.cells.shape[-1], table.has_row_names)
    counts = None if counts_column is None else _parse_counts(table, counts_column)
    if len(kept) == 1 and not coding.has_levels and (split := _split_bitstrings(table, kept[0])):
        table, kept = split, list(range(split.cells.shape[-1]))
    is_whole = kept == list(range(table.cells.shape[-1]))
    values = coding.values(table.cells if is_whole else table.cells[..., kept])
    names = None if table.names is None else [table.names[k] for k in kept]
    return labelled(checked_spins(values, table, kept, coding), names, counts)


def warn_if_wide(shape: tuple[int, ...], remedy: str) -> None:
    """Warn that data of this shape may be transposed, if they have far more spins than rows.

    `remedy` tells the user how to transpose them.
    """
    n_rows, n_spins = shape[-2:]
    if n_rows > 1 and n_spins >= max(_WIDE_RATIO * n_rows, _MANY_COLUMNS):
        warn(
            f"The data have {n_rows} observations of {n_spins} spins. If each row is a spin and "
            f"each column an observation, transpose them: {remedy}."
        )
