"""Regular graphs. Spins are numbered row by row, and edges by their first spin."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.graph import MAX_SIZE, Graph, as_lattice, pair_keys

Sides = int | Sequence[int]
Periodic = bool | Sequence[bool]

# The steps in space from one row of cells to the next, and from one column to the next.
_TRIANGULAR_AXES = ((math.sqrt(3) / 2, -0.5), (0, 1))
_HONEYCOMB_AXES = ((1.5, math.sqrt(3) / 2), (0, math.sqrt(3)))
_HONEYCOMB_SITES = ((0, 0), (0.5, math.sqrt(3) / 2))


def chain(n_spins: int, periodic: bool = False) -> Graph:
    """Make a line of spins, or a ring.

    Args:
        n_spins: The number of spins.
        periodic: Whether to join the two ends. With 1 or 2 spins that adds no edge.

    Returns:
        The graph, with spins and edges in order along the line.
    """
    return _hypercubic(side_lengths(n_spins, 1), periodic)


def square(size: Sides, periodic: Periodic = False) -> Graph:
    """Make a square lattice.

    Args:
        size: One side, or (rows, cols).
        periodic: Whether the boundaries wrap around: one flag, or one for each axis. A periodic
            side of 1 or 2 adds no edge along it.

    Returns:
        The graph of rows x cols spins, numbered row by row.
    """
    return _hypercubic(side_lengths(size, 2), periodic)


def cubic(size: Sides, periodic: Periodic = False) -> Graph:
    """Make a cubic lattice.

    Args:
        size: One side, or all three.
        periodic: Whether the boundaries wrap around: one flag, or one for each axis. A periodic
            side of 1 or 2 adds no edge along it.

    Returns:
        The graph, with spins numbered so that the last axis runs fastest.
    """
    return _hypercubic(side_lengths(size, 3), periodic)


def triangular(size: Sides, periodic: Periodic = False) -> Graph:
    """Make a triangular lattice: a square one with one diagonal in each cell.

    Args:
        size: One side, or (rows, cols).
        periodic: Whether the boundaries wrap around: one flag, or one for each axis. A periodic
            side of 1 or 2 adds no edge along it.

    Returns:
        The graph of rows x cols spins, numbered row by row.
    """
    shape = side_lengths(size, 2)
    edges = lattice_edges(shape, [(0, 1), (1, 0), (1, 1)], periodic)
    return _lattice(shape, edges, periodic, _TRIANGULAR_AXES)


def honeycomb(size: Sides, periodic: Periodic = False) -> Graph:
    """Make a honeycomb lattice.

    Args:
        size: The number of unit cells along each side, or (rows, cols).
        periodic: Whether the boundaries wrap around: one flag, or one for each axis.

    Returns:
        The graph of 2 x rows x cols spins. Cell c holds the spins 2c and 2c + 1.
    """
    shape = side_lengths(size, 2)
    cells = np.arange(math.prod(shape))
    links = [np.stack([cells, cells], axis=1)]
    links += [_shifted_pairs(shape, step, periodic) for step in [(0, 1), (1, 0)]]
    edges = _simple_edges(2 * np.concatenate(links) + [1, 0], 2 * len(cells))
    return _lattice(shape, edges, periodic, _HONEYCOMB_AXES, _HONEYCOMB_SITES)


def complete(n_spins: int) -> Graph:
    """Make the graph of all pairs.

    Args:
        n_spins: The number of spins, N.

    Returns:
        The graph of the N (N - 1) / 2 pairs i < j, in the order of the upper triangle read by rows.
    """
    n_spins = check_integer("n_spins", n_spins, 1, math.isqrt(MAX_SIZE))
    return Graph(n_spins, np.stack(np.triu_indices(n_spins, 1), axis=1))


def unit_steps(n_axes: int) -> list[Sequence[int]]:
    """List the unit vector along each axis of a lattice, the last axis first."""
    return list(np.eye(n_axes, dtype=int)[::-1].tolist())


def lattice_edges(
    shape: tuple[int, ...], steps: Sequence[Sequence[int]], periodic: Periodic
) -> Int[np.ndarray, "E 2"]:
    """Give the edges that join each site of a lattice to the sites at the offsets `steps`.

    They are sorted by their first spin, and hold no self-loops or repeats.
    """
    pairs = np.concatenate([_shifted_pairs(shape, step, periodic) for step in steps])
    return _simple_edges(pairs, math.prod(shape))


def _hypercubic(shape: tuple[int, ...], periodic: Periodic) -> Graph:
    """Make the nearest-neighbour lattice with these side lengths, in any dimension."""
    edges = lattice_edges(shape, unit_steps(len(shape)), periodic)
    return _lattice(shape, edges, periodic, np.eye(len(shape)))


def _lattice(
    shape: tuple[int, ...],
    edges: Int[np.ndarray, "E 2"],
    periodic: Periodic,
    axes: ArrayLike,
    sites: ArrayLike = 0.0,
) -> Graph:
    """Make the graph of a lattice of `shape` cells, with its positions and periods.

    `axes` has the step in space along each axis, and `sites` the positions within a cell.
    """
    corners = np.indices(shape).reshape(len(shape), -1).T @ np.asarray(axes)
    positions = (corners[:, None] + np.asarray(sites)).reshape(-1, len(shape))
    periods = (np.diag(shape) @ np.asarray(axes))[np.broadcast_to(periodic, len(shape)) != 0]
    return as_lattice(Graph(len(positions), edges), positions, periods)


def side_lengths(size: Sides, n_axes: int) -> tuple[int, ...]:
    """Check a user's lattice size, one side or all, and give it as `n_axes` side lengths."""
    sides = list(size) if isinstance(size, Sequence) or np.ndim(size) else [size] * n_axes  # type: ignore[arg-type]
    if len(sides) != n_axes:
        raise InputError(f"Give one side length or {n_axes} of them, got {size!r}.")
    shape = tuple(check_integer("A side length", side, 1) for side in sides)
    check_integer("The number of spins", math.prod(shape), 1, MAX_SIZE)
    return shape


def _shifted_pairs(
    shape: tuple[int, ...], step: Sequence[int], periodic: Periodic
) -> Int[np.ndarray, "P 2"]:
    """Pair the index of each lattice site with that of the site at the offset `step`.

    Pairs wrap around periodic axes, and are left out where they would cross an open boundary.
    """
    if np.shape(periodic) not in [(), (len(shape),)] or np.asarray(periodic).dtype.kind not in "bi":
        raise InputError(f"periodic must be one flag or {len(shape)} of them, got {periodic!r}.")
    if not np.isin(periodic, (0, 1)).all():
        raise InputError(
            f"periodic must be True or False, got {periodic!r}. "
            "Give unequal sides as one tuple, such as square((8, 12))."
        )
    sites = np.arange(math.prod(shape)).reshape(shape)
    targets = np.roll(sites, [-shift for shift in step], axis=tuple(range(len(shape))))
    wraps = np.broadcast_to(periodic, len(shape))
    inside = tuple(
        slice(None if wrap else side - shift)
        for side, shift, wrap in zip(shape, step, wraps, strict=True)
    )
    return np.stack([sites[inside].ravel(), targets[inside].ravel()], axis=1)


def _simple_edges(pairs: Int[np.ndarray, "P 2"], n_spins: int) -> Int[np.ndarray, "E 2"]:
    """Drop self-loops and repeats from these pairs, and sort the rest by their first spin.

    Short periodic sides make such pairs.
    """
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    return pairs[np.sort(np.unique(pair_keys(pairs, n_spins), return_index=True)[1])]
