"""Split text into rows of cells, and parse cells as numbers, in the forms that people save."""

import csv
import math
import re
import string
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloop.errors import InputError
from jaxloop.text.values import shown, to_integer, to_number

# A spreadsheet's error value starts like a comment.
_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_TRAILING_COMMENT = re.compile(r"(?<=\s)(#|%|//)|(?<=\d)#")
_BLANK = string.whitespace + '\xa0,;"'
_SPACED_NUMBERS = re.compile(r"\d\s+[-+\u2212]?[\d.]")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_GROUPED_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_C_COMMENT = re.compile(r'[\s"]*[cC]')
# A time of day or a remark may hold spaced numbers, and still be one cell.
_PROSE = re.compile(r"\d:\d|[^\W\d_]{3}\s.*\d\s+\d")
_LINES_INSPECTED = 50

Lines = list[tuple[int, str]]  # each line with its number in the file, from 1


class TableRow(NamedTuple):
    """One row of a table: its line number in the file, from 1, and its cells as text."""

    line: int
    cells: list[str]


def is_comment(line: str, of_model: bool = True) -> bool:
    """Tell whether a whole line is a comment: it starts with #, or if `of_model` also % or //.

    `of_model` is True for a model file, and False for a file of samples. A spreadsheet's error
    value, such as #N/A, is no comment.
    """
    start = line.lstrip(' \t"')
    return start.startswith(("#", "%", "//") if of_model else "#") and not _ERROR_VALUE.match(start)


def _without_comment(line: str, of_model: bool) -> str:
    """Remove a trailing comment from a line. A line that is all comment gives "".

    In a file of samples (`of_model` is False), only a row without letters may end in a comment,
    since a name may hold a #.
    """
    if is_comment(line, of_model):
        return ""
    mark = _TRAILING_COMMENT.search(line)
    if mark is None or _ERROR_VALUE.match(line, mark.start()):
        return line
    before = line[: mark.start()]
    is_text = before.count('"') % 2 or (not of_model and any(map(str.isalpha, before)))
    return line if is_text else before


def split_comments(text: str, of_model: bool = True) -> tuple[Lines, Lines]:
    """Split a text into its data lines and its comment lines, each as (line number, text).

    Blank lines and trailing comments are dropped, and a text without data raises an InputError.
    `of_model` is False for a file of samples, whose comment lines start only with #.
    """
    kept = whole = text.split("\n")
    comments = []
    if any(mark in text for mark in ("#", "%", "//")):
        kept = [_without_comment(line, of_model) for line in whole]
        comments = [(k + 1, line) for k, line in enumerate(whole) if line and not kept[k]]
    lines = [(number, line) for number, line in enumerate(kept, 1) if line.strip(_BLANK).strip()]
    if not lines:
        raise InputError("The file holds no data.")
    return lines, comments


def is_c_comment(line: str) -> bool:
    """Tell whether a line starts with the letter c, as comments do in DIMACS, qbsolv and UAI."""
    return _C_COMMENT.match(line) is not None


