"""Find and parse a matrix in rows of cells, which may have titles, names and blank entries."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxloop.errors import InputError, warn
from jaxloop.io.files import unescape_cell
from jaxloop.io.matrix import terms_of_matrix
from jaxloop.io.options import ReadOptions
from jaxloop.io.tables.cells import TableRow, check_limit, counts_up, to_numbers, trimmed
from jaxloop.io.tables.edge_columns import is_edge_header
from jaxloop.io.tables.skipped import warn_about_titles
from jaxloop.io.terms import Terms
from jaxloop.text.values import shown, to_integer, to_number

_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "-", ".", "\u2013", "\u2014"}
_MAX_TITLES = 20
_ROWS_INSPECTED = 50


class MatrixLayout(NamedTuple):
    """A table split into the parts of a matrix: titles, column names, row names and entries."""

    titles: list[TableRow]
    names: list[str] | None
    row_names: list[str] | None
    body: list[TableRow]  # without the row names
    width: int  # of the body


def _is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or a placeholder such as NA or a dash."""
    return cell.lower() in _BLANKS


def _is_text(cell: str) -> bool:
    """Tell whether a cell is neither a number nor blank."""
    return to_number(cell) is None and not _is_blank(cell)


def _width(rows: list[TableRow]) -> int:
    """Give the most cells in any of the first and last rows, not counting empty ones at the end."""
    return max(len(trimmed(row.cells)) for row in rows[:_ROWS_INSPECTED] + rows[-_ROWS_INSPECTED:])


def _is_heading(rows: list[TableRow], index: int) -> bool:
    """Tell whether the row `index` precedes the matrix: it holds words, or the matrix's size."""
    cells, following = trimmed(rows[index].cells), len(rows) - index - 1
    if following > 2 and len(cells) <= 2 and set(cells) == {str(following)}:
        return following > 3 or any("." in row.cells[0].rstrip(".0") for row in rows[index + 1 :])
    # The first row of a lower triangle holds its name alone.
    if index and len(trimmed(rows[index - 1].cells)) - following in (1, 2) and len(cells) == 1:
        return len(rows[index].cells) <= following
    texts = sum(map(_is_text, cells[1:]))
    numbers = sum(to_number(cell) is not None for cell in cells[1:])
    is_short = len(rows[index].cells) < len(rows[-1].cells) - 1
    return texts >= max(1, numbers) or (_is_text(cells[0]) and (len(cells) == 1 or is_short))


def _has_numbers_for_names(first: TableRow, rest: list[TableRow]) -> bool:
    """Tell whether the row `first` is a header of numbers, as a data frame writes it, not data.

    `rest` are the rows below it. If it could be either, this raises an InputError.
    """
    cells, size = trimmed(first.cells), len(rest)
    names = cells[-size:]
    if size < 2 or len(cells) - size not in (0, 1) or len(set(names)) < size:
        return False
    if len(cells) == size == _width(rest):
        fractions = any(to_integer(cell) is None for row in rest for cell in row.cells[:2])
        return counts_up(names) and (size > 3 or fractions)
    first_column = [row.cells[0] for row in rest]
    if len(cells) == size or _is_text(cells[0]):
        return size > 2 and (counts_up(names) or set(names) == set(first_column))
    if cells[0] or not all(first_column):
        return False
    if set(names) != set(first_column):
        return counts_up(names) or any(map(_is_text, first_column))
    # Only the first row of a small matrix may count 1, 2, 3 by chance.
    if any(map(_is_text, first_column)) or (counts_up(names) and (size > 4 or names[0] == "0")):
        return True
    # A symmetric matrix whose first cell is empty also repeats its first row as a column.
    whole = all(to_integer(name) is not None for name in names)
    no_diagonal = all(_is_blank("".join(row.cells[k : k + 1])) for k, row in enumerate(rest, 1))
    if whole == no_diagonal:
        raise InputError(
            f"Line {first.line} starts with an empty cell, so it could hold names or couplings. "
            "Write 0 into that cell if it is on the diagonal, or a word if it is above row names."
        )
    return whole


