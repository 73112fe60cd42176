"""Map the cells of a table of observations to spin values."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from jaxloop.errors import InputError
from jaxloop.text.values import to_number

_WORDS = (
    dict.fromkeys(["true", "t", "yes", "y", "+"], 1.0)
    | dict.fromkeys(["false", "f", "no", "n"], 0.0)
    | {"-": -1.0}
)
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "."}
# Words for spin values that are also ordinary names or categories. "Absent" is left out on purpose,
# since in a vote it means a missing value.
RARER_WORDS = dict.fromkeys(["yea", "aye", "for", "on", "up", "wahr", "vrai"], 1.0) | dict.fromkeys(
    ["nay", "against", "off", "down", "falsch", "faux"], 0.0
)
UNKNOWN = math.inf


def normalized(cell: object) -> str | float:
    """Normalize a cell for comparison, to a float if it is a number and else to lower-case text.

    So 2, "2.0" and "2" give the same, as do "Yea" and "yea".
    """
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip().lower()
    number = to_number(text)
    return text if number is None else number


def _normalized_set(marks: Any) -> set[str | float]:
    """Give the set of normalized forms of one cell value, or of a collection of them."""
    is_many = isinstance(marks, Iterable) and not isinstance(marks, str | bytes)
    return set(map(normalized, marks if is_many else [marks]))


class Coding:
    """The rule that says which cells of a data table mean a spin up, down, or a missing value.

    `missing` adds marks of a missing cell. `levels` gives the marks of -1 and of +1, in place of
    the usual ones such as 0/1 and yes/no.
    """

    def __init__(self, missing: Collection[object] = (), levels: Any = None) -> None:
        """Build the table of each mark's value, and refuse levels that are empty or overlap."""
        self._meanings: dict[str | float, float] = dict.fromkeys(_MISSING, math.nan)
        absent = _normalized_set(missing)
        self.has_levels, self.is_usual = levels is not None, levels is None and not absent
        if levels is None:
            self._meanings.update([*_WORDS.items(), *RARER_WORDS.items(), (-1, -1), (0, 0), (1, 1)])
        elif not isinstance(levels, list | tuple | np.ndarray) or len(levels) != 2:
            raise InputError(f"levels is a pair: what means -1, and what +1. Got {levels!r}.")
        else:
            down, up = map(_normalized_set, levels)
            if not (down and up) or down & up or absent & (down | up):
                raise InputError(
                    f"The two levels must differ from each other and from missing=; got {levels!r}."
                )
            self._meanings |= dict.fromkeys(down, -1.0) | dict.fromkeys(up, 1.0)
        self._meanings |= dict.fromkeys(absent, math.nan)

    def value(self, cell: object) -> float:
        """Give a cell's value: 1, 0 or -1, NaN if it is missing, or UNKNOWN (inf) for all else.

        0 and -1 both mean a spin down. They are kept apart, so that mixed codings can be detected.
        """
        return self._meanings.get(normalized(cell), UNKNOWN)

    def knows(self, cell: object) -> bool:
        """Tell whether a cell is recognized, as a spin value or as missing."""
        return self.value(cell) != UNKNOWN

    def values(self, cells: np.ndarray) -> np.ndarray:
        """Convert an array of cells to floats: 1, 0 or -1, NaN if missing, and others if invalid.

        Under the usual coding a numeric array is only cast, so invalid numbers stay as they are.
        Any other invalid cell becomes UNKNOWN.
        """
        if cells.dtype.kind in "biuf":
            if self.is_usual:
                return cells.astype(float)
            distinct, places = np.unique(cells.astype(float), return_inverse=True)
            return np.array([self.value(x) for x in distinct.tolist()])[places].reshape(cells.shape)
        texts = [x if isinstance(x, str | bytes) else str(x) for x in cells.ravel().tolist()]
        known = {text: self.value(text) for text in set(texts)}
        return np.array([known[text] for text in texts], float).reshape(cells.shape)
