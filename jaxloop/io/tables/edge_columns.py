"""Which cells of a table are the i, j and J of an edge list."""

import re
from collections.abc import Sequence

from jaxloop.data.columns import find_column
from jaxloop.errors import InputError, warn
from jaxloop.io.tables.cells import TableRow, counts_up
from jaxloop.text.values import shown, to_integer, to_number

_VALUE_NAME = re.compile(r"J|(?i:[jqw]_?ij|w|weight|coupling|value|strength)")
_END_NAMES = [("i", "j"), ("I", "J")]
_END_WORDS = [("from", "to"), ("source", "target"), ("u", "v"), ("row", "col"), ("row", "column")]
_END_WORDS += [("head", "tail"), ("src", "dst")]
_NUMBERED_END = re.compile(r"(.+?)[ _.]?(\d|[ijab])", re.IGNORECASE)
_INDEX_NAME = re.compile(r"|id|index|unnamed: 0", re.IGNORECASE)
_SIGNS = {"+", "-", "pos", "neg", "positive", "negative"}
_NO_COUPLING = "No line has a coupling: add a third column, such as 1 for each edge"
_CHOOSE = "Name the columns i, j and J with columns= (--columns)"


def _named_ends(names: list[str]) -> list[int]:
    """Such as source and target, or node1 and node2."""
    lower = [name.lower() for name in names]
    for known, ends in [(names, _END_NAMES), (lower, _END_WORDS)]:
        for pair in ends:
            if set(pair) <= set(known):
                return [known.index(name) for name in pair]
    stems = [(_NUMBERED_END.fullmatch(name) or [name, None])[1] for name in lower]
    twins = [k for k, stem in enumerate(stems) if stem and stems.count(stem) == 2]
    return twins if len(twins) == 2 else []


def names_edge_columns(names: list[str], fully: bool = False) -> bool:
    """Whether they name the ends or the value; or `fully`, both."""
    found = bool(_named_ends(names)), any(map(_VALUE_NAME.fullmatch, names))
    return all(found) if fully else any(found)


def _column(body: list[TableRow], index: int) -> list[str]:
    return [cells[index] for _, cells in body if len(cells) > index and cells[index]]


def _is_numeric(cells: list[str]) -> bool:
    return 2 * sum(to_number(cell) is not None for cell in cells) > len(cells)


def _starts_with_row_names(names: list[str], body: list[TableRow]) -> bool:
    """R's write.table leaves the first column without a cell in the header."""
    if len(names) < 3 or any(len(cells) != len(names) + 1 for _, cells in body):
        return False
    first, second, last = (_column(body, k) for k in (0, 1, len(names)))
    if all(to_number(cell) is None for cell in first):
        return (
            len(set(first)) == len(body) and _is_numeric(last) and not _is_numeric(_column(body, 2))
        )
    # A chain's edges count up too, and may be followed by a further column of whole numbers.
    is_chain = counts_up(["1", *second]) and all(to_integer(cell) is not None for cell in last)
    return len(body) > 1 and counts_up(first) and _is_numeric(last) and not is_chain


def _check_has_couplings(names: list[str], body: list[TableRow]) -> None:
    """Row numbers beside two columns look like three values."""
    if len(names) == 3:
        is_numbered = bool(_INDEX_NAME.fullmatch(names[0])) and not _VALUE_NAME.fullmatch(names[2])
    else:
        is_numbered = len(names) == len(_named_ends(names)) == 2 and counts_up(_column(body, 0))
    if is_numbered and all(len(cells) == 3 for _, cells in body):
        raise InputError(
            f"The first column numbers the rows. {_NO_COUPLING}. If it holds spins: {_CHOOSE}."
        )


def _by_header(names: list[str], body: list[TableRow], line: int) -> list[int]:
    """A data frame's index comes first, without a name."""
    columns = list(range(len(names) > 3 and not names[0], len(names)))
    named_ends = _named_ends(names)
    values = [k for k in columns if k not in named_ends and _VALUE_NAME.fullmatch(names[k])]
    if len(columns) == 3:
        value = (values or [k for k in columns if k not in named_ends])[-1]
        return [*(k for k in columns if k != value), value]
    ends = named_ends or columns[:2]
    numeric = [k for k in columns if k not in ends and _is_numeric(_column(body, k))]
    values = values or numeric
    # Without names for the ends, a further column of numbers could be one of them.
    if len(values) != 1 or values[0] in ends or (not named_ends and values != columns[2:3]):
        raise InputError(
            f"Line {line} names {len(columns)} columns, {', '.join(map(shown, names))}, "
            f"and an edge list has three. {_CHOOSE}."
        )
    return [*ends, values[0]]


def _warn_about_unused(names: list[str], order: list[int], body: list[TableRow]) -> None:
    for k, name in enumerate(names):
        cells = _column(body, k) if k not in order and not _INDEX_NAME.fullmatch(name) else []
        if cells and (_is_numeric(cells) or {cell.lower() for cell in cells} <= _SIGNS):
            warn(
                f"The column {shown(name)} was left out, and the couplings are those of "
                f"{shown(names[order[2]])}. {_CHOOSE} to confirm or change that."
            )


def edge_cells(
    header: TableRow | None, body: list[TableRow], chosen: Sequence[str | int] | None
) -> list[TableRow]:
    """Each row as its three cells."""
    names = header.cells if header and body else []
    if chosen is None:
        _check_has_couplings(names, body)
    if _starts_with_row_names(names, body):
        names = ["", *names]
    widest = max((len(cells) for _, cells in body), default=3)
    if len(names) < 3 or (len(names) > widest and not names_edge_columns(names)):
        names = []
    order, width = [0, 1, 2], max(3, len(names))
    if chosen is not None:
        width = max(len(names), widest)
        order = [find_column(column, names, width) for column in chosen]
        if len(set(order)) < 3:
            raise InputError(f"columns must name three different columns; got {list(chosen)}.")
    elif header and len(names) > 3 and widest == 3 and not names_edge_columns(names[:3]):
        width = 3  # a title, whose words are no columns
    elif header and names:
        order = _by_header(names, body, header.line)
    if order == [0, 1, 2] and all(len(cells) == 3 and all(cells) for _, cells in body):
        return body
    for row in body:
        _check_row(row, order, width, body)
    if chosen is None and width > 3:
        _warn_about_unused(names, order, body)
    return [TableRow(line, [cells[k] for k in order]) for line, cells in body]


def _check_row(row: TableRow, order: list[int], width: int, body: list[TableRow]) -> None:
    line, cells = row
    # The words of a last remark may fill several cells.
    ends_in_words = width - 1 not in order and to_number("".join(cells[width - 1 : width])) is None
    if len(cells) > width and not ends_in_words:
        raise InputError(
            f"Line {line} has a further column {width + 1}, {shown(cells[width])}, after "
            f"'i j J'. Remove it, or give the file a header that names each column. Or: {_CHOOSE}."
        )
    found = sum(k < len(cells) and bool(cells[k]) for k in order)
    if found < 3:
        cause = "The file is truncated or no edge list; format= (--format) names another format"
        if len(body) > 1 and all(len(cells) == 2 for _, cells in body):
            cause = _NO_COUPLING
        raise InputError(f"Line {line} has {found} of the 3 values 'i j J'. {cause}.")
