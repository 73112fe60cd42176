"""What the cells of a table of observations mean."""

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
# These are ordinary names and categories too. "Absent" is none of them: in a vote it is missing.
RARER_WORDS = dict.fromkeys(["yea", "aye", "for", "on", "up", "wahr", "vrai"], 1.0) | dict.fromkeys(
    ["nay", "against", "off", "down", "falsch", "faux"], 0.0
)
UNKNOWN = math.inf


def spelling(cell: object) -> str | float:
    """The same for 2, "2.0" and "2", and for "Yea" and "yea"."""
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip().lower()
    number = to_number(text)
    return text if number is None else number


def _spellings(marks: Any) -> set[str | float]:
    is_many = isinstance(marks, Iterable) and not isinstance(marks, str | bytes)
    return set(map(spelling, marks if is_many else [marks]))


class Coding:
    """`levels` gives the marks of -1 and of +1, in place of the usual ones."""

    def __init__(self, missing: Collection[object] = (), levels: Any = None) -> None:
        self._meanings: dict[str | float, float] = dict.fromkeys(_MISSING, math.nan)
        absent = _spellings(missing)
        self.has_levels, self.is_usual = levels is not None, levels is None and not absent
        if levels is None:
            self._meanings.update([*_WORDS.items(), *RARER_WORDS.items(), (-1, -1), (0, 0), (1, 1)])
        elif not isinstance(levels, list | tuple | np.ndarray) or len(levels) != 2:
            raise InputError(f"levels is a pair: what means -1, and what +1. Got {levels!r}.")
        else:
            down, up = map(_spellings, levels)
            if not (down and up) or down & up or absent & (down | up):
                raise InputError(
                    f"The two levels must differ from each other and from missing=; got {levels!r}."
                )
            self._meanings |= dict.fromkeys(down, -1.0) | dict.fromkeys(up, 1.0)
        self._meanings |= dict.fromkeys(absent, math.nan)

    def value(self, cell: object) -> float:
        """1, 0 or -1 as written, NaN for a missing cell, and UNKNOWN for anything else."""
        return self._meanings.get(spelling(cell), UNKNOWN)

    def knows(self, cell: object) -> bool:
        return self.value(cell) != UNKNOWN

    def values(self, cells: np.ndarray) -> np.ndarray:
        if cells.dtype.kind in "biuf":
            if self.is_usual:
                return cells.astype(float)
            distinct, places = np.unique(cells.astype(float), return_inverse=True)
            return np.array([self.value(x) for x in distinct.tolist()])[places].reshape(cells.shape)
        texts = [x if isinstance(x, str | bytes) else str(x) for x in cells.ravel().tolist()]
        known = {text: self.value(text) for text in set(texts)}
        return np.array([known[text] for text in texts], float).reshape(cells.shape)
