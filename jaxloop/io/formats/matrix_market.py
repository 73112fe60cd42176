"""Matrix Market files: coordinate or array, with real, integer or no values."""

import re

import numpy as np
import scipy.sparse

from jaxloop.errors import InputError
from jaxloop.io.formats.entries import Entries, check_count, read_counts, read_entries
from jaxloop.io.matrix import terms_of_matrix
from jaxloop.io.options import ReadOptions
from jaxloop.io.tables.cells import Lines, Tokens
from jaxloop.io.terms import Terms, settle_repeats
from jaxloop.text.values import shown

BANNER = re.compile(r'[\s"]*%%?\s*MatrixMarket\b(.*)', re.IGNORECASE)
_QUALIFIERS = [
    ["matrix"],
    ["coordinate", "array"],
    ["real", "double", "integer", "unsigned-integer", "pattern"],
    ["general", "symmetric"],
]


def _parse_banner(comments: Lines) -> list[str]:
    """Find and validate the %%MatrixMarket line, and return its words in lower case.

    They are "matrix", the layout, the type of the values, and the symmetry.
    """
    found = [(line, match) for line, text in comments if (match := BANNER.match(text))]
    if len(found) != 1:
        raise InputError("A Matrix Market file has one line that starts with %%MatrixMarket.")
    line, words = found[0][0], re.findall(r"[\w-]+", found[0][1][1].lower())
    for word, choices in zip([*words, "", "", "", ""], _QUALIFIERS, strict=False):
        if word not in choices:
            raise InputError(
                f"Line {line}: this Matrix Market file says {shown(word)} where a matrix of "
                f"couplings has {' or '.join(choices)}."
            )
    return words


def _check_square(rows: int, columns: int, line: int) -> None:
    """Raise an InputError unless the size declared at `line` is square and not empty."""
    if rows != columns or not rows:
        raise InputError(
            f"Line {line}: this Matrix Market matrix is {rows} x {columns}. Couplings are square."
        )


def _parse_dense_matrix(lines: Lines, symmetric: bool, options: ReadOptions) -> np.ndarray:
    """Parse the lines of Matrix Market's "array" layout into a full square matrix.

    The file lists it column by column, and of a symmetric matrix only the lower triangle.
    """
    size, columns = read_counts(lines[0], ["rows", "columns"], options)
    _check_square(size, columns, lines[0][0])
    tokens = Tokens(lines[1:], one_per_line=True)
    positions = tokens.take(size * (size + 1) // 2 if symmetric else size**2, "the matrix")
    tokens.finish()
    values = tokens.numbers(positions, options.decimal)
    if not symmetric:
        return values.reshape(size, size).T
    matrix, (i, j) = np.zeros((size, size)), np.triu_indices(size)
    matrix[i, j] = matrix[j, i] = values
    return matrix


def _sparse_terms(entries: Entries, size: int, symmetric: bool, options: ReadOptions) -> Terms:
    """Convert the entries of Matrix Market's "coordinate" layout to `Terms` over `size` spins.

    By default repeated entries add up, as in scipy. A symmetric file must list only one triangle.
    """
    labels = range(1, size + 1)
    terms, lines = Terms(entries.pairs - 1, entries.values, labels), np.array(entries.lines)
    upper = terms.pairs[:, 0] < terms.pairs[:, 1]
    mixed = upper.any() and (terms.pairs[:, 0] > terms.pairs[:, 1]).any()
    rule = options.repeats_or("error" if symmetric and mixed else "sum")
    matrix = scipy.sparse.coo_array((size, size))
    for part in [slice(None)] if symmetric else [upper, ~upper]:
        side = Terms(terms.pairs[part], terms.values[part], labels)
        side = settle_repeats(side, lines[part].tolist(), rule)
        matrix += scipy.sparse.coo_array((side.values, side.pairs.T), (size, size))
    if symmetric:
        # repeats= was applied above, and must not also add the two triangles.
        options = ReadOptions(qubo=options.qubo)
        matrix = matrix + scipy.sparse.triu(matrix.T, 1) + scipy.sparse.tril(matrix.T, -1)
    return terms_of_matrix(matrix, labels, options)


def parse_matrix_market(lines: Lines, comments: Lines, options: ReadOptions) -> Terms:
    """Parse a Matrix Market file into `Terms`, with the linear ones from its diagonal."""
    _, layout, field, symmetry, *_ = _parse_banner(comments)
    symmetric = symmetry == "symmetric"
    if layout == "array":
        own = ReadOptions(qubo=options.qubo) if symmetric else options
        return terms_of_matrix(_parse_dense_matrix(lines, symmetric, options), None, own)
    size, columns, count = read_counts(lines[0], ["rows", "columns", "entries"], options)
    _check_square(size, columns, lines[0][0])
    check_count(count, len(lines) - 1, "entries", lines[0][0])
    entries = read_entries(lines[1:], range(1, size + 1), options, valued=field != "pattern")
    return _sparse_terms(entries, size, symmetric, options)
