"""Text as rows of cells, and cells as numbers, in the forms that people save them."""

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
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_C_COMMENT = re.compile(r'[\s"]*[cC]')
# A time of day or a remark may hold spaced numbers, and still be one cell.
_PROSE = re.compile(r"\d:\d|[^\W\d_]{3}\s.*\d\s+\d")
_LINES_INSPECTED = 50

Lines = list[tuple[int, str]]


class TableRow(NamedTuple):
    line: int
    cells: list[str]


def is_comment(line: str, of_model: bool = True) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(("#", "%", "//") if of_model else "#") and not _ERROR_VALUE.match(start)


def _without_comment(line: str, of_model: bool) -> str:
    """In a table of samples, only a row without words may end in a comment: a name may hold a #."""
    if is_comment(line, of_model):
        return ""
    mark = _TRAILING_COMMENT.search(line)
    if mark is None or _ERROR_VALUE.match(line, mark.start()):
        return line
    before = line[: mark.start()]
    is_text = before.count('"') % 2 or (not of_model and any(map(str.isalpha, before)))
    return line if is_text else before


def split_comments(text: str, of_model: bool = True) -> tuple[Lines, Lines]:
    """The numbered lines that are neither blank nor comments, and those that are comments."""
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
    """As in DIMACS, qbsolv and UAI files, where no other line starts with a c."""
    return _C_COMMENT.match(line) is not None


def split_c_comments(lines: Lines) -> tuple[Lines, Lines]:
    comments = [line for line in lines if is_c_comment(line[1])]
    return [line for line in lines if not is_c_comment(line[1])], comments


def trimmed(cells: list[str]) -> list[str]:
    """Spreadsheets fill short rows with empty cells."""
    stop = len(cells)
    while stop > 1 and not cells[stop - 1]:
        stop -= 1
    return cells if stop == len(cells) else cells[:stop]


def without_margin(rows: list[TableRow]) -> list[TableRow]:
    """A table need not start in a sheet's first column."""
    if any(row.cells[0] for row in rows):
        return rows
    margin = min(next((k for k, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    return [TableRow(line, cells[margin:]) for line, cells in rows]


def counts_up(cells: Sequence[str]) -> bool:
    """0, 1, 2, ... or 1, 2, ..."""
    return any(all(x == str(k) for k, x in enumerate(cells, first)) for first in (0, 1))


def _separator(lines: Lines) -> str | None:
    """Judged by the last lines, since titles and headers are free text. None is white space."""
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
    separator = _separator(lines)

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
    """`decimal` is the decimal mark. Without it, commas that might group digits are refused."""
    joined = " ".join(cells)
    if decimal == ",":
        cells = [
            cell.replace(".", "")
            if "," in cell or _GROUPED.fullmatch(cell.replace(".", ","))
            else cell
            for cell in cells
        ]
    elif "," in joined:
        with_comma = [k for k, cell in enumerate(cells) if "," in cell]
        grouped = all(_GROUPED.fullmatch(cells[k]) for k in with_comma)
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
    """A file in which only the order of the numbers counts, and not their lines."""

    def __init__(self, lines: Lines, one_per_line: bool = False) -> None:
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
        """The line of the last token taken."""
        return self.lines[self.position - 1]

    def take(self, count: int, what: str) -> range:
        if self.position + count > len(self.cells):
            raise InputError(
                f"The file ends at line {self.lines[-1] if self.lines else 1}, within {what}. "
                "It is truncated, or declares more than it holds."
            )
        self.position += count
        return range(self.position - count, self.position)

    def integer(self, what: str, limit: float = math.inf) -> int:
        cell = self.cells[self.take(1, what)[0]]
        value = to_integer(cell)
        if value is None or value < 0:
            raise InputError(f"Line {self.line}: {what} must be a whole number, not {shown(cell)}.")
        check_limit(value, limit, what, self.line)
        return value

    def numbers(self, positions: Sequence[int], decimal: str | None) -> Float[np.ndarray, " n"]:
        cells, lines = ([x[k] for k in positions] for x in (self.cells, self.lines))
        return to_numbers(cells, lines, decimal)  # type: ignore[arg-type]

    def finish(self) -> None:
        if self.position < len(self.cells):
            raise InputError(
                f"Line {self.lines[self.position]}: {shown(self.cells[self.position])} follows "
                "the declared content. Correct the counts, or remove it."
            )


def check_limit(value: int, limit: float, what: str, line: int) -> None:
    if value > limit:
        raise InputError(
            f"Line {line}: {what} is {shown(value)}, above the limit of {limit:,}. "
            "If that is meant, raise max_spins (--max-spins)."
        )
