"""The chains of an unfinished chunk, from a checkpoint of format version 3."""

from typing import Any

import numpy as np

from jaxloop.numerics.batching import ceil_div
from jaxloop.sampling.schedules import Schedule

# How the name of an array begins today, and how it began then.
_PREFIXES = {
    ".tuning.lengths": ".lengths",
    ".records['halves']": "",
    ".records['overlaps']": "",
}


def is_from_version_3(stored: dict[str, np.ndarray]) -> bool:
    return ".lengths.pull" in stored


def upgraded(
    stored: dict[str, np.ndarray], fresh: dict[str, Any], schedule: Schedule
) -> dict[str, np.ndarray]:
    """`stored` under the names of a `fresh` state. What it lacks is 0, until the next segment."""
    half = (int(schedule.first_end) - int(schedule.burn_in)) // 2
    arrays = {}
    for name, like in fresh.items():
        new = next((x for x in _PREFIXES if name.startswith(x)), "")
        # The first half may be over already, and version 3 did not count its rounds.
        default = ceil_div(half, int(schedule.intervals[1])) if ".counts" in name else 0
        lacking = np.full((len(stored[".spins"]), *like.shape[1:]), default, like.dtype)
        arrays[name] = stored.get(_PREFIXES.get(new, "") + name.removeprefix(new), lacking)
    return arrays
