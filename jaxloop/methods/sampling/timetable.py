"""A long run as a list of short segments, between which it can be stored. Made on the host."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxloop.methods.sampling.stages import Schedule
from jaxloop.numerics.batching import ceil_div

N_BINS = 8  # in time, each as long as all before it together
TESTED_BINS = 3
_TUNINGS = 4
_UPDATES_PER_SEGMENT = 2**28  # of one unit
_LEAST_ROUNDS = 32  # fewer would say too little about the swaps, from which the ladder is tuned


class Segment(NamedTuple):
    """Each is a scalar, or an array of fixed size, so that one program serves all segments."""

    start: Any
    sweeps: Any
    interval: Any
    # Its share of each running mean so far: of the bins, and last of all the measured sweeps.
    bin_shares: Float[np.ndarray, " bins+1"]
    half_shares: Float[np.ndarray, " 2"]
    # What happens after it.
    tunes: Any
    turns_over: Any
    ends_bin: Any


def bin_ends(n_sweeps: int) -> Int[np.ndarray, " bins"]:
    return n_sweeps >> np.arange(N_BINS)[::-1]


def _shares(low: int, high: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    is_inside = (starts <= low) & (high <= ends)
    return np.where(is_inside, (high - low) / np.maximum(high - starts, 1), 0)


def timetable(schedule: Schedule, updates_per_sweep: int) -> list[Segment]:
    burn_in, half = int(schedule.burn_in), int(schedule.half)
    halves = burn_in + half * np.arange(3)
    bins = bin_ends(halves[-1])
    # The ladder is fixed before the tested bins begin, and well before the measurements.
    tunings = min(bins[-1 - TESTED_BINS], burn_in // 2) >> np.arange(_TUNINGS)[::-1]
    starts, ends = np.array([0, *bins[:-1], burn_in]), np.array([*bins, halves[-1]])
    segments = []
    for first, last in itertools.pairwise(np.unique([0, *halves, *bins, *tunings]).tolist()):
        interval = int(schedule.burn_in_interval if first < burn_in else schedule.interval)
        n_rounds = ceil_div(last - first, interval)
        most_rounds = max(_LEAST_ROUNDS, _UPDATES_PER_SEGMENT // (interval * updates_per_sweep))
        cuts = np.linspace(0, n_rounds, 1 + ceil_div(n_rounds, most_rounds)).astype(np.int64)
        for low, high in itertools.pairwise(np.minimum(first + interval * cuts, last).tolist()):
            segment = Segment(
                np.uint32(low),
                np.int32(high - low),
                np.int32(interval),
                _shares(low, high, starts, ends),
                _shares(low, high, halves[:-1], halves[1:]),
                np.bool_(high in tunings),
                np.bool_(high == tunings[1]),
                np.bool_(high in bins),
            )
            segments.append(segment)
    return segments
