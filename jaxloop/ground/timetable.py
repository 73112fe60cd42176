"""The course of one run, as a table: probe the temperatures, anneal, breed, and collect.

A temperature is given by how much of the model is frozen there, so no scale of energy appears.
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
_REHEATED = (0.75, 0.9)  # in the first generation and in the last
_SWEEPS_PER_GENERATION, _GENERATIONS = 128, (2, 48)


class SearchStyle(NamedTuple):
    annealing: float  # the share of the sweeps before the breeding
    island: int  # lanes that are resampled among themselves, so that several families survive
    final_merges: int  # at most; each halves the number of different states


BREEDING, ANNEALING = SearchStyle(0.4, 8, 7), SearchStyle(0.75, 32, 2)


class Action(enum.IntEnum):
    NONE = 0
    PROBE = 1  # record what stayed frozen since the last probe
    RESAMPLE = 2  # copy the lower states of each island over the higher ones
    MERGE = 3  # keep what is better in the new states, and start the next ones


class Timetable(NamedTuple):
    """Each row is an action, and then sweeps at one temperature."""

    action: Int[Table, " R"]
    sweeps: UInt[Table, " R"]
    frozen: Float[Table, " R"]
    colder: Float[Table, " R"]  # the share of the way from there to the coldest temperature
    partner: Int[Table, " R"]  # after a merge, lane k mixes with lane k ^ partner
    mixed: Float[Table, " R"]  # and takes this share of its spins
    island: Int[Table, " R"]


def _rows(action: Any, sweeps: Any = 0, frozen: Any = _COLD, **more: Any) -> Timetable:
    columns = (action, sweeps, frozen, *(more.get(name, 0) for name in Timetable._fields[3:]))
    arrays = np.broadcast_arrays(*map(np.atleast_1d, columns))
    return Timetable(*(x.astype(kind) for x, kind in zip(arrays, "iIffifi", strict=True)))


def _joined(parts: list[Timetable]) -> Timetable:
    return Timetable(*map(np.concatenate, zip(*parts, strict=True)))


def _spread(action: Action, sweeps: float, n_rows: int, frozen: Any, colder: Any) -> Timetable:
    """Rows along which `frozen` and `colder` go from their first value to their second."""
    n_rows = int(np.clip(sweeps, 2, n_rows))
    shares = np.diff(np.linspace(0, max(sweeps, n_rows), n_rows + 1).round())
    frozen, colder = (np.linspace(first, last, n_rows) for first, last in (frozen, colder))
    return _rows(action, shares, frozen, colder=colder)


def _cooling(action: Action, sweeps: float, start: float, n_rows: int) -> list[Timetable]:
    return [
        _spread(action, 0.9 * sweeps, n_rows, (start, _COLD), (0, 0)),
        _spread(Action.NONE, 0.1 * sweeps, 8, (_COLD, _COLD), (0.1, 1)),
    ]


def quench() -> Timetable:
    """The end of a run that is cut short."""
    return _joined([_rows(Action.NONE, 2, colder=np.linspace(0, 1, 4)), _rows(Action.MERGE)])


def timetable(sweeps: int, n_lanes: int, style: SearchStyle, longest_row: int) -> Timetable:
    """A run of about `sweeps` sweeps after its probes."""
    annealing, probes = style.annealing * sweeps, np.linspace(0, 1, N_PROBES)
    island = min(style.island, n_lanes // 2)
    parts = [
        _rows(Action.PROBE, _PROBE_SWEEPS, 0, colder=probes),
        _rows(Action.PROBE),
        _spread(Action.NONE, 0.1 * annealing, 8, (_HOT, _WARM), (0, 0)),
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
    """The same course in rows of at most `longest` sweeps, between which a run can stop."""
    pieces = np.maximum(1, -(-table.sweeps.astype(int) // longest))
    done = longest * (np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces))
    table = Timetable(*(np.repeat(column, pieces) for column in table))
    return table._replace(
        action=np.where(done, Action.NONE, table.action).astype(np.int32),
        sweeps=np.minimum(table.sweeps - done, longest).astype(np.uint32),
    )
