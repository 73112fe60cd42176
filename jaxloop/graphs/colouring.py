"""Sweeps that update, at each step, spins that share no edge."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, adjacency, degrees, neighbour_lists, per_graph
from jaxloop.graphs.wiring import degree_classes
from jaxloop.numerics.arrays import Table

# One more step costs about as much as this many gathered neighbours.
_STEP_COST = 64


class Steps(NamedTuple):
    """The steps of one degree class. Padding points at the spare spin N and the spare edge E."""

    spin: Int[Table, "S n"]
    neighbour: Int[Table, "S D n"]
    edge: Int[Table, "S D n"]


Colouring = tuple[Steps, ...]


@per_graph
def colour(graph: Graph) -> Colouring:
    matrix, neighbours = adjacency(graph), neighbour_lists(graph)
    colours = [-1] * graph.n_spins
    # In breadth-first order, greedy colouring gives a bipartite graph two colours.
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1]
    for spin in order.tolist():
        taken = {colours[other] for other in neighbours[spin]}
        colours[spin] = min(set(range(len(taken) + 1)) - taken)
    classes = degree_classes(degrees(graph))
    return tuple(_steps(graph, spins, np.array(colours)[spins]) for spins in classes)


def _steps(graph: Graph, spins: np.ndarray, colours: np.ndarray) -> Steps:
    matrix, degree = adjacency(graph), np.append(degrees(graph), 0)
    groups = [spins[colours == value] for value in np.unique(colours)]
    sizes, height = np.array([len(group) for group in groups]), max(1, degree[spins].max())
    size = min(set(sizes), key=lambda n: ((-(-sizes // n)).sum() * (n * height + _STEP_COST), n))
    padded = [np.pad(g, (0, -len(g) % size), constant_values=graph.n_spins) for g in groups]
    spin = np.concatenate(padded).reshape(-1, 1, size)
    rank = np.arange(height)[:, None]
    arc = np.where(rank < degree[spin], matrix.indptr[spin] + rank, -1)
    neighbour = np.append(matrix.indices, graph.n_spins)[arc]
    edge = np.append(matrix.data - 1, graph.n_edges)[arc]
    return Steps(*(x.astype(np.int32) for x in (spin[:, 0], neighbour, edge)))
