"""Lines of counts, and lines "i j value" with numbered variables, which several formats share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxloop.errors import InputError
from jaxloop.io.options import ReadOptions
from jaxloop.io.tables.cells import Lines, Tokens, check_limit, split_rows, to_numbers, trimmed
from jaxloop.io.terms import Terms
from jaxloop.text.values import shown, to_integer


class Entries(NamedTuple):
    """The parsed lines "i j value" of a file, with the line number of each."""

    pairs: Int[np.ndarray, "P 2"]  # numbered as in the file
    values: Float[np.ndarray, " P"]
    lines: list[int]


def read_counts(line: tuple[int, str], names: list[str], options: ReadOptions) -> list[int]:
    """Parse a numbered line that declares sizes into one integer for each of `names`.

    The first is the number of variables, which `max_spins` limits. `max_terms` limits the others.
    """
    tokens = Tokens([line])
    if len(tokens.cells) != len(names):
        raise InputError(
            f"Line {line[0]} must give the numbers of {', '.join(names)}; got {shown(line[1])}."
        )
    limits = [options.max_spins] + [options.max_terms] * (len(names) - 1)
    return [tokens.integer(f"the number of {x}", k) for x, k in zip(names, limits, strict=True)]


def check_count(declared: int, found: int, what: str, line: int) -> None:
    """Raise an InputError if the number of `what` declared at `line` is not the number found."""
    if declared != found:
        raise InputError(
            f"Line {line} declares {declared} {what}, but {found} follow. "
            "The file is truncated, or that line is wrong."
        )


def read_entries(
    lines: Lines, allowed: range, options: ReadOptions, valued: bool = True
) -> Entries:
    """Parse lines "i j value", where i and j must lie in the range `allowed`.

    If `valued` is False, a line is "i j", and its value is 1.
    """
    rows = [trimmed(row.cells) for row in split_rows(lines)] if lines else []
    numbers = [number for number, _ in lines]
    index = {cell: to_integer(cell) for cell in {cell for cells in rows for cell in cells[:2]}}
    outside = {cell for cell, k in index.items() if k is None or k not in allowed}
    for (number, text), cells in zip(lines, rows, strict=True):
        if len(cells) != 2 + valued:
            form = "i j value" if valued else "i j"
            raise InputError(f"Line {number}, {shown(text)}, is not of the form '{form}'.")
        if outside and (invalid := outside.intersection(cells[:2])):
            raise InputError(
                f"Line {number}: {shown(min(invalid))} is no variable. "
                f"They are numbered from {allowed.start} to {allowed.stop - 1}."
            )
    pairs = np.array([index[cell] for cells in rows for cell in cells[:2]], np.int64)
    values = [cells[2] if valued else "1" for cells in rows]
    return Entries(pairs.reshape(-1, 2), to_numbers(values, numbers, options.decimal), numbers)


def terms_from_entries(entries: Entries, options: ReadOptions) -> Terms:
    """Convert entries to `Terms` over only the variables that occur in them.

    Their numbers in the file become the labels, in ascending order.
    """
    labels, pairs = np.unique(entries.pairs.ravel(), return_inverse=True)
    check_limit(len(labels), options.max_spins, "the number of variables", max([1, *entries.lines]))
    return Terms(pairs.reshape(-1, 2), entries.values, labels.tolist())
