"""Observations among rows of cells: below titles and names, and beside row names."""

import re

import numpy as np

from jaxloop.data.coding import Coding
from jaxloop.data.columns import Selection
from jaxloop.data.samples import Samples
from jaxloop.data.table import RUN, CellTable, samples_from_table
from jaxloop.errors import InputError, warn
from jaxloop.io.files import from_text_cell
from jaxloop.io.tables.cells import Lines, TableRow, counts_up, trimmed
from jaxloop.io.tables.skipped import warn_about_marked_names, warn_about_titles
from jaxloop.text.values import to_number

_RUN_STARTS = ("00", "01", "10", "11")
_COUNT_NAME = re.compile(r"count|freq|weight|occur|times|^(n|w|num|number)$", re.IGNORECASE)
_ROWS_INSPECTED = 200
# Fewer numbers in a row may be counts by chance.
_NUMBERED_ROWS = 10


def _split_digits(rows: list[TableRow]) -> list[TableRow]:
    def is_run(row: TableRow) -> bool:
        return len(row.cells) == 1 and RUN.fullmatch(row.cells[0]) is not None

    if 2 * sum(map(is_run, rows[-_ROWS_INSPECTED:])) < len(rows[-_ROWS_INSPECTED:]):
        return rows
    start = next(k for k, row in enumerate(rows) if is_run(row) or row.cells[0][:2] in _RUN_STARTS)
    titles = [TableRow(line, re.split(r"[,;\s]+", " ".join(cells))) for line, cells in rows[:start]]
    return titles + [TableRow(line, list("".join(cells))) for line, cells in rows[start:]]


def _known_share(cells: list[str], coding: Coding) -> float:
    return sum(map(coding.knows, cells)) / max(1, len(cells))


def _numbers_the_columns(
    rows: list[TableRow], index: int, spins: list[str], coding: Coding
) -> bool:
    """A header 0, 1, 2, ... or 1, 2, ...; if those could be spins, only above a frame's index."""
    cells = trimmed(rows[index].cells)
    if not cells[0] and len(cells) > 2 and counts_up(cells[1:]):
        beside = [row.cells[0] for row in rows[index + 1 : index + 4]]
        if beside in (["0", "1", "2"], ["1", "2", "3"]):
            return True
    is_numbered = counts_up([cell for cell in cells if cell]) or counts_up(spins)
    return (
        is_numbered and len(cells) > 1 and any(x.isdecimal() and not coding.knows(x) for x in spins)
    )


def _count_header_rows(rows: list[TableRow], coding: Coding, counted: object) -> int:
    """Titles and names come before the first row that shares a value with the last rows."""
    width = len(rows[-1].cells)
    later = [row.cells for row in rows[len(rows) // 2 :][-_ROWS_INSPECTED:]]
    columns = list(zip(*(cells for cells in later if len(cells) == width), strict=True))
    known = {cell: coding.knows(cell) for column in columns for cell in set(column)}
    # Counts, row names and remarks say nothing about where the spins begin.
    of_spins = [k for k, x in enumerate(columns) if 2 * sum(map(known.__getitem__, x)) >= len(x)]
    of_spins = [k for k in of_spins if str(counted) not in (str(k), str(k - width))]
    in_use = {cell.lower() for k in of_spins or range(width) for cell in set(columns[k])}
    in_use = {cell for cell in in_use if not np.isnan(coding.value(cell))}
    has_words = any(map(str.isalpha, in_use))

    def spin_cells(cells: list[str]) -> list[str]:
        chosen = [cells[k] for k in of_spins] if of_spins and len(cells) == width else cells
        return [cell.lower() for cell in chosen if cell]

    for count, (_, cells) in enumerate(rows[:-1]):
        spins, filled = spin_cells(cells), sum(map(bool, cells))
        is_odd = has_words and spins == ["0", "1"] and not in_use.intersection(spins)
        # Spins may be numbered 0 and 1 beside the name of the counts.
        is_odd |= isinstance(counted, str) and counted in cells and to_number(counted) is None
        if is_odd or _numbers_the_columns(rows, count, spins, coding):
            return count + 1
        share = _known_share(spins, coding)
        if share <= 0.5 and not min(width, max(2, width - 1)) <= filled <= width:
            continue  # a title
        # Columns may well be named T, F, Y and N, or up and down.
        could_be_names = all(x.isalpha() and (len(x) == 1 or not has_words) for x in spins)
        could_be_names &= any(coding.value(x) > -2 for x in spins) and len(set(spins)) == len(spins)
        if in_use.intersection(spins) or (share == 1 and not could_be_names):
            return count
        if not of_spins and any(to_number(cell) is not None for cell in cells):
            return count
        following = spin_cells(rows[count + 1].cells)
        if _known_share(following, coding) >= 0.5 or in_use.intersection(following):
            return count + 1
        if to_number(rows[count + 1].cells[-1]) is not None:
            return count + 1
    return len(rows) - 1


def _width(body: list[TableRow], names: list[str]) -> int:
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
    """For a first column that the header does not mark as such."""
    if len(set(first)) < len(first) or len(first) < 3 - transpose:
        return False
    if all(to_number(cell) is None for cell in first):
        return _known_share(first, coding) < 0.5
    if _COUNT_NAME.search(name or "") or _known_share(first, coding) == 1:
        return False
    return (transpose and bool(name) and _known_share(first, coding) < 0.5) or (
        counts_up(first) and len(first) >= (4 if name else _NUMBERED_ROWS)
    )


def samples_from_rows(
    rows: list[TableRow], comments: Lines, header: bool | None, coding: Coding, selection: Selection
) -> Samples:
    rows = _split_digits(rows)
    counted = None if selection.transpose else selection.counts
    start = 0 if header is False else max(_count_header_rows(rows, coding, counted), bool(header))
    if selection.transpose and start and rows[start - 1].cells[0] == selection.counts:
        start -= 1  # a row of counts is no header
    body = rows[start:]
    if not body:
        raise InputError("The file has a header, but no data.")
    names = trimmed(rows[start - 1].cells) if start else []
    width = _width(body, names)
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
        cells[:, 0] = [from_text_cell(name) for name in first]
    labels = [from_text_cell(name) for name in names] if is_named else None
    table = CellTable(cells, labels, has_row_names, [row.line for row in body], is_file=True)
    samples = samples_from_table(table, coding, selection)
    warn_about_titles(rows[: start - is_named], lambda word: coding.value(word) in (-1, 0, 1))
    if len(names) > 1 and abs(len(names) - width) == 1 and " " not in "".join(names):
        warn(
            f"Line {rows[start - 1].line} has {len(names)} words for {width} columns, so it was "
            "skipped as a title. If it is the header, a name or a column is missing."
        )
    warn_about_marked_names(comments if has_row_names else [], width)
    return samples
