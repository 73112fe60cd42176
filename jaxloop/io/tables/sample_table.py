"""Find the observed spins in rows of cells, below titles and a header and beside row names."""

import re

import numpy as np

from jaxloop.data.coding import Coding
from jaxloop.data.columns import Selection
from jaxloop.data.samples import Samples
from jaxloop.data.table import BITSTRING, CellTable, samples_from_table
from jaxloop.errors import InputError, warn
from jaxloop.io.files import unescape_cell
from jaxloop.io.tables.cells import Lines, TableRow, counts_up, trimmed
from jaxloop.io.tables.skipped import warn_about_hidden_rows, warn_about_titles
from jaxloop.text.values import to_number

_BITSTRING_STARTS = ("00", "01", "10", "11")
_COUNT_NAME = re.compile(r"count|freq|weight|occur|times|^(n|w|num|number)$", re.IGNORECASE)
_ROWS_INSPECTED = 200
# A shorter unnamed column 1, 2, 3, ... could hold counts that are consecutive by chance.
_MIN_NUMBERED_ROWS = 10


def _split_bitstrings(rows: list[TableRow]) -> list[TableRow]:
    """Split rows such as "0110" or "+--+" into one cell per spin, if the table is written so.

    Any other table is returned as it is.
    """

    def is_bitstring(row: TableRow) -> bool:
        return len(row.cells) == 1 and BITSTRING.fullmatch(row.cells[0]) is not None

    if 2 * sum(map(is_bitstring, rows[-_ROWS_INSPECTED:])) < len(rows[-_ROWS_INSPECTED:]):
        return rows
    start = next(
        k
        for k, row in enumerate(rows)
        if is_bitstring(row) or row.cells[0][:2] in _BITSTRING_STARTS
    )
    titles = [TableRow(line, re.split(r"[,;\s]+", " ".join(cells))) for line, cells in rows[:start]]
    return titles + [TableRow(line, list("".join(cells))) for line, cells in rows[start:]]


def _recognized_fraction(cells: list[str], coding: Coding) -> float:
    """Compute the fraction of the cells that `coding` recognizes, as a spin value or as missing."""
    return sum(map(coding.knows, cells)) / max(1, len(cells))


def _is_numbered_header(rows: list[TableRow], index: int, spins: list[str], coding: Coding) -> bool:
    """Tell whether the row `index` is a header that numbers the columns 0, 1, ... or 1, 2, ...

    `spins` are its cells in the columns that hold spins. If the numbers could be spin values too,
    the row counts as a header only above a data frame's index column.
    """
    cells = trimmed(rows[index].cells)
    if not cells[0] and len(cells) > 2 and counts_up(cells[1:]):
        beside = [row.cells[0] for row in rows[index + 1 : index + 4]]
        if beside in (["0", "1", "2"], ["1", "2", "3"]):
            return True
    is_numbered = counts_up([cell for cell in cells if cell]) or counts_up(spins)
    return (
        is_numbered and len(cells) > 1 and any(x.isdecimal() and not coding.knows(x) for x in spins)
    )


