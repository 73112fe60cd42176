"""The steps of one run of the search, as a table: probe, anneal, recombine, and merge the lanes.

A temperature is given by the share of the model that is frozen there, so no scale of energy
appears. The probes at the start of a run measure that share.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt

from jaxloop.numerics.arrays import Table

N_PROBES = 32
_PROBE_SWEEPS = 7  # odd, since Metropolis's rule flips a hot spin in every sweep
# The frozen share: at the start, where the slow part of a cooling starts, and where it ends.
_HOT, _WARM, _COLD = 0.05, 0.55, 0.97
_REHEATED = (0.75, 0.9)  # the frozen share at which the first and the last generation start
_SWEEPS_PER_GENERATION, _GENERATIONS = 128, (2, 48)


class SearchStyle(NamedTuple):
    """How a run divides its sweeps between annealing and breeding (crossover of its states)."""

    annealing: float  # the share of the sweeps before the breeding
    island: int  # lanes that are resampled among themselves, so that several families survive
    final_merges: int  # at most; each halves the number of different states


BREEDING, ANNEALING = SearchStyle(0.4, 8, 7), SearchStyle(0.75, 32, 2)


class Action(enum.IntEnum):
    """What a row of the timetable does to the population before its sweeps."""

    NONE = 0
    PROBE = 1  # record what stayed frozen since the last probe
    RESAMPLE = 2  # copy the lower states of each island over the higher ones
    MERGE = 3  # merge the new states into their parents, and make the next ones by crossover


class Timetable(NamedTuple):
    """The steps of one search run. Each row is an action, and then sweeps at one temperature."""

    action: Int[Table, " R"]
    sweeps: UInt[Table, " R"]
    frozen: Float[Table, " R"]  # the temperature, as the share of the model that is frozen at it
    colder: Float[Table, " R"]  # the share of the way from there to the coldest temperature
    partner: Int[Table, " R"]  # after a merge, lane k mixes with lane k ^ partner
    mixed: Float[Table, " R"]  # and takes this share of its spins
    island: Int[Table, " R"]  # the number of lanes that are resampled among themselves


def _rows(action: Any, sweeps: Any = 0, frozen: Any = _COLD, **more: Any) -> Timetable:
    """Build timetable rows by broadcasting the given columns. Those missing from `more` are 0."""
    columns = (action, sweeps, frozen, *(more.get(name, 0) for name in Timetable._fields[3:]))
    arrays = np.broadcast_arrays(*map(np.atleast_1d, columns))
    return Timetable(*(x.astype(kind) for x, kind in zip(arrays, "iIffifi", strict=True)))


def _joined(parts: list[Timetable]) -> Timetable:
    """Concatenate timetables into one."""
    return Timetable(*map(np.concatenate, zip(*parts, strict=True)))


def _ramp(action: Action, sweeps: float, n_rows: int, frozen: Any, colder: Any) -> Timetable:
    """Build at most `n_rows` rows that share `sweeps` evenly, along a ramp of the temperature.

    `frozen` and `colder` are pairs: the values of these columns in the first row and in the last.
    """
    n_rows = int(np.clip(sweeps, 2, n_rows))
    shares = np.diff(np.linspace(0, max(sweeps, n_rows), n_rows + 1).round())
    frozen, colder = (np.linspace(first, last, n_rows) for first, last in (frozen, colder))
    return _rows(action, shares, frozen, colder=colder)


def _cooling(action: Action, sweeps: float, start: float, n_rows: int) -> list[Timetable]:
    """Build the two parts of a cooling: a slow one from the frozen share `start`, then a quench.

    The slow part has 90% of the `sweeps`, in at most `n_rows` rows that each begin with `action`.
    """
    return [
        _ramp(action, 0.9 * sweeps, n_rows, (start, _COLD), (0, 0)),
        _ramp(Action.NONE, 0.1 * sweeps, 8, (_COLD, _COLD), (0.1, 1)),
    ]


def quench() -> Timetable:
    """Build the few rows that end a run which is cut short: a quick cooling, and one merge."""
    return _joined([_rows(Action.NONE, 2, colder=np.linspace(0, 1, 4)), _rows(Action.MERGE)])


def timetable(sweeps: int, n_lanes: int, style: SearchStyle, longest_row: int) -> Timetable:
    """Build the timetable of a run that makes about `sweeps` sweeps after its probes.

    The run anneals with resampling, breeds some generations by crossover and cooling, and finally
    merges its lanes. No row has more than `longest_row` sweeps.
    """
    annealing, probes = style.annealing * sweeps, np.linspace(0, 1, N_PROBES)
    island = min(style.island, n_lanes // 2)
    parts = [
        _rows(Action.PROBE, _PROBE_SWEEPS, 0, colder=probes),
        _rows(Action.PROBE),
        _ramp(Action.NONE, 0.1 * annealing, 8, (_HOT, _WARM), (0, 0)),
        *_cooling(Action.RESAMPLE, 0.9 * annealing, _WARM, 32),
    ]
    n_generations = int(np.clip((sweeps - annealing) / _SWEEPS_PER_GENERATION, *_GENERATIONS))
    partners = np.random.default_rng(0).integers(island, n_lanes, n_generations)
    for partner, start in zip(partners, np.linspace(*_REHEATED, n_generations), strict=True):
        parts.append(_rows(Action.MERGE, partner=partner, mixed=0.5))
        parts += _cooling(Action.NONE, (sweeps - annealing) / n_generations, start, 12)
    halving = 2 ** np.arange(n_lanes.bit_length())[-style.final_merges :] % n_lanes
    table = _joined([*parts, _rows(Action.MERGE, partner=halving, mixed=1)])
    return _split(table._replace(island=np.full_like(table.island, island)), longest_row)


def _split(table: Timetable, longest: int) -> Timetable:
    """Split long rows into rows of at most `longest` sweeps, between which a run can stop."""
    pieces = np.maximum(1, -(-table.sweeps.astype(int) // longest))
    done = longest * (np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces))
    table = Timetable(*(np.repeat(column, pieces) for column in table))
    return table._replace(
        action=np.where(done, Action.NONE, table.action).astype(np.int32),
        sweeps=np.minimum(table.sweeps - done, longest).astype(np.uint32),
    )
