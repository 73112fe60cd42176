"""Find the periodic axes of a lattice whose spins are numbered row by row."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, GraphStack, find_edges, per_graph

_SHORTEST_SIDE = 3
_EDGES_TRIED_FIRST = 64


class Torus(NamedTuple):
    """The longest periodic side, and the step in the spins' numbers along each axis that long."""

    side: int
    strides: tuple[int, ...]

    def planes(self, n_spins: int) -> Int[np.ndarray, "axes N"]:
        """The place of each spin along each axis."""
        return np.arange(n_spins) // np.array(self.strides)[:, None] % self.side


def _divisors(number: int) -> list[int]:
    return (1 + np.flatnonzero(number % np.arange(1, number + 1) == 0)).tolist()


def _survives_shift(graph: Graph, edges: np.ndarray, side: int, stride: int) -> bool:
    moved = edges + stride * np.where(edges // stride % side == side - 1, 1 - side, 1)
    return bool((find_edges(graph, *moved.T) >= 0).all())


def _is_symmetry(graph: Graph, side: int, stride: int) -> bool:
    some = graph.edges[:: max(1, graph.n_edges // _EDGES_TRIED_FIRST)]
    return all(_survives_shift(graph, edges, side, stride) for edges in (some, graph.edges))


def _reach(graph: Graph, side: int, stride: int) -> int:
    """The most planes that one edge crosses."""
    steps = np.diff(graph.edges // stride % side, axis=1) % side
    return int(np.minimum(steps, side - steps).max(initial=0))


@per_graph
def find_torus(graph: Graph | GraphStack) -> Torus | None:
    """An axis is periodic if a shift along it keeps the graph, and the edges along it are short."""
    if not isinstance(graph, Graph):
        return None
    for side in reversed(_divisors(graph.n_spins)):
        if side < _SHORTEST_SIDE:
            break
        shifts = [x for x in _divisors(graph.n_spins // side) if _is_symmetry(graph, side, x)]
        reaches = {stride: _reach(graph, side, stride) for stride in shifts}
        if any(reaches.values()):
            strides = tuple(x for x, reach in reaches.items() if 0 < reach <= max(1, side // 4))
            return Torus(side, strides) if strides else None
    return None
