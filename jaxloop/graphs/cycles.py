"""The short cycles of a graph, which are the regions of generalized belief propagation."""

import numpy as np
from jaxtyping import Int

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, adjacency, degrees, find_edges, per_graph

MAX_WEDGES = 2**24


def count_wedges(graph: Graph) -> int:
    """Count the paths of two edges ("wedges"), which set the cost of the search for cycles."""
    degree = degrees(graph).astype(np.int64)
    return int((degree * (degree - 1) // 2).sum())


@per_graph
def short_cycles(graph: Graph) -> tuple[Int[np.ndarray, "3 T"], Int[np.ndarray, "4 Q"]]:
    """Find the triangles and the plaquettes of a graph, as one column of spins around each.

    A plaquette is a 4-cycle without a chord whose opposite corners have no third common neighbour.
    Two regions then share at most an edge, whatever the numbering of the spins.
    """
    if count_wedges(graph) > MAX_WEDGES:
        raise InputError(
            f"This graph is too dense for 'gbp': it has {count_wedges(graph)} paths of two edges, "
            f"and the limit is {MAX_WEDGES}. Use 'lbp' or 'mc'."
        )
    low, centre, high = _wedges(graph)
    closed = find_edges(graph, low, high) >= 0
    triangles = np.stack([low, centre, high])[:, closed & (centre < low)]

    keys = low.astype(np.int64) * graph.n_spins + high
    order = np.flatnonzero(~closed)
    order = order[np.argsort(keys[order], kind="stable")]
    diagonals, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    diagonals, first = diagonals[count == 2], first[count == 2]
    one, other = order[first], order[first + 1]
    across = centre[one].astype(np.int64) * graph.n_spins + centre[other]
    kept = np.isin(across, diagonals) & (diagonals < across)
    return triangles, np.stack([low[one], centre[one], high[one], centre[other]])[:, kept]


def _wedges(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List all paths of two edges as arrays (lower end, centre, higher end), sorted by centre."""
    matrix = adjacency(graph)
    centre = np.repeat(np.arange(graph.n_spins, dtype=np.int32), degrees(graph))
    arcs = np.arange(len(centre))
    later = matrix.indptr[centre + 1] - arcs - 1
    first = np.repeat(arcs, later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    a, b = matrix.indices[first], matrix.indices[second]
    return np.minimum(a, b), centre[first], np.maximum(a, b)
