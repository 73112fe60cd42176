"""New figures, and the users' text in them."""

import math
from typing import Any

from jaxloop.errors import import_extra

_PANELS_IN_A_ROW = 3


def subplots(*grid: int, size: tuple[float, float] = (4.6, 4), **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(*grid, figsize=size, layout="constrained", **options)[1]


def panels(count: int) -> Any:
    cols = min(_PANELS_IN_A_ROW, count)
    rows = math.ceil(count / cols)
    grid = subplots(rows, cols, size=(3.8 * cols, 3 * rows), squeeze=False).ravel()
    for unused in grid[count:]:
        unused.remove()
    return grid[:count]


def plain(name: object) -> str:
    """Dollar signs would start matplotlib's maths mode."""
    return str(name).replace("$", r"\$")
