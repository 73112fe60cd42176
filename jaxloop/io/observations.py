"""Files of observed spins."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxloop.data.moments import Moments
from jaxloop.data.samples import Samples, cell_value, samples_from_array, samples_from_cells
from jaxloop.errors import InputError
from jaxloop.io.archive import NPY_MARK, ZIP_MARK, load_array, load_arrays
from jaxloop.io.cells import Row, content_lines, split_rows, to_numbers
from jaxloop.io.files import PathLike, decode, from_text_cell, reading
from jaxloop.io.models import warn_about_code_page
from jaxloop.text.values import to_number

_UNSEPARATED = re.compile(r"\d[\d?]+|\?[\d?]+|[-+?]{2,}")
_RUN_STARTS = ("00", "01", "10", "11")
_ROWS_INSPECTED = 200


def read_samples(
    path: PathLike,
    *,
    header: bool | None = None,
    missing: Collection[object] = (),
    encoding: str | None = None,
    key: str | None = None,
) -> Samples | Moments:
    r"""Read observations of spins, one row each, as `fit` takes them.

    Cells are 0/1, +-1, true/false, yes/no or the like. Empty cells, NA, NaN and ? are missing.

    Args:
        path: A text table, or an .npy or .npz file.
        header: Whether the first row holds names. With None, the content decides.
        missing: Further values that mark a missing cell, such as [-1] or [9].
        encoding: The code page of a text file. None takes UTF-8 or UTF-16, or else Windows-1252.
        key: The array to take from an .npz file. None takes its only table, or else "samples".

    Returns:
        `Samples`: an (n, N) array of +-1, with NaN for missing cells and the header in `.names`. A
        file of N frequencies followed by those of the pairs i < j gives `Moments`.

    Examples:
        >>> from pathlib import Path
        >>> import jaxloop as jl
        >>> _ = Path("votes.csv").write_text("ann,bob\nyes,no\nno,NA\n")
        >>> samples = jl.read_samples("votes.csv")
        >>> samples.names, samples.tolist()
        (('ann', 'bob'), [[1.0, -1.0], [-1.0, nan]])
    """
    if isinstance(missing, str | int | float):
        missing = [missing]
    with reading(path) as content:
        if content.startswith(ZIP_MARK):
            return _from_archive(load_arrays(content), key, missing)
        if content.startswith(NPY_MARK):
            return samples_from_array(load_array(content), missing=missing)
        text, guessed = decode(content, encoding)
        lines = content_lines(text, of_model=False)
        frequencies = _frequencies(lines)
        if frequencies is not None:
            return frequencies
        samples = _from_rows(_split_digits(split_rows(lines)), header, missing)
    if guessed:
        warn_about_code_page(path, samples.names)
    return samples


def _from_archive(
    arrays: dict[str, np.ndarray], key: str | None, missing: Collection[object]
) -> Samples:
    tables = [name for name, array in arrays.items() if array.ndim > 1]
    key = key or (tables[0] if len(tables) == 1 else "samples")
    if key not in arrays:
        raise InputError(f"Choose one of the arrays {sorted(arrays)} with key= (--key).")
    names = arrays["names"].astype(str).ravel().tolist() if "names" in arrays else None
    return samples_from_array(arrays[key], names, missing)


def _frequencies(lines: list[tuple[int, str]]) -> Moments | None:
    """The format of ACE: one number a line, in the 0/1 basis."""
    cells = [line.strip() for _, line in lines]
    if any(to_number(cell) is None for cell in cells[:_ROWS_INSPECTED]):
        return None
    # "0,1" is no fraction, but a row of two spins.
    if not any(
        cell != "0,1" and 0 < (to_number(cell) or 0) < 1 for cell in cells[:_ROWS_INSPECTED]
    ):
        return None
    values = to_numbers(cells, [number for number, _ in lines], None)
    n_spins = (math.isqrt(8 * len(values) + 1) - 1) // 2
    if n_spins * (n_spins + 1) != 2 * len(values):
        raise InputError(
            f"The file ends at line {lines[-1][0]} after {len(values)} frequencies, but N spins "
            "need N (N + 1) / 2. Is it truncated?"
        )
    return Moments.from_frequencies(values[:n_spins], values[n_spins:])


def _split_digits(rows: list[Row]) -> list[Row]:
    def is_run(row: Row) -> bool:
        return len(row.cells) == 1 and _UNSEPARATED.fullmatch(row.cells[0]) is not None

    if 2 * sum(map(is_run, rows[-_ROWS_INSPECTED:])) < len(rows[-_ROWS_INSPECTED:]):
        return rows
    start = next(k for k, row in enumerate(rows) if is_run(row) or row.cells[0][:2] in _RUN_STARTS)
    titles = [Row(line, re.split(r"[,;\s]+", " ".join(cells))) for line, cells in rows[:start]]
    return titles + [Row(line, list("".join(cells))) for line, cells in rows[start:]]


def _count_header_rows(rows: list[Row], missing: Collection[object]) -> int:
    """Titles and names come before the first row that shares a value with the last rows."""
    later = {cell for row in rows[len(rows) // 2 :][-_ROWS_INSPECTED:] for cell in row.cells}
    in_use = {cell.lower() for cell in later if cell_value(cell, missing) in (-1, 0, 1)}
    width = len(rows[-1].cells)
    for count, (_, cells) in enumerate(rows[:-1]):
        if _numbers_the_columns(rows, count):
            return count + 1
        filled = [cell.lower() for cell in cells if cell]
        share = _binary_share(filled, missing)
        is_title = share <= 0.5 and not min(width, max(2, width - 1)) <= len(filled) <= width
        if is_title:
            continue
        # Columns may well be named T, F, Y and N.
        letters = all(cell.isalpha() and len(cell) == 1 for cell in filled)
        if in_use.intersection(filled) or (share == 1 and not letters):
            return count
        following = rows[count + 1].cells
        if _binary_share(following, missing) >= 0.5 or to_number(following[-1]) is not None:
            return count + 1
    return len(rows) - 1


def _numbers_the_columns(rows: list[Row], index: int) -> bool:
    """A header 0, 1, 2, ... or 1, 2, ...; "0, 1" only above a data frame's index."""
    cells = rows[index].cells
    if cells == ["", "0", "1"]:
        return [row.cells[0] for row in rows[index + 1 : index + 4]] == ["0", "1", "2"]
    filled = [cell for cell in cells if cell]
    counts = ([str(first + k) for k in range(len(filled))] for first in (0, 1))
    return "2" in filled and filled in counts


