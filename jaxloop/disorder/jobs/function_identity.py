"""Whether the function of `average_of` is the one with which a checkpoint was begun.

Its values on the first batch can be compared exactly only on the same machine, and only if they
repeat. Otherwise their means must agree within their noise. A traced program also shows a
difference that the first batch is too small to meet.
"""

import hashlib
import platform
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxloop.disorder.fingerprints import THESE_VERSIONS, digest_program, weighted_sum
from jaxloop.disorder.wanted import FLAGS
from jaxloop.errors import InputError
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.devices import default_devices
from jaxloop.numerics.threads import count_cores

Identity = dict[str, Any]  # plain data, for the record of an average
Traceable = tuple[Callable[..., Any], tuple[Any, ...]]  # a function, and arguments for it

_LEAST_SAMPLES, _MOST_ERRORS = 16, 7  # for means to be compared, and for them to agree
# The relative change of the values that counts as rounding.
_OTHER_MACHINE, _SAME_MACHINE = 1e-3, {"float32": 1e-6, "float64": 1e-10}


def _tag(*parts: Any) -> str:
    """Give a short hash of the parts' text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _program_of(function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[float] | None:
    """Give numbers that change with a function's traced program, or None if it has none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return digest_program(lambda x: dict(function(*x)), arguments)
    except Exception:  # it ran on real arrays, so it only cannot be traced
        return None


def identity_of(values: dict[str, Any], traceable: Traceable | None) -> Identity:
    """Describe a function by its first batch's values and flags, and by its program if given."""
    summaries = {}
    for name, array in values.items():
        per_sample = np.array([weighted_sum(x) for x in array])
        error = per_sample.std() / np.sqrt(len(array))
        summaries[name] = [weighted_sum(per_sample), per_sample.mean(), error]
    setup = (THESE_VERSIONS, default_devices()[0].device_kind, jax.device_count(), count_cores())
    return {
        "batch": len(array),
        "shapes": {name: list(x.shape[1:]) for name, x in values.items() if name not in FLAGS},
        "values": summaries,
        "program": traceable and _program_of(*traceable),
        "setup": _tag(setup),
        "machine": _tag(setup, platform.node()),
    }


def _agree(first: Any, second: Any, floor: float) -> bool:
    """Tell whether two programs' digests are equal, up to rounding and to `floor`."""
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-5, atol=floor)


def _difference(stored: Identity, now: Identity, repeat: Callable[[], Identity]) -> str | None:
    """Say how the function differs from the stored one, or give None if that cannot be told."""
    if stored["shapes"] != now["shapes"]:
        return f"it gave the shapes {stored['shapes']}, and now gives {now['shapes']}"
    for name, (total, mean, error) in stored["values"].items():
        new_total, new_mean, new_error = now["values"][name]
        scale = abs(mean) + error * np.sqrt(now["batch"])
        noise = _MOST_ERRORS * np.hypot(error, new_error) + _OTHER_MACHINE * scale
        is_far = now["batch"] >= _LEAST_SAMPLES and abs(new_mean - mean) > noise
        change = max(abs(new_total - total), abs(new_error - error) * now["batch"])
        rounding = _SAME_MACHINE[float_dtype().name] * (scale + abs(total))
        is_changed = stored["machine"] == now["machine"] and change > rounding
        if is_far or (is_changed and repeat()["values"][name] == now["values"][name]):
            return f"it gives other values of {name!r}"
    old, new = stored["program"], now["program"]
    is_comparable = old and new and stored["setup"] == now["setup"]
    if is_comparable and not _agree(old, new, 1e-6) and repeat()["program"] == new:
        return "it has other code"
    return None


def check_same_function(stored: Identity, now: Identity, repeat: Callable[[], Identity]) -> None:
    """Raise an InputError if the function is seen to differ from the `stored` one.

    `repeat` describes the present function once more, which tells whether it has noise of its own.
    """
    if difference := _difference(stored, now, repeat):
        raise InputError(
            f"The checkpoint was made with another function: {difference}. It is untouched. "
            "Restore the function, or choose another path."
        )
