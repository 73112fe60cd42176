"""Recognise a lattice that is numbered row by row, even if some of its bonds are missing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.graph import Graph, GraphStack, degrees, find_edges, per_graph, union_of
from jaxloop.graphs.torus import divisors

_EDGES_TRIED_FIRST = 32
_LARGEST_DEGREE = 6


class Bond(NamedTuple):
    """A bond from the site `first` of a cell to the site `second` of the cell `step` away."""

    step: tuple[int, ...]
    first: int = 0
    second: int = 0


class UnitCell(NamedTuple):
    """The position of each site of a lattice's cell, and the bonds that start in it."""

    sites: tuple[tuple[float, ...], ...]
    bonds: tuple[Bond, ...]


def _of_one_site(*steps: tuple[int, ...]) -> UnitCell:
    """Make the cell of a lattice that joins each site to those at these steps."""
    return UnitCell(((0.0,) * len(steps[0]),), tuple(map(Bond, steps)))


# The simplest come first, since a square lattice is also a diluted triangular one.
_CELLS = (
    _of_one_site((1,)),
    _of_one_site((0, 1), (1, 0)),
    UnitCell(((0, 0), (1 / 3, 1 / 3)), tuple(Bond(x, 1, 0) for x in ((0, 0), (0, 1), (1, 0)))),
    _of_one_site((0, 1), (1, 0), (1, 1)),
    _of_one_site((0, 1), (1, 0), (1, -1)),
    _of_one_site((0, 0, 1), (0, 1, 0), (1, 0, 0)),
)


class Tiling(NamedTuple):
    """A lattice of unit cells, and the place of each of a graph's edges in it."""

    cell: UnitCell
    shape: tuple[int, ...]  # in cells
    origin: Int[np.ndarray, " E"]  # the cell in which each edge starts
    bond: Int[np.ndarray, " E"]  # its index among that cell's bonds
    wraps: Bool[np.ndarray, "E axes"]  # whether it crosses the boundary along each axis


def follow_bond(
    cell: UnitCell, shape: tuple[int, ...], bond: Bond, origin: Int[np.ndarray, " P"]
) -> tuple[Int[np.ndarray, " P"], Bool[np.ndarray, "P axes"]]:
    """Give the spin at which a bond from each cell `origin` ends, and along which axes it wraps."""
    reached = np.stack(np.unravel_index(origin, shape), axis=1) + bond.step
    target = np.ravel_multi_index(tuple(reached.T), shape, mode="wrap")
    return len(cell.sites) * target + bond.second, reached != reached % shape


def _place_edges(cell: UnitCell, shape: tuple[int, ...], edges: np.ndarray) -> Tiling | None:
    """Find each edge among the bonds of this lattice, or give None if one is missing."""
    origin, index = np.full((2, len(edges)), -1)
    wraps = np.ones((len(edges), len(shape)), bool)
    for number, bond in enumerate(cell.bonds):
        for first, second in (edges.T, edges.T[::-1]):
            start, site = np.divmod(first, len(cell.sites))
            end, crosses = follow_bond(cell, shape, bond, start)
            # On a side of 2, two bonds join the same spins. The one that does not wrap counts.
            is_better = (index < 0) | (crosses.sum(axis=1) < wraps.sum(axis=1))
            found = (site == bond.first) & (end == second) & is_better
            origin[found], index[found], wraps[found] = start[found], number, crosses[found]
    return None if (index < 0).any() else Tiling(cell, shape, origin, index, wraps)


def _shapes(n_cells: int, n_axes: int) -> Iterator[tuple[int, ...]]:
    """List the ways to arrange the cells along this many axes, with each side at least 2."""
    if n_axes == 1:
        yield from [(n_cells,)] * (n_cells > 1)
        return
    for side in divisors(n_cells)[1:]:
        yield from ((side, *rest) for rest in _shapes(n_cells // side, n_axes - 1))


@per_graph
def find_tiling(graph: Graph) -> Tiling | None:
    """Find a lattice that holds all the graph's edges, or give None if there is none.

    It may be a chain, or square, honeycomb, triangular or cubic, with any boundaries. Its spins
    must be numbered as `jl.graphs` numbers them.
    """
    if degrees(graph).max() > _LARGEST_DEGREE:
        return None
    some = graph.edges[:: max(1, math.ceil(graph.n_edges / _EDGES_TRIED_FIRST))]
    spans = np.abs(np.diff(graph.edges, axis=1))
    if len(np.unique(spans)) > 8:  # each bond has one span for each way in which it can wrap
        return None
    for cell in _CELLS:
        n_cells, remainder = divmod(graph.n_spins, len(cell.sites))
        for shape in () if remainder else _shapes(n_cells, len(cell.sites[0])):
            if _place_edges(cell, shape, some) and (
                found := _place_edges(cell, shape, graph.edges)
            ):
                return found
    return None


def wrapping_edges(graph: Graph | GraphStack, axis: int) -> Bool[np.ndarray, "*S E"]:
    """Mark the edges that wrap around an axis of a lattice, or raise an InputError if none do."""
    union = union_of(graph)
    tiling = find_tiling(union)
    if tiling is None:
        raise InputError(
            f"twist needs a lattice that is numbered as in jl.graphs, and {graph} is none. Change "
            "the signs of J on your own boundary instead."
        )
    n_axes = len(tiling.shape)
    wraps = tiling.wraps[:, check_integer("axis", axis, -n_axes, n_axes - 1)]
    if not wraps.any():
        raise InputError(
            f"No edge wraps around axis {axis} of this lattice of shape {tiling.shape}, so there "
            "is nothing to twist. Build it with periodic=True, and a side of at least 3."
        )
    # A stack's padding is no edge of the union.
    return np.append(wraps, False)[find_edges(union, graph.edges[..., 0], graph.edges[..., 1])]