def _binary_share(cells: list[str], missing: Collection[object]) -> float:
    return sum(cell_value(cell, missing) is not None for cell in cells) / max(1, len(cells))


def _from_rows(rows: list[Row], header: bool | None, missing: Collection[object]) -> Samples:
    start = 0 if header is False else max(_count_header_rows(rows, missing), bool(header))
    body = rows[start:]
    if not body:
        raise InputError("The file has a header, but no data.")
    names = rows[start - 1].cells if start else []
    while names and not names[-1]:
        names = names[:-1]
    lengths = [len(row.cells) for row in body]
    width = int(np.bincount(lengths).argmax())
    # Spreadsheets leave empty columns on the right.
    while width > max(1, len(names)) and not any(any(row.cells[width - 1 :]) for row in body):
        width -= 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the other rows have {width}. "
                "Mark a missing value with NA."
            )
    first = 0
    if width > 1 and len(names) == width and not names[0]:  # row names, as pandas and R write
        first, names = 1, names[1:]
    elif len(names) == width - 1 > 0 and len({row.cells[0] for row in body}) == len(body) > 2:
        first = 1
    labels: Sequence[str] | None = [from_text_cell(name) for name in names]
    if len(names) != width - first:
        labels = None
    table = [row.cells[first:width] for row in body]
    return samples_from_cells(table, labels, missing, [row.line for row in body], first)
