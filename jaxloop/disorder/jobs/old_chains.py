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
    """Tell whether these stored arrays of chains have the names of checkpoint format 3."""
    return ".lengths.pull" in stored


def upgrade_chains(
    stored: dict[str, np.ndarray], fresh: dict[str, Any], schedule: Schedule
) -> dict[str, np.ndarray]:
    """Rename the `stored` arrays of chains from format 3 to the names of today's `fresh` state.

    Arrays that format 3 lacks are 0 until the next segment, except the counts of measured rounds,
    which follow from the `schedule`.
    """
    half = (int(schedule.first_end) - int(schedule.burn_in)) // 2
    arrays = {}
    for name, like in fresh.items():
        new = next((x for x in _PREFIXES if name.startswith(x)), "")
        # The first half may be over already, and version 3 did not count its rounds.
        default = ceil_div(half, int(schedule.intervals[1])) if ".counts" in name else 0
        lacking = np.full((len(stored[".spins"]), *like.shape[1:]), default, like.dtype)
        arrays[name] = stored.get(_PREFIXES.get(new, "") + name.removeprefix(new), lacking)
    return arrays