def _has_row_names(header: list[str], body: list[TableRow]) -> bool:
    """Guess whether the first column of `body` holds row names, and not entries of the matrix."""
    size, first_column = len(body), [row.cells[0] for row in body]
    if len(set(first_column)) < size or not all(first_column) or len(body[0].cells) <= size:
        return False
    if any(_is_text(cell) for row in body[:2] for cell in row.cells[1:3]) and size < 4:
        return False
    if all(map(_is_text, first_column)) or set(first_column) == set(header[-size:]):
        return size > 2 or len(header) in (2, 3)
    if len(header) == size + 1 and not header[0]:
        return True
    if size == 2:  # two edges have this shape too
        return len(header) == 2 and all(re.fullmatch(r"[VX]\d", name) for name in header)
    return len(header) == size < _width(body) or (counts_up(first_column) and size > 3)


def find_layout(rows: list[TableRow]) -> MatrixLayout:
    """Split rows into titles, column names, row names and entries, as if they held a matrix.

    `is_matrix` then judges whether they do.
    """
    last = min(len(rows) - 1, _MAX_TITLES)
    start = next((k for k in range(last) if not _is_heading(rows, k)), last)
    is_named = start and len(trimmed(rows[start - 1].cells)) == len(rows) - start == _width(rows)
    if not (is_named and _names_every_column(rows[start - 1], rows)):
        start += _has_numbers_for_names(rows[start], rows[start + 1 :])
    body, size = rows[start:], len(rows) - start
    header = trimmed(rows[start - 1].cells) if start else []
    row_names = None
    if _has_row_names(header, body):
        row_names = [row.cells[0] for row in body]
        body = [TableRow(line, cells[1:] or [""]) for line, cells in body]
    fits = len(header) == size or (len(header) == size + 1 and (row_names or not header[0]))
    names = header[-size:] if fits else None
    width = max(_width(body), size if names and len(body[0].cells) >= size else 0)
    return MatrixLayout(rows[: start - bool(names)], names, row_names, body, width)


def _names_every_column(header: TableRow, rows: list[TableRow]) -> bool:
    """Tell whether `header` has as many cells as the last row, with no gap among its names.

    This rules out a title that happens to have as many words as the matrix has columns.
    """
    return len(header.cells) == len(rows[-1].cells) and all(trimmed(header.cells))


def _could_be_couplings(entries: np.ndarray) -> bool:
    """Tell whether a square array is triangular, or symmetric within about 5%."""
    triangular = not (np.tril(entries, -1).any() and np.triu(entries, 1).any())
    return triangular or np.allclose(entries, entries.T, rtol=0.05, atol=0.01)


def is_matrix(layout: MatrixLayout) -> bool:
    """Tell whether a table is more likely a matrix than an edge list.

    A 3x3 table that could be either raises an InputError.
    """
    body, width = layout.body, layout.width
    header = layout.names or (trimmed(layout.titles[-1].cells) if layout.titles else [])
    inspected = [row.cells[:width] for row in body[:_ROWS_INSPECTED]]
    texts = sum(_is_text(cell) for cells in inspected for cell in cells)
    if len(body) + 1 == width > 4 and texts == sum(_is_text(cells[-1]) for cells in inspected):
        return not is_edge_header(header)  # with a further column
    if 2 * texts >= len(inspected) + (len(inspected) > 1) or width < 2:
        return False
    if width == 2:
        return len(body) == 2
    ends = [to_integer(cell) for cells in inspected for cell in cells[:2]]
    starts_with_spins = all(end is not None and end >= 0 for end in ends)
    if width != len(body) or any(len(cells) < width for cells in inspected):
        binary = all(to_number(cell) in (-1, 0, 1) for cells in inspected for cell in cells)
        could_be_edges = starts_with_spins and len(body) > width + 1 and not binary
        has_edge_header = is_edge_header(header) or inspected[0] == ["", "0", "1", "2"]
        is_wide = min(len(trimmed(cells)) for cells in inspected[:2]) > 3
        return is_wide and not (has_edge_header or could_be_edges)
    if width > _ROWS_INSPECTED:
        return True
    is_valid = _could_be_couplings(
        np.array([[to_number(x) or 0 for x in cells] for cells in inspected])
    )
    # Spins may be named I, J or w as well, but then their matrix is symmetric.
    if (is_edge_header(header) and not is_valid) or (width == 3 and texts):
        return False
    if width > 3 or not starts_with_spins:
        return True
    row_names = layout.row_names or []
    if any(map(_is_text, row_names)) or (is_valid and row_names and set(row_names) == set(header)):
        return True
    if not is_valid:
        return False
    raise InputError(
        f"Lines {body[0].line} to {body[2].line} could be three edges or a 3x3 matrix. "
        "Say which with format='edges' or format='matrix' (--format)."
    )


