"""When a run tunes its ladder, measures, pauses and ends.

A run is a sequence of stages. Five are the burn-in, and after each of the first four the ladder is
tuned. Two measured halves follow. With a target, each further stage doubles the measured run and
replaces the older half. Stages are cut into segments, between which a run can stop or be stored.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.control import BURST
from jaxloop.numerics.devices import tuning

_TUNINGS = 4
_FIRST_HALF = _TUNINGS + 1  # the index of the first measured stage
_STAGES = 40  # enough for any budget
# Sums this short fit the packed kernel's bytes, and keep their digits in float32.
_MOST_ROUNDS = 248
_ROUND_MULTIPLE = 8  # of a long segment, which leaves an accelerator few rounds to run singly
# The updates in a segment, which take a tenth of a second or so.
_CPU_WORK, _ACCELERATOR_WORK = 2**27, 2**31


class Segment(NamedTuple):
    """A stretch of a run without a pause: the sweeps from `start` to `stop`.

    They run in rounds of `interval` sweeps. Each field is a scalar.
    """

    start: Array
    stop: Array
    interval: Array
    stage_start: Array
    stage_stop: Array
    half: Array  # which measured half it belongs to, 0 or 1; -1 in the burn-in
    tunes: Array  # whether the ladder is retuned before the first sweep
    flips_chains: Array  # whether some chains may have all their spins flipped then

    def rounds_between(self, start: Array, stop: Array) -> Array:
        """Count the rounds between two times, including a last one that is shorter."""
        return (stop - start + self.interval - 1) // self.interval


class Schedule(NamedTuple):
    """The timing of a Monte Carlo run, with its seed, target error and tolerance.

    These are data, so new values cause no compilation. Times count sweeps.
    """

    seed: Any
    stage_ends: Int[Any, " stages"]  # the last one repeats
    intervals: Int[Any, " 2"]  # the sweeps of a round in the burn-in, and after it
    target: Any  # the standard error to reach, or 0
    tol: Any  # the largest R-hat minus 1 that counts as converged
    cluster_move: Any = None  # in a size class, its index in `CLUSTER_MOVES`

    @property
    def burn_in(self) -> Any:
        """The time, in sweeps, at which the burn-in ends."""
        return self.stage_ends[_FIRST_HALF - 1]

    @property
    def first_end(self) -> Any:
        """The time at which the first two measured halves end, and so a run without a target."""
        return self.stage_ends[_FIRST_HALF + 1]

    def next_end(self, time: Any) -> Any:
        """Give the end of the stage that runs from `time` on, or `time` if the run ends there."""
        return self.stage_ends[(self.stage_ends[:-1] <= time).sum()]

    def segment_at(self, time: Array, work: float, pauses: Any) -> Segment:
        """Give the segment that begins at `time`.

        It ends with its stage, at the next of the times in `pauses`, or after about a tenth of a
        second's work, whichever comes first. `work` is the cost of one sweep, in spin updates.
        """
        ends = jnp.asarray(self.stage_ends)
        stage = (ends <= time).sum(dtype=jnp.int32)
        interval = jnp.where(stage < _FIRST_HALF, self.intervals[0], self.intervals[1])
        n_rounds = jnp.clip(longest_segment(work) // interval, 1, _MOST_ROUNDS)
        n_rounds -= jnp.where(n_rounds > _ROUND_MULTIPLE, n_rounds % _ROUND_MULTIPLE, 0)
        stops = jnp.concatenate([ends, jnp.asarray(pauses, jnp.int32)])
        length = jnp.minimum(
            jnp.where(stops > time, stops, ends[-1]).min() - time, n_rounds * interval
        )
        return Segment(
            time,
            time + length,
            interval,
            jnp.where(ends <= time, ends, 0).max(),
            self.next_end(time),
            jnp.where(stage < _FIRST_HALF, -1, (stage - _FIRST_HALF) % 2),
            (ends[:_TUNINGS] == time).any(),
            ends[1] == time,
        )

    def cut_short(self, time: int, n_rounds: int, work: float) -> "Schedule":
        """Give a schedule that ends soon after `time`, for a run that must stop early.

        Each half gets up to `n_rounds` more rounds. `work` is the cost of one sweep.
        """
        interval = int(self.intervals[1])
        half = interval * np.clip(min(n_rounds, longest_segment(work) // interval), 1, _MOST_ROUNDS)
        halves = np.clip(np.arange(_STAGES) + 1 - _FIRST_HALF, 0, 2)
        ends = np.minimum(self.stage_ends, time + int(self.intervals[0]) + half * halves)
        return self._replace(stage_ends=ends.astype(np.int32))


def rounds_in_a_burst(interval: int) -> int:
    """Count the rounds of `interval` sweeps that an accelerator runs without the host."""
    return _ROUND_MULTIPLE if interval * _ROUND_MULTIPLE >= BURST else BURST


def longest_segment(work: float) -> int:
    """Count the sweeps that take about a tenth of a second, if each costs `work` spin updates."""
    return int((_ACCELERATOR_WORK if tuning().is_accelerator else _CPU_WORK) / work)


def stage_ends(tuned_by: int, burn_in: int, half: int, budget: int) -> Int[np.ndarray, " stages"]:
    """List the time at which each stage of a run ends, padded by repeating the last one.

    The ladder is last tuned at `tuned_by`, and `half` is the length of each of the first two
    measured halves. Further stages double the measured sweeps within `budget`, as long as those can
    grow by half.
    """
    measured = [half, 2 * half]
    while budget - measured[-1] >= ceil_div(measured[-1], 2):
        measured.append(min(2 * measured[-1], budget))
    ends = [*(tuned_by >> np.arange(_TUNINGS)[::-1]), burn_in, *np.add(burn_in, measured)]
    return np.pad(ends, (0, _STAGES - len(ends)), mode="edge").astype(np.int32)
