"""The errors and warnings that jaxloop raises, and the checks that many callers share."""

import importlib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Collection
from types import ModuleType


class InputError(ValueError):
    """Input that jaxloop cannot use. The message names the cause and the remedy."""


class StorageError(OSError):
    """A file could not be written. What the path held before is untouched."""


class JaxloopWarning(UserWarning):
    """A result that needs care: unconverged, unphysical, or fitted to degenerate data."""


def warn(message: str) -> None:
    """Issue a JaxloopWarning that points at the nearest calling code outside jaxloop."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxloopWarning, stacklevel=level)


def check_integer(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    """Return `value` as an int, or raise an InputError unless it is an integer in the range.

    The range includes both ends. `name` is what the message calls the argument.
    """
    if isinstance(value, bool) or not hasattr(value, "__index__") or getattr(value, "shape", None):
        raise InputError(f"{name} must be an integer, got {value!r}.")
    try:
        number = value.__index__()
    except TypeError:
        raise InputError(f"{name} must be a plain integer, got {value!r}.") from None
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, got {number}.")
    if number > maximum:
        raise InputError(f"{name} must be at most {maximum}, got {number}.")
    return int(number)


def check_number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a float, or raise an InputError unless it is finite and in [low, high].

    `name` is what the message calls the argument.
    """
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}.")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must lie in [{low:g}, {high:g}], got {value!r}.")
    return float(value)


def check_target(target: object) -> None:
    """Raise an InputError unless `target`, the accepted RMS error, is a finite positive number."""
    if check_number("target", target) == 0:
        raise InputError("No run reaches target=0. Give the error that you accept, like 5e-3.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an InputError, which lists the choices, unless `value` is one of these strings."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import and return an optional module, or raise an ImportError that says how to install it.

    `extra` names the extra of jaxloop that provides it.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, "
            f"or install jaxloop with its [{extra}] extra."
        ) from error
