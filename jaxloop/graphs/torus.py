"""Find the periodic axes of a lattice whose spins are numbered row by row."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, GraphStack, find_edges, per_graph

_SHORTEST_SIDE = 3
_EDGES_TRIED_FIRST = 64


class Torus(NamedTuple):
    """The longest periodic axes of a lattice: their length, and the stride of each.

    A stride is the step in the spins' numbers from one site to the next along that axis.
    """

    side: int
    strides: tuple[int, ...]

    def planes(self, n_spins: int) -> Int[np.ndarray, "axes N"]:
        """Give the coordinate, from 0 to side - 1, of each spin along each of these axes."""
        return np.arange(n_spins) // np.array(self.strides)[:, None] % self.side


def divisors(number: int) -> list[int]:
    """List the divisors of a number in ascending order, with 1 and the number itself."""
    return (1 + np.flatnonzero(number % np.arange(1, number + 1) == 0)).tolist()


def _survives_shift(graph: Graph, edges: np.ndarray, side: int, stride: int) -> bool:
    """Tell whether all `edges` are still edges of the graph after a cyclic shift by one site.

    The shift is along the axis of length `side` on which spin numbers step by `stride`.
    """
    moved = edges + stride * np.where(edges // stride % side == side - 1, 1 - side, 1)
    return bool((find_edges(graph, *moved.T) >= 0).all())


def _is_symmetry(graph: Graph, side: int, stride: int) -> bool:
    """Tell whether a cyclic shift by one site along an axis maps the graph onto itself.

    The axis has length `side`, and spin numbers step by `stride` along it.
    """
    # A few edges rule out most shifts quickly.
    some = graph.edges[:: max(1, graph.n_edges // _EDGES_TRIED_FIRST)]
    return all(_survives_shift(graph, edges, side, stride) for edges in (some, graph.edges))


def _longest_edge_span(graph: Graph, side: int, stride: int) -> int:
    """Give the longest distance that an edge spans along the axis of this side and stride."""
    steps = np.diff(graph.edges // stride % side, axis=1) % side
    return int(np.minimum(steps, side - steps).max(initial=0))


@per_graph
def find_torus(graph: Graph | GraphStack) -> Torus | None:
    """Find the longest periodic axes of a lattice, or None if it has none or is a stack.

    An axis is periodic if a shift along it keeps the graph, and the edges along it are short.
    """
    if not isinstance(graph, Graph):
        return None
    for side in reversed(divisors(graph.n_spins)):
        if side < _SHORTEST_SIDE:
            break
        shifts = [x for x in divisors(graph.n_spins // side) if _is_symmetry(graph, side, x)]
        reaches = {stride: _longest_edge_span(graph, side, stride) for stride in shifts}
        if any(reaches.values()):
            strides = tuple(x for x, reach in reaches.items() if 0 < reach <= max(1, side // 4))
            return Torus(side, strides) if strides else None
    return None
