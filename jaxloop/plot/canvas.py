"""Helpers that make new figures, and that put users' names safely into labels."""

import math
from typing import Any

from jaxloop.errors import import_extra

_PANELS_IN_A_ROW = 3


def subplots(*grid: int, size: tuple[float, float] = (4.6, 4), **options: Any) -> Any:
    """Make a new figure of `size` inches, and return only the axes of `pyplot.subplots(*grid)`."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(*grid, figsize=size, layout="constrained", **options)[1]


def panels(count: int) -> Any:
    """Make a new figure with `count` panels, up to three in a row, and return their axes, flat."""
    cols = min(_PANELS_IN_A_ROW, count)
    rows = math.ceil(count / cols)
    grid = subplots(rows, cols, size=(3.8 * cols, 3 * rows), squeeze=False).ravel()
    for unused in grid[count:]:
        unused.remove()
    return grid[:count]


def escape_dollars(name: object) -> str:
    """Give `name` as text with dollar signs escaped, since they start matplotlib's maths mode."""
    return str(name).replace("$", r"\$")
