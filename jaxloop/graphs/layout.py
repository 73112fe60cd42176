"""Recognise lattices from their edges, so that a graph read from a file counts as one."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, adjacency, components, degrees, find_edges, per_graph
from jaxloop.graphs.lattices import lattice_edges, unit_steps


@per_graph
def open_grid(graph: Graph) -> Int[np.ndarray, "rows cols"] | None:
    """Give the spin at each (row, col) if the graph is an open square lattice, and else None.

    The spins may be numbered in any order.
    """
    degree = degrees(graph)
    if degree.max() > 4 or components(graph).max() > 0:
        return None
    corners = np.flatnonzero(degree == degree.min())
    if len(corners) > 4:
        return None
    distance = scipy.sparse.csgraph.shortest_path(
        adjacency(graph), method="D", unweighted=True, indices=corners
    ).astype(np.int64)
    for other in range(len(corners))[::-1]:
        # From two corners of the top row, the distances are row + col and row + width - col.
        width = distance[0, corners[other]]
        col = (distance[0] - distance[other] + width) // 2
        row = distance[0] - col
        shape = (int(row.max()) + 1, int(width) + 1)
        if shape[0] * shape[1] != graph.n_spins:
            continue
        places = np.full(shape, -1)
        places[row, col] = np.arange(graph.n_spins)
        full = graph.n_edges == 2 * graph.n_spins - sum(shape)
        if full and places.min() >= 0 and _has_lattice_edges(graph, places):
            return places if places[0, :2].sum() <= places[:2, 0].sum() else places.T
    return None


@per_graph
def lattice_places(graph: Graph) -> np.ndarray | None:
    """Arrange all spins as a 1D, 2D or 3D array in which adjacent entries share an edge.

    The result is None if no such lattice is found. Further edges, such as periodic ones, are
    allowed when spins are numbered row by row.
    """
    n_spins, matrix = graph.n_spins, adjacency(graph)
    strides = [int(s) for s in matrix.indices[: matrix.indptr[1]] if s > 1 and n_spins % s == 0]
    shapes: list[tuple[int, ...]] = [
        (n_spins // plane, plane // row, row)
        for row, plane in itertools.combinations(sorted(strides), 2)
        if plane % row == 0
    ]
    shapes += [(n_spins // row, row) for row in sorted(strides, reverse=True)] + [(n_spins,)]
    for shape in shapes:
        places = np.arange(n_spins).reshape(shape)
        if _has_lattice_edges(graph, places):
            return places
    return open_grid(graph)


def snake(places: np.ndarray) -> Int[np.ndarray, " N"]:
    """List a lattice's spins along the path that turns round at the end of each row."""
    if places.ndim == 1:
        return places
    return np.concatenate([snake(layer)[:: (-1) ** k] for k, layer in enumerate(places)])


def _has_lattice_edges(graph: Graph, places: np.ndarray) -> bool:
    """Tell whether the graph has an edge between all spins that are adjacent in `places`."""
    wanted = places.ravel()[lattice_edges(places.shape, unit_steps(places.ndim), False)]
    return bool((find_edges(graph, wanted[:, 0], wanted[:, 1]) >= 0).all())


class Lattice(NamedTuple):
    """The geometry of a graph that was recognised as a 2D or 3D lattice."""

    places: Int[np.ndarray, "*sides"]  # the spin at each site
    periodic: tuple[bool, ...]  # for each axis
    steps: Int[np.ndarray, "links axes"]  # the offsets of a site's neighbours, in both directions


@per_graph
def find_lattice(graph: Graph) -> Lattice | None:
    """Recognise a graph as a 2D or 3D lattice and give its geometry, or None if it is not one.

    Every edge must go at most one place along each axis, or wrap around. Diagonals are allowed.
    """
    places = lattice_places(graph)
    if places is None or places.ndim == 1:
        return None
    coordinates = np.stack(np.unravel_index(np.argsort(places.ravel()), places.shape), axis=1)
    moves = coordinates[graph.edges[:, 1]] - coordinates[graph.edges[:, 0]]
    wraps = np.abs(moves) > 1
    moves -= wraps * np.sign(moves) * places.shape
    if np.abs(moves).max() > 1:
        return None
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=places.ndim)))
    occurs = np.bincount(np.ravel_multi_index(1 + moves.T, (3,) * places.ndim), None, len(steps))
    return Lattice(places, tuple(wraps.any(axis=0).tolist()), steps[occurs + occurs[::-1] > 0])
