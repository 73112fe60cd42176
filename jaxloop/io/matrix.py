"""Dense coupling matrices, with the fields on the diagonal."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxloop.errors import InputError
from jaxloop.io.cells import Row, to_numbers
from jaxloop.io.edge_list import model_from_terms
from jaxloop.io.files import from_text_cell
from jaxloop.io.options import ReadOptions
from jaxloop.model import Ising
from jaxloop.text.values import to_integer, to_number

# A matrix computed in floating point is rarely symmetric to the last digit.
_SYMMETRY = 1e-9


def model_from_matrix(
    matrix: Any, labels: Sequence[Hashable] | None, options: ReadOptions
) -> Ising:
    """A symmetric matrix holds each coupling twice, and a triangular one once."""
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0] or matrix.dtype.kind not in "biuf":
        raise InputError(f"A coupling matrix is square and real; got {matrix.dtype} {shape}.")
    entries = scipy.sparse.csr_array(matrix.astype(float))
    if not np.isfinite(entries.data).all():
        raise InputError("The matrix holds NaN or infinity. Give finite couplings.")
    upper, lower = scipy.sparse.triu(entries, 1), scipy.sparse.triu(entries.T, 1)
    couplings = upper + lower
    if options.repeats != "sum" and upper.count_nonzero() and lower.count_nonzero():
        gap = abs(upper - lower).tocoo()
        if gap.max() > _SYMMETRY * abs(upper).max():
            i, j = (int(axis[gap.data.argmax()]) for axis in gap.coords)
            raise InputError(
                f"The matrix is neither symmetric nor triangular: entry ({i}, {j}) is "
                f"{entries[i, j]:g}, and ({j}, {i}) is {entries[j, i]:g}. "
                "Pass repeats='sum' (--repeats sum) to add the two triangles."
            )
        couplings /= 2
    terms = (
        (couplings + scipy.sparse.diags_array(entries.diagonal())).tocsr().sorted_indices().tocoo()
    )
    names = range(shape[0]) if labels is None else labels
    if len(names) != shape[0]:
        raise InputError(f"Got {len(names)} labels for {shape[0]} spins. Give one for each spin.")
    return model_from_terms(np.stack(terms.coords, axis=1), options.sign * terms.data, names)


def _is_heading(rows: list[Row], index: int) -> bool:
    """Words, or the row of a data frame that repeats its index."""
    cells = rows[index].cells
    if not cells[0] and len(cells) >= len(rows) - index:
        return cells[1:2] == rows[index + 1].cells[:1]
    return all(to_number(cell) is None for cell in cells[: max(2, len(rows[-1].cells) // 2)])


def _split_names(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Take off titles, a row of names, and a first column that repeats them."""
    start = next((k for k in range(len(rows) - 1) if not _is_heading(rows, k)), len(rows) - 1)
    body = rows[start:]
    names = rows[start - 1].cells[-len(body) :] if start else []
    if len(names) != len(body):
        return None, body
    if [row.cells[0] for row in body] == names and len(body[0].cells) > len(body):
        body = [Row(line, cells[1:]) for line, cells in body]
    return names, body


def is_matrix(rows: list[Row]) -> bool:
    """Whether the rows are a matrix and not an edge list."""
    body = _split_names(rows)[1]
    if to_number(body[0].cells[0]) is None:
        return False
    widths = [len(row.cells) for row in body[:9]]
    if widths != [3, 3, 3]:
        has_index = widths[0] == 4 and any(
            len(row.cells) == 4 and not row.cells[0] for row in rows[:3]
        )
        return widths == [2, 2] or (min(widths[:2]) > 3 and not has_index)
    entries = np.array([[to_number(cell) for cell in row.cells] for row in body], float)
    if np.isnan(entries).any():
        return False
    if (entries[:, :2] % 1).any() or (entries[:, :2] < 0).any():
        return True
    if (entries == entries.T).all() or not (
        np.tril(entries, -1).any() and np.triu(entries, 1).any()
    ):
        raise InputError(
            f"Lines {body[0].line} to {body[2].line} could be three edges or a 3x3 matrix. "
            "Say which with format='edges' or format='matrix' (--format)."
        )
    return False


def parse_matrix(rows: list[Row], options: ReadOptions) -> Ising:
    names, body = _split_names(rows)
    for line, cells in body:
        if len(cells) != len(body):
            raise InputError(
                f"Line {line} has {len(cells)} values, but there are {len(body)} rows. A coupling "
                "matrix is square, and an edge list has 3 columns. Is the file truncated?"
            )
    cells = [cell for row in body for cell in row.cells]
    values = to_numbers(
        cells, np.repeat([row.line for row in body], len(body)).tolist(), options.decimal
    )
    labels = [
        from_text_cell(x) if to_integer(x) is None else to_integer(x) for x in names or []
    ] or None
    return model_from_matrix(values.reshape(len(body), -1), labels, options)
