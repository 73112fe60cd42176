"""Choose columns of a table by name or by index."""

import dataclasses
import difflib
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxloop.errors import InputError, check_integer

_RANGE = re.compile(r"(\d*):(\d*)")


def find_column(column: Any, names: Sequence[Hashable] | None, width: int) -> int:
    """Give the index, from 0, of a column that is given by name or by index, among `width`.

    Text is a name, or else an index in digits, as the command line gives it. A negative index
    counts from the end.
    """
    texts = [str(name) for name in names or ()]
    if isinstance(column, str):
        if texts.count(column) > 1:
            raise InputError(f"Several columns are named {column!r}. Give the index of one.")
        if column in texts:
            return texts.index(column)
        if not re.fullmatch(r"-?\d{1,9}", column):
            similar = difflib.get_close_matches(column, texts, 1)
            advice = f"Is it {similar[0]!r}?" if similar else "Give a name, or an index from 0."
            raise InputError(f"No column is named {column!r}. {advice}")
        column = int(column)
    return check_integer("The index of a column", column, -width, width - 1) % width


def _find_columns(columns: Any, names: Sequence[Hashable] | None, width: int) -> list[int]:
    """List the indices of `columns`: a name, an index, a slice, "2:5", or a list of those."""
    found: list[int] = []
    is_many = isinstance(columns, Iterable) and not isinstance(columns, str)
    for column in columns if is_many else [columns]:
        is_range = isinstance(column, str) and column not in (names or ())
        if is_range and (ends := _RANGE.fullmatch(column)):
            column = slice(*(int(end) if end else None for end in ends.groups()))
        is_slice = isinstance(column, slice)
        found += range(width)[column] if is_slice else [find_column(column, names, width)]
    return found


@dataclasses.dataclass(frozen=True)
class Selection:
    """The caller's choice of which columns of a table are spins, and which holds the row counts.

    `read_samples` explains the fields.
    """

    counts: Any = None
    columns: Any = None
    drop: Any = ()
    transpose: bool = False

    @property
    def takes_all(self) -> bool:
        """Whether the table is taken as it is, with nothing chosen, dropped or transposed."""
        chooses = self.counts is not None or self.columns is not None or np.size(self.drop)
        return not (chooses or self.transpose)

    def apply(
        self, names: Sequence[Hashable] | None, width: int, has_row_names: bool
    ) -> tuple[list[int], int | None]:
        """Give the indices of the columns of spins, and that of the column of counts or None.

        With `has_row_names`, the first column is left out unless it is asked for.
        """
        counts = None if self.counts is None else find_column(self.counts, names, width)
        unwanted = {counts, *_find_columns(self.drop, names, width)}
        wanted = list(range(has_row_names, width))
        if self.columns is not None:
            wanted = _find_columns(self.columns, names, width)
        kept = [k for k in wanted if k not in unwanted]
        if not kept or len(set(kept)) < len(kept):
            raise InputError(
                "columns=, drop= and counts= must leave some spins, each of them once."
            )
        return kept, counts