def _count_header_rows(rows: list[TableRow], coding: Coding, counts: object) -> int:
    """Count the rows of titles and column names that come before the first observation.

    The data begin about where a row first shares a value with the last rows. `counts` is the
    name or index of the column of counts, or None.
    """
    width = len(rows[-1].cells)
    later = [row.cells for row in rows[len(rows) // 2 :][-_ROWS_INSPECTED:]]
    columns = list(zip(*(cells for cells in later if len(cells) == width), strict=True))
    known = {cell: coding.knows(cell) for column in columns for cell in set(column)}
    # Counts, row names and remarks say nothing about where the spins begin.
    spin_cols = [k for k, x in enumerate(columns) if 2 * sum(map(known.__getitem__, x)) >= len(x)]
    spin_cols = [k for k in spin_cols if str(counts) not in (str(k), str(k - width))]
    spin_values = {cell.lower() for k in spin_cols or range(width) for cell in set(columns[k])}
    spin_values = {cell for cell in spin_values if not np.isnan(coding.value(cell))}
    has_words = any(map(str.isalpha, spin_values))

    def spin_cells(cells: list[str]) -> list[str]:
        chosen = [cells[k] for k in spin_cols] if spin_cols and len(cells) == width else cells
        return [cell.lower() for cell in chosen if cell]

    for index, (_, cells) in enumerate(rows[:-1]):
        spins, filled = spin_cells(cells), sum(map(bool, cells))
        is_header = has_words and spins == ["0", "1"] and not spin_values.intersection(spins)
        # A row that names the column of counts is the header, even if it names spins 0 and 1.
        is_header |= isinstance(counts, str) and counts in cells and to_number(counts) is None
        if is_header or _is_numbered_header(rows, index, spins, coding):
            return index + 1
        share = _recognized_fraction(spins, coding)
        if share <= 0.5 and not min(width, max(2, width - 1)) <= filled <= width:
            continue  # a title
        # Columns may well be named T, F, Y and N, or up and down.
        could_be_names = all(x.isalpha() and (len(x) == 1 or not has_words) for x in spins)
        could_be_names &= any(coding.value(x) > -2 for x in spins) and len(set(spins)) == len(spins)
        if spin_values.intersection(spins) or (share == 1 and not could_be_names):
            return index
        if not spin_cols and any(to_number(cell) is not None for cell in cells):
            return index
        following = spin_cells(rows[index + 1].cells)
        if _recognized_fraction(following, coding) >= 0.5 or spin_values.intersection(following):
            return index + 1
        if to_number(rows[index + 1].cells[-1]) is not None:
            return index + 1
    return len(rows) - 1


def _checked_width(body: list[TableRow], names: list[str]) -> int:
    """Give the table's number of columns, and raise an InputError for a row that has another.

    Empty columns on the right do not count, unless the header `names` covers them.
    """
    width = int(np.bincount([len(row.cells) for row in body]).argmax())
    # Spreadsheets leave empty columns on the right.
    while width > max(1, len(names)) and not any(any(row.cells[width - 1 :]) for row in body):
        width -= 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the other rows have {width}. "
                "Mark a missing value with NA."
            )
    return width


def _holds_row_names(name: str | None, first: list[str], coding: Coding, transpose: bool) -> bool:
    """Guess whether the first column holds row names or row numbers, and not spins or counts.

    `first` holds its cells, and `name` is its header, if any. This is for a column that the header
    does not already mark by an empty cell.
    """
    if len(set(first)) < len(first) or len(first) < 3 - transpose:
        return False
    if all(to_number(cell) is None for cell in first):
        return _recognized_fraction(first, coding) < 0.5
    if _COUNT_NAME.search(name or "") or _recognized_fraction(first, coding) == 1:
        return False
    return (transpose and bool(name) and _recognized_fraction(first, coding) < 0.5) or (
        counts_up(first) and len(first) >= (4 if name else _MIN_NUMBERED_ROWS)
    )


def samples_from_rows(
    rows: list[TableRow], comments: Lines, header: bool | None, coding: Coding, selection: Selection
) -> Samples:
    """Convert a file's rows of cells to `Samples`, after finding its titles, header and row names.

    `header` says whether there is a row of column names. With None, the content decides. `comments`
    serve only for warnings.
    """
    rows = _split_bitstrings(rows)
    counts = None if selection.transpose else selection.counts
    start = 0 if header is False else max(_count_header_rows(rows, coding, counts), bool(header))
    if selection.transpose and start and rows[start - 1].cells[0] == selection.counts:
        start -= 1  # a row of counts is no header
    body = rows[start:]
    if not body:
        raise InputError("The file has a header, but no data.")
    names = trimmed(rows[start - 1].cells) if start else []
    width = _checked_width(body, names)
    first = [row.cells[0] for row in body]
    if len(names) == width - 1 > 0 and len(set(first)) == len(body) > 2:
        names = ["", *names]  # as R's write.table leaves it
    is_named = len(names) == width
    has_row_names = width > 1 and (
        (is_named and not names[0])
        or _holds_row_names(names[0] if is_named else None, first, coding, selection.transpose)
    )
    cells = np.array([row.cells[:width] for row in body], object)
    if has_row_names:
        cells[:, 0] = [unescape_cell(name) for name in first]
    labels = [unescape_cell(name) for name in names] if is_named else None
    table = CellTable(cells, labels, has_row_names, [row.line for row in body], is_file=True)
    samples = samples_from_table(table, coding, selection)
    warn_about_titles(rows[: start - is_named], lambda word: coding.value(word) in (-1, 0, 1))
    if len(names) > 1 and abs(len(names) - width) == 1 and " " not in "".join(names):
        warn(
            f"Line {rows[start - 1].line} has {len(names)} words for {width} columns, so it was "
            "skipped as a title. If it is the header, a name or a column is missing."
        )
    warn_about_hidden_rows(comments if has_row_names else [], width)
    return samples