def _check_square(layout: MatrixLayout) -> None:
    """Raise an InputError, with the likely cause, unless the table of entries is square."""
    size = len(layout.body)
    for line, cells in layout.body:
        count = len(cells) if len(cells) < size else max(size, len(trimmed(cells)))
        if count == size:
            continue
        advice = "A coupling matrix is square, and an edge list has 3 columns. Is it truncated?"
        values = {to_number(cell) for row in layout.body[:_ROWS_INSPECTED] for cell in row.cells}
        if count == size + 1 == layout.width:
            advice = (
                f"Either a row is missing, or column {count + bool(layout.row_names)} is a further "
                "one, or column 1 an index. Remove it; the fields go on the diagonal."
            )
        elif values <= {0, 1, None} or values <= {-1, 1, None}:
            advice += " If these are samples, read them with read_samples (jaxloop fit)."
        raise InputError(f"Line {line} has {count} values, but there are {size} rows. {advice}")


def _in_column_order(layout: MatrixLayout) -> list[TableRow]:
    """Give the rows of the matrix, reordered by their names to match the order of the columns."""
    names, row_names = layout.names, layout.row_names
    if not names or not row_names or names == row_names:
        return layout.body
    row_of = dict(zip(row_names, layout.body, strict=True))
    if set(names) == set(row_names):
        return [row_of[name] for name in names]
    moved = [a for a, b in zip(names, row_names, strict=True) if a != b and a in row_of]
    if moved and not (counts_up(names) and counts_up(row_names)):
        absent = next(name for name in row_names if name not in names)
        raise InputError(
            f"Line {row_of[absent].line}: the row {shown(absent)} has no column of that name, and "
            "the others come in another order. Give the rows and the columns the same names."
        )
    return layout.body


def _check_blanks(blank: np.ndarray, body: list[TableRow], is_named: bool) -> None:
    """Raise an InputError if the mask `blank` shows a blank cell where the matrix needs a value.

    The diagonal may be blank. So may a whole triangle, if the spins are named (`is_named`), since
    the names show where the diagonal is.
    """
    stray, size = blank & ~np.eye(len(blank), dtype=bool), len(blank)
    triangle = np.tri(size, k=-1, dtype=bool)
    if is_named and ((stray == triangle).all() or (stray == triangle.T).all()):
        return
    stray[-1, -1] = blank[-1, -1] and blank.sum() == 1  # the file may be cut off
    if stray.any():
        row, column = np.argwhere(stray)[0]
        raise InputError(
            f"Line {body[row].line}: value {column + 1}, {shown(body[row].cells[column])}, is "
            "missing. Write 0 where there is no coupling or field."
        )


def parse_matrix(layout: MatrixLayout, options: ReadOptions) -> Terms:
    """Convert the cells of a square matrix to `Terms`, with its names as the spins' labels.

    Where blank cells are allowed, they count as 0.
    """
    _check_square(layout)
    body, size = _in_column_order(layout), len(layout.body)
    check_limit(size, options.max_spins, "the number of spins", body[-1].line)
    cells = [cell for row in body for cell in row.cells[:size]]
    blanks = set(filter(_is_blank, set(cells)))
    names = layout.names or layout.row_names
    if blanks:
        _check_blanks(np.reshape([x in blanks for x in cells], (size, size)), body, bool(names))
        cells = ["0" if cell in blanks else cell for cell in cells]
    lines = np.repeat([row.line for row in body], size).tolist()
    values = to_numbers(cells, lines, options.decimal).reshape(size, size)
    labels: list[Hashable] = [
        unescape_cell(x) if to_integer(x) is None else to_integer(x) for x in names or []
    ]
    terms = terms_of_matrix(values, labels or None, options)
    if names and names[-1].lower() in ("total", "sum", "all"):
        warn(
            f"The last row and column, {shown(names[-1])}, were read as a spin. Remove any totals."
        )
    warn_about_titles(row for row in layout.titles if set(trimmed(row.cells)) != {str(size)})
    return terms