def split_c_comments(lines: Lines) -> tuple[Lines, Lines]:
    """Split numbered lines into the data lines, and the comments that start with the letter c."""
    comments = [line for line in lines if is_c_comment(line[1])]
    return [line for line in lines if not is_c_comment(line[1])], comments


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells with which spreadsheets pad the end of a row. One cell is kept."""
    stop = len(cells)
    while stop > 1 and not cells[stop - 1]:
        stop -= 1
    return cells if stop == len(cells) else cells[:stop]


def without_margin(rows: list[TableRow]) -> list[TableRow]:
    """Drop the empty columns on the left, since a table need not start in a sheet's first one."""
    if any(row.cells[0] for row in rows):
        return rows
    margin = min(next((k for k, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    return [TableRow(line, cells[margin:]) for line, cells in rows]


def counts_up(cells: Sequence[str]) -> bool:
    """Tell whether the cells are the consecutive integers 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(x == str(k) for k, x in enumerate(cells, first)) for first in (0, 1))


def _guess_separator(lines: Lines) -> str | None:
    """Guess the character that separates the cells of a table. None means white space.

    Only the last lines are inspected, since titles and headers are free text.
    """
    sample = [re.sub(r'"[^"]*"', "", line) for _, line in lines[-_LINES_INSPECTED:]]
    sample = sample[len(sample) // 2 :]
    for mark in ";|\t,":
        if 2 * sum(mark in line for line in sample) >= len(sample):
            cells = [cell for line in sample for cell in line.split(mark)]
            spaced = any(_SPACED_NUMBERS.search(x) and not _PROSE.search(x) for x in cells)
            aligned = mark == "\t" and len({line.count(mark) for line in sample}) > 1
            if not (spaced and mark in "\t,") and not aligned:
                return mark
    return None


def split_rows(lines: Lines) -> list[TableRow]:
    """Split each numbered line into cells, with a guessed separator and with quotes respected."""
    separator = _guess_separator(lines)

    def split(number: int, line: str) -> list[str]:
        if '"' not in line:
            cells = line.split(separator)
        elif line.count('"') % 2 and number != lines[0][0]:
            raise InputError(f"Line {number} has an unclosed quote. A cell must stay on one line.")
        elif separator is None:
            cells = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
        else:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"Line {number} cannot be split into cells: {error}.") from None
        return cells if separator is None else [cell.strip() for cell in cells]

    return [TableRow(number, split(number, line)) for number, line in lines]


def to_numbers(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None
) -> Float[np.ndarray, " n"]:
    """Parse cells as a float array, or raise an InputError at the first that is no finite number.

    `lines` holds each cell's line number, for messages. `decimal` is the decimal mark. If it is
    None, commas that might group digits are refused.
    """
    joined = " ".join(cells)
    if decimal == ",":
        cells = [
            cell.replace(".", "")
            if "," in cell or _GROUPED_DIGITS.fullmatch(cell.replace(".", ","))
            else cell
            for cell in cells
        ]
    elif "," in joined:
        with_comma = [k for k, cell in enumerate(cells) if "," in cell]
        grouped = all(_GROUPED_DIGITS.fullmatch(cells[k]) for k in with_comma)
        if decimal == "." and grouped:
            cells = [cell.replace(",", "") for cell in cells]
        elif decimal == "." or grouped or "." in joined:
            raise InputError(
                f"Line {lines[with_comma[0]]}: the comma in {shown(cells[with_comma[0]])} could "
                "be a decimal mark or group the digits. Name the decimal mark with "
                "decimal=',' or decimal='.' (--decimal)."
            )
    values = np.array([to_number(cell) for cell in cells], float)
    if np.isnan(values).any():
        bad = int(np.isnan(values).argmax())
        raise InputError(f"Line {lines[bad]}: {shown(cells[bad])} is not a finite number.")
    return values


class Tokens:
    """A cursor over the tokens of a file in which only their order counts, not the line breaks."""

    def __init__(self, lines: Lines, one_per_line: bool = False) -> None:
        """Split the lines into tokens. With `one_per_line`, a comma is always a decimal mark."""
        # Commas are decimal marks if anything else separates two numbers.
        decimal_commas = any(";" in line or _SPACED_NUMBERS.search(line) for _, line in lines)
        decimal_commas |= one_per_line
        marks = str.maketrans(dict.fromkeys(';"' if decimal_commas else ';",', " "))
        self.cells: list[str] = []
        self.lines: list[int] = []
        for number, line in lines:
            cells = line.rstrip(", ").translate(marks).split()
            self.cells += cells
            self.lines += [number] * len(cells)
        self.position = 0

    @property
    def line(self) -> int:
        """The line number of the last token that was taken."""
        return self.lines[self.position - 1]

    def take(self, count: int, what: str) -> range:
        """Consume the next `count` tokens, and return their positions in `cells`.

        If the file ends first, an InputError names `what` was being read.
        """
        if self.position + count > len(self.cells):
            raise InputError(
                f"The file ends at line {self.lines[-1] if self.lines else 1}, within {what}. "
                "It is truncated, or declares more than it holds."
            )
        self.position += count
        return range(self.position - count, self.position)

    def integer(self, what: str, limit: float = math.inf) -> int:
        """Consume the next token, and return it as an integer from 0 to `limit`.

        Anything else raises an InputError that names `what` was being read.
        """
        cell = self.cells[self.take(1, what)[0]]
        value = to_integer(cell)
        if value is None or value < 0:
            raise InputError(f"Line {self.line}: {what} must be a whole number, not {shown(cell)}.")
        check_limit(value, limit, what, self.line)
        return value

    def numbers(self, positions: Sequence[int], decimal: str | None) -> Float[np.ndarray, " n"]:
        """Parse the tokens at `positions` as floats, with the decimal mark `decimal`."""
        cells, lines = ([x[k] for k in positions] for x in (self.cells, self.lines))
        return to_numbers(cells, lines, decimal)  # type: ignore[arg-type]

    def finish(self) -> None:
        """Raise an InputError if any token has not been consumed."""
        if self.position < len(self.cells):
            raise InputError(
                f"Line {self.lines[self.position]}: {shown(self.cells[self.position])} follows "
                "the declared content. Correct the counts, or remove it."
            )


def check_limit(value: int, limit: float, what: str, line: int) -> None:
    """Raise an InputError if `value`, a size that a file gives at `line`, exceeds `limit`."""
    if value > limit:
        raise InputError(
            f"Line {line}: {what} is {shown(value)}, above the limit of {limit:,}. "
            "If that is meant, raise max_spins (--max-spins)."
        )
