"""Draw a graph without crossings: in the plane or, if it is a 2D lattice, on a torus.

Edge e of a drawing has two darts: 2e leaves its first spin, and 2e + 1 its second. The corner d is
the angle between the dart d and the next one anticlockwise around the same spin.
"""

import importlib.util
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from jaxloop.errors import InputError, import_extra
from jaxloop.graphs.graph import Graph, find_edges, per_graph
from jaxloop.graphs.layout import open_grid
from jaxloop.graphs.unit_cells import Tiling, find_tiling, follow_bond

_MOST_EDGES_FOR_A_TRY = 2**16


class Embedding(NamedTuple):
    """A drawing of M edges. A lattice is drawn whole, with the bonds that the graph lacks."""

    edge: Int[np.ndarray, " M"]  # the index of each in the graph, or E if the graph lacks it
    spin: Int[np.ndarray, " 2M"]  # from which each dart leaves
    darts: Int[np.ndarray, " 2M"]  # sorted by their spin, and anticlockwise around it
    places: Int[np.ndarray, "M 3"] | None  # on a lattice: each edge's row, column and bond
    # On a torus: whether a dart's spin lies across the boundary from its edge, for each axis.
    wraps: Bool[np.ndarray, "2M 2"] | None

    def is_last(self) -> Bool[np.ndarray, " 2M"]:
        """Tell for each entry of `darts` whether it is the last one of its spin."""
        return np.diff(self.spin[self.darts], append=-1) != 0

    def following(self) -> Int[np.ndarray, " 2M"]:
        """Give for each dart the next one anticlockwise around its spin."""
        is_last, later = self.is_last(), np.roll(self.darts, -1)
        later[is_last] = self.darts[np.roll(is_last, 1)]
        return later[np.argsort(self.darts)]

    def faces(self) -> Int[np.ndarray, " 2M"]:
        """Number the faces, and give the one that holds each corner. It is left of that dart."""
        size = len(self.darts)
        steps = (np.ones(size), (np.arange(size), self.following() ^ 1))
        return scipy.sparse.csgraph.connected_components(
            scipy.sparse.csr_array(steps, (size, size)), directed=False
        )[1]


def _of_lattice(tiling: Tiling, n_edges: int) -> Embedding:
    """Draw a whole 2D lattice, with the periodic boundaries that the graph's edges use."""
    cell, shape = tiling.cell, tiling.shape
    cells, is_periodic = np.arange(math.prod(shape)), tiling.wraps.any(axis=0)
    index = np.full((len(cell.bonds), len(cells)), n_edges)
    index[tiling.bond, tiling.origin] = np.arange(n_edges)
    columns = []
    for number, bond in enumerate(cell.bonds):
        end, crosses = follow_bond(cell, shape, bond, cells)
        vector = np.add(bond.step, cell.sites[bond.second]) - cell.sites[bond.first]
        angle = math.atan2(*vector) % (2 * math.pi)
        # Dart 2e points into the upper half plane, which makes a torus's signs periodic.
        order = slice(None, None, 1 if angle < math.pi else -1)
        spins = np.stack([len(cell.sites) * cells + bond.first, end][order], axis=1)
        wraps = np.stack([np.zeros_like(crosses), crosses][order], axis=1)
        angles = np.broadcast_to(angle % math.pi + np.array([0, math.pi]), spins.shape)
        places = np.stack([*np.unravel_index(cells, shape), np.full_like(cells, number)], axis=1)
        is_drawn = ~(crosses & ~is_periodic).any(axis=1)
        columns.append([x[is_drawn] for x in (index[number], spins, angles, places, wraps)])
    edge, spins, angles, places, wraps = map(np.concatenate, zip(*columns, strict=True))
    darts = np.lexsort((angles.ravel(), spins.ravel()))
    on_torus = wraps.reshape(-1, 2) if is_periodic.all() else None
    return Embedding(edge, spins.ravel(), darts, places, on_torus)


@per_graph
def lattice_embedding(graph: Graph) -> Embedding | None:
    """Draw a square, triangular or honeycomb lattice, or give None for any other graph."""
    tiling = find_tiling(graph)
    if tiling is not None and len(tiling.shape) == 2:
        return _of_lattice(tiling, graph.n_edges)
    grid = open_grid(graph)  # whose spins may be numbered in any order
    if grid is None or min(grid.shape) < 2:
        return None
    by_rows = lattice_embedding(Graph(graph.n_spins, np.argsort(grid.ravel())[graph.edges]))
    return by_rows and by_rows._replace(spin=grid.ravel()[by_rows.spin])


@per_graph
def plane_embedding(graph: Graph) -> Embedding | None:
    """Draw a graph in the plane, or give None if it is not planar. Only a lattice is quick."""
    lattice = lattice_embedding(graph)
    if lattice is not None and lattice.wraps is None:
        return lattice
    if graph.n_edges > max(3, 3 * graph.n_spins - 6):  # Euler's bound
        return None
    networkx = import_extra("networkx", "planar")
    is_planar, drawing = networkx.check_planarity(networkx.Graph(graph.edges.tolist()))
    if not is_planar:
        return None
    pairs = [(spin, other) for spin in drawing for other in drawing.neighbors_cw_order(spin)]
    first, second = np.array(pairs[::-1], np.int32).reshape(-1, 2).T
    edge = find_edges(graph, first, second)
    darts = 2 * edge + (graph.edges[edge, 0] != first)
    return Embedding(np.arange(graph.n_edges), graph.edges.ravel(), darts, None, None)


def is_quickly_drawn_in_plane(graph: Graph) -> bool:
    """Tell whether the graph is planar, if that is known within seconds and networkx is at hand."""
    lattice = lattice_embedding(graph)
    if lattice is not None:
        return lattice.wraps is None
    may_try = graph.n_edges <= _MOST_EDGES_FOR_A_TRY and importlib.util.find_spec("networkx")
    return bool(may_try and plane_embedding(graph))


def embedding_of(graph: Graph) -> Embedding:
    """Draw a graph in the plane or on a torus, or raise an InputError."""
    embedding = lattice_embedding(graph) or plane_embedding(graph)
    if embedding is None:
        raise InputError(
            f"'planar' needs a planar graph, or a square, triangular or honeycomb torus that is "
            f"numbered row by row, and {graph} is neither. Use method='auto', or 'exact' if the "
            "graph is narrow."
        )
    return embedding
