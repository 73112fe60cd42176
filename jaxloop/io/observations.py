"""Read files of observed spins."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxloop.data.coding import Coding
from jaxloop.data.columns import Selection
from jaxloop.data.conversion import from_sample_set
from jaxloop.data.moments import Moments
from jaxloop.data.samples import Samples
from jaxloop.data.table import CellTable, samples_from_table, warn_if_wide
from jaxloop.errors import InputError, import_extra, warn
from jaxloop.io.archive import NPY_MARK, ZIP_MARK, load_array, load_arrays, reporting_damage
from jaxloop.io.compression import MAX_BYTES
from jaxloop.io.files import decode, file_bytes, warn_about_code_page
from jaxloop.io.formats import matlab
from jaxloop.io.formats.foreign import refuse_foreign_bytes
from jaxloop.io.formats.json_models import JSON_START, load_json
from jaxloop.io.formats.markers import declared_format
from jaxloop.io.formats.workbook import is_workbook, read_sheet
from jaxloop.io.tables.cells import Lines, split_comments, split_rows, to_numbers
from jaxloop.io.tables.sample_table import samples_from_rows
from jaxloop.paths import PathLike
from jaxloop.text.values import to_number

_ROWS_INSPECTED = 200


def read_samples(
    path: PathLike,
    *,
    header: bool | None = None,
    missing: Collection[object] = (),
    levels: tuple[Any, Any] | None = None,
    counts: int | str | None = None,
    columns: Any = None,
    drop: Any = (),
    transpose: bool | None = None,
    encoding: str | None = None,
    key: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Samples | Moments:
    r"""Read observations of spins, one row each, as `fit` takes them.

    Cells are 0/1, +-1, true/false, yes/no, yea/nay or the like. Empty cells, NA, NaN and ? are
    missing. A column is given by its name, or by its index from 0 among all of the file's columns.

    Args:
        path: A text table, an .xlsx, .mat, .npy or .npz file, or a dimod `SampleSet` as JSON. It
            may be compressed with gzip, bzip2 or xz.
        header: Whether the first row holds names. With None, the content decides.
        missing: Further values that mark a missing cell, such as [-1] or [9].
        levels: What means -1 and what +1, such as (1, 2) or ("left", "right"). Each may be a list
            of values. None takes the usual ones.
        counts: The column that says how often each row was observed; in an .npz or .mat file also
            the name of an array. None counts each row once.
        columns: The columns to keep, in this order: one, a list, a range or a slice. None keeps all
            but the row names.
        drop: The columns to leave out, in the same forms.
        transpose: Whether each row of the file is a spin. The other options then refer to the
            transposed table. None is False, with a warning if the table is far wider than long.
        encoding: The code page of a text file. None takes UTF-8 or UTF-16, or else Windows-1252.
        key: The array of an .npz or .mat file, or the sheet of an .xlsx file. None takes the only
            one, or else the array "samples".
        max_bytes: The most bytes that a compressed file, a workbook or a .mat file may unpack to.

    Returns:
        `Samples`: an (n, N) array of +-1, with NaN for missing cells, the header in `.names`, and
        the counts in `.counts`. A file of N frequencies followed by those of the pairs i < j gives
        `Moments`.

    Examples:
        >>> from pathlib import Path
        >>> import jaxloop as jl
        >>> _ = Path("votes.csv").write_text("ann,bob\nyes,no\nno,NA\n")
        >>> samples = jl.read_samples("votes.csv")
        >>> samples.names, samples.tolist()
        (('ann', 'bob'), [[1.0, -1.0], [-1.0, nan]])
    """
    coding, selection = Coding(missing, levels), Selection(counts, columns, drop, bool(transpose))
    with file_bytes(path, max_bytes) as content:
        refuse_foreign_bytes(content)
        guessed = False
        if is_workbook(content):
            samples = samples_from_rows(
                *read_sheet(content, key, max_bytes), header, coding, selection
            )
        elif content.startswith((ZIP_MARK, NPY_MARK)) or matlab.is_matlab(content):
            samples = _from_arrays(_list_arrays(content, key, max_bytes), key, coding, selection)
        else:
            text, guessed = decode(content, encoding)
            found = _from_text(text, header, coding, selection)
            if isinstance(found, Moments):
                return found
            samples = found
    if guessed:
        warn_about_code_page(path, samples.names)
    if transpose is None and samples.counts is None:
        warn_if_wide(samples.shape, "pass transpose=True (--transpose), or False if they are right")
    return samples


def _list_arrays(content: bytes, key: str | None, max_bytes: int) -> matlab.Arrays:
    """Map the name of each array in an .npz, .npy or .mat file to its shape and its loader.

    The one array of an .npy file is named `key`, or else "samples".
    """
    if content.startswith(ZIP_MARK):
        arrays = load_arrays(content)
    elif content.startswith(NPY_MARK):
        arrays = {key or "samples": load_array(content)}
    else:
        return matlab.list_arrays(content, max_bytes)
    return {name: (array.shape, array.view) for name, array in arrays.items()}


@reporting_damage()
def _from_arrays(
    arrays: matlab.Arrays, key: str | None, coding: Coding, selection: Selection
) -> Samples:
    """Choose the table of spins among a file's arrays, and convert it to `Samples`.

    It is the array `key`, or else the only table, or else "samples". An array "names" beside it
    names the columns, and `selection.counts` may name an array of counts.
    """
    shapes = {name: shape for name, (shape, _) in arrays.items() if name.split(".")[-1] != "names"}
    tables = [name for name, shape in shapes.items() if len(shape) > 1]
    # MATLAB gives scalars and vectors two axes too.
    tables = [name for name in tables if min(shapes[name][-2:]) > 1] or tables
    key = key or (tables[0] if len(tables) == 1 else "samples")
    if key not in arrays:
        found = ", ".join(f"{name} {shape}" for name, shape in sorted(shapes.items()))
        advice = f"Choose one of the arrays with key= (--key): {found}."
        raise InputError(advice if found else "It holds no numeric array. Save the spins as one.")
    cells, listed = arrays[key][1](), key[: key.rfind(".") + 1] + "names"
    names = arrays[listed][1]().astype(str).ravel().tolist() if listed in arrays else None
    if selection.transpose and cells.ndim > 1:
        cells = cells.swapaxes(-1, -2)
    elif names and cells.shape[-2:-1] == (len(names),) != cells.shape[-1:]:
        raise InputError(
            "The names fit the rows, not the columns. Pass transpose=True (--transpose)."
        )
    selection = dataclasses.replace(selection, transpose=False)
    if selection.counts in arrays and selection.counts not in (names or ()):
        counts = arrays[selection.counts][1]().ravel()
        if cells.shape[:-1] != counts.shape:
            raise InputError(f"Got {len(counts)} counts for a table of the shape {cells.shape}.")
        cells, names = np.column_stack([cells, counts]), names and [*names, selection.counts]
        selection = dataclasses.replace(selection, counts=-1)
    elif "counts" in arrays and key != "counts" and selection.counts is None:
        warn("The array 'counts' was left out. To use it, pass counts='counts' (--counts counts).")
    return samples_from_table(CellTable(cells, names, is_file=True), coding, selection)


@reporting_damage()
def _from_json(text: str, coding: Coding, selection: Selection) -> Samples:
    """Read `Samples` from the JSON text of a dimod `SampleSet`."""
    document = load_json(text)
    if not isinstance(document, dict) or document.get("type") != "SampleSet":
        raise InputError("This JSON file holds no dimod SampleSet. Export the samples as CSV.")
    sample_set = import_extra("dimod", "dimod").SampleSet.from_serializable(document)
    return from_sample_set(sample_set, coding, selection)


def _from_text(
    text: str, header: bool | None, coding: Coding, selection: Selection
) -> Samples | Moments:
    """Parse the text of a data file into `Samples`, or into `Moments` if it lists frequencies.

    `header` says whether the first row holds names. With None, the content decides.
    """
    if JSON_START.match(text):
        return _from_json(text, coding, selection)
    lines, comments = split_comments(text, of_model=False)
    if declared_format(lines, comments + lines[:1]) == "mtx":
        raise InputError(
            "This is a Matrix Market file, which is read as a model only. For samples, "
            "pass scipy.io.mmread(path).toarray() to fit."
        )
    moments = None if coding.has_levels else _parse_frequencies(lines)
    if moments is not None and not selection.takes_all:
        raise InputError("A file of frequencies has no columns to choose, count or transpose.")
    if moments is not None:
        return moments
    return samples_from_rows(split_rows(lines), comments, header, coding, selection)


def _parse_frequencies(lines: Lines) -> Moments | None:
    """Parse a file of frequencies into `Moments`, or give None if the lines are no such file.

    This is the format of ACE (adaptive cluster expansion): one number a line, first the N
    frequencies of the 0/1 variables and then those of the pairs i < j.
    """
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
