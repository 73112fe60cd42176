"""`scan`: one average for each value of a parameter."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxloop.disorder.averages import Averages, sums_of
from jaxloop.disorder.checkpoints import PartOfCheckpoint, offering, open_checkpoint
from jaxloop.disorder.notices import warnings_prefixed
from jaxloop.disorder.scan_result import Scan
from jaxloop.disorder.scan_storage import ScanSums
from jaxloop.errors import InputError
from jaxloop.paths import PathLike, as_path

_SAME_VALUE = 1e-12  # relative; two grids may differ in the rounding of a common point


def scan(
    average: Callable[[Any], Averages],
    /,
    *,
    checkpoint: PathLike | None = None,
    **values: ArrayLike,
) -> Scan:
    """Make an average at each value of a parameter, such as the p of +-J or a field's strength.

    Averages with one seed share their random numbers, so the curves are smooth. The errors of
    `Scan.derive` and of `Scaling` allow for that.

    Args:
        average: A function from one value to the `Averages` there, by `disorder_average`,
            `average_of` or `population_dynamics`.
        checkpoint: One file for the progress of all points, or None for none. A rerun resumes from
            it, and may add samples and points.
        **values: One keyword: the parameter's name, and a list of its different values.

    Returns:
        A `Scan`. Its `mean[name]` and `error[name]` have the points on their first axis.

    Examples:
        >>> import jaxloop as jl
        >>> def average(p):
        ...     ensemble = jl.Ensemble(jl.graphs.square(2), jl.ensembles.PlusMinus(p))
        ...     return jl.disorder_average(ensemble, 1.0, 100)
        >>> result = jl.scan(average, p=[0.8, 0.9, 1.0])
        >>> result.mean["energy"].shape, f"{result.mean['energy'][2]:.2f}"
        ((3,), '-0.90')
    """
    if len(values) != 1 or not callable(average):
        raise InputError(
            "Give a function and one named list, as in jl.scan(average, p=[0.8, 0.9])."
        )
    ((parameter, points),) = values.items()
    with open_checkpoint(checkpoint) as file:
        if file is None:
            return run_scan(average, points, ScanSums(parameter, {}))
        is_stored = as_path(file.path).exists()
        sums = ScanSums.load(file.path) if is_stored else ScanSums(parameter, {})
        check_parameter(file.path, sums, parameter)
        return run_scan(average, points, sums, (file.path, functools.partial(sums.save, file.path)))


def check_parameter(path: PathLike, stored: Any, parameter: str | None) -> None:
    """Raise an InputError unless the `stored` sums are a scan of `parameter`, or for None none."""
    if (name := getattr(stored, "parameter", None)) != parameter:
        raise InputError(
            f"The checkpoint {path} holds a scan of {name or 'the temperature'}, and not of "
            f"{parameter or 'the temperature'}. It is untouched. Choose another path."
        )


def _checked_points(parameter: str, values: Any, stored: list[float]) -> list[float]:
    """Check a scan's values, and give them as Python numbers.

    One that differs from a `stored` value only by rounding is replaced by that.
    """
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.zeros(0)
    is_list = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not is_list or not np.isfinite(array).all() or len(np.unique(array)) < len(array):
        raise InputError(f"{parameter} must be a list of different finite numbers, got {values!r}.")
    return [
        next((old for old in stored if abs(old - x) <= _SAME_VALUE * abs(x)), x)
        for x in array.tolist()
    ]


def run_scan(
    average: Callable[[Any], Averages],
    values: ArrayLike,
    sums: ScanSums,
    file: tuple[PathLike, Callable[[], None]] | None = None,
) -> Scan:
    """Run the averages of a scan, beginning from the `sums` that its checkpoint holds.

    `file` is (the checkpoint's path, a function that writes `sums` to it), or None without one.
    """
    parameter, stored = sums.parameter, sums.by_value
    points, results = _checked_points(parameter, values, list(stored)), dict[float, Averages]()
    if file and not stored.keys() <= set(points):
        raise InputError(
            f"The checkpoint {file[0]} holds {parameter} = {sorted(stored)}. Ask for all of them."
        )
    # Stored points go first, so that other settings are refused before a new one is written.
    for value in sorted(points, key=lambda x: x not in stored):
        store = file and PartOfCheckpoint(file[0], stored, value, file[1])
        with warnings_prefixed(f"At {parameter} = {value:g}, "), offering(store):
            result = average(value)
        _check_point(result, parameter, next(iter(results.values()), result))
        results[value] = result
    return Scan(parameter, np.array(points), tuple(results[x] for x in points))


def _check_point(result: Any, parameter: str, first: Averages) -> None:
    """Raise an InputError unless `result` is an average that fits the `first` one of its scan."""
    if not isinstance(result, Averages):
        raise InputError(f"A scan's function must give Averages, got {type(result).__name__}.")
    if parameter in (*sums_of(result).total, *result.mean, "size"):
        raise InputError(f"The name {parameter!r} is taken. Give the parameter another one.")
    if result.beta.shape != first.beta.shape:
        raise InputError("All points of a scan must have equally many betas.")
