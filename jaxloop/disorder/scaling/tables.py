"""A study of several sizes as text."""

import numpy as np

from jaxloop.disorder.order import LENGTHS
from jaxloop.disorder.scaling.series import (
    Axis,
    Series,
    flagged_share,
    places_of,
    points_of,
    units_of,
)
from jaxloop.text.tables import format_table
from jaxloop.text.values import with_error

MARKS = "!: out of equilibrium. x: some samples are flagged."


def describe_size(size: int, series: Series) -> str:
    """Say in one line how many samples a size has, and whether they are in equilibrium."""
    points = points_of(series)
    line = f"size {size}: {min(x.n_samples for x in points)} samples"
    if verdicts := [x for point in points if (x := point.equilibration) is not None]:
        state = "in" if all(x.passed.all() for x in verdicts) else "NOT in"
        line += f", {state} equilibrium after {max(x.sweeps[-1] for x in verdicts)} sweeps"
    return line + (", some flagged" if not verdicts and (flagged_share(series) > 0).any() else "")


def _cells(ratio: str, series: Series) -> dict[str, str]:
    """Format a ratio at each point, by the text of that point, with one of the `MARKS` or a gap."""
    mean, error = (
        np.ravel(x[ratio]) / units_of(ratio, series) for x in (series.mean, series.error)
    )
    marks = np.where(flagged_share(series) > 0, "x", " ")
    verdicts = [x.passed for point in points_of(series) if (x := point.equilibration) is not None]
    if np.size(verdicts) == len(marks):
        marks = np.where(np.ravel(verdicts), marks, "!")
    rows = zip(places_of(series), mean, error, marks, strict=True)
    return {f"{place:.6g}": with_error(*x) + mark for place, *x, mark in rows}


def ratio_table(ratio: str, by_size: dict[int, Series]) -> str:
    """Format a built-in ratio as a text table, with a row for each point and a column per size.

    Lengths are divided by the side.
    """
    columns = [_cells(ratio, series) for series in by_size.values()]
    places = dict.fromkeys(place for column in columns for place in column)
    rows = [(f"{float(x):.4g}", *(column.get(x, "") for column in columns)) for x in places]
    header = [Axis.of(next(iter(by_size.values()))).name, *(f"size {size} " for size in by_size)]
    return f"{ratio}{' / L' if ratio in LENGTHS else ''}\n{format_table(header, rows)}"
