"""Sweeps that update, at each step, spins that share no edge."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.graphs.frustration import satisfying_state
from jaxloop.graphs.graph import (
    Graph,
    GraphStack,
    adjacency,
    components,
    degrees,
    neighbour_lists,
    per_graph,
)
from jaxloop.graphs.wiring import degree_classes, round_up
from jaxloop.numerics.arrays import Table

# One more step costs about as much as this many gathered neighbours.
_STEP_COST = 64
_STEPS_IN_A_STACK = 16  # more would cost steps, and fewer would cost padding


class Steps(NamedTuple):
    """The steps of one degree class. Padding points at the spare spin N and the spare edge E."""

    spin: Int[Table, "S n"]
    neighbour: Int[Table, "S D n"]
    edge: Int[Table, "S D n"]


Colouring = tuple[Steps, ...]


def _greedy_colours(graph: Graph, order: np.ndarray) -> Int[np.ndarray, " N"]:
    """Each spin in turn takes the smallest colour that none of its neighbours has yet."""
    neighbours, colours = neighbour_lists(graph), [-1] * graph.n_spins
    for spin in order.tolist():
        taken = {colours[other] for other in neighbours[spin]}
        colours[spin] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)


def _colours(graph: Graph) -> Int[np.ndarray, " N"]:
    # In breadth-first order, greedy colouring gives a bipartite graph two colours.
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(adjacency(graph), symmetric_mode=True)[::-1]
    return _greedy_colours(graph, order)


@per_graph
def two_colours(graph: Graph) -> Int[np.ndarray, " N"] | None:
    """The sides of a bipartite graph, with 0 for the first spin of each component. Else None."""
    side = None if 4 * graph.n_edges > graph.n_spins**2 else satisfying_state(-adjacency(graph))
    if side is None:
        return None
    firsts = np.unique(components(graph), return_index=True)[1]
    return (side != side[firsts[components(graph)]]).astype(int)


def plain_colours(graph: Graph) -> Int[np.ndarray, " N"]:
    """The colours that the manual states for single-spin dynamics. They must never change."""
    sides = two_colours(graph)
    return _greedy_colours(graph, np.arange(graph.n_spins)) if sides is None else sides


@per_graph
def colour(graph: Graph) -> Colouring:
    """Steps that visit one degree class after another."""
    return _in_groups(graph, _colours(graph), degree_classes(degrees(graph)))


def colour_by_colour(graph: Graph) -> Colouring:
    """Steps that finish each of the `plain_colours` before they begin the next."""
    colours, groups = plain_colours(graph), degree_classes(degrees(graph))
    if len(groups) > 1:
        groups = [spins[colours[spins] == k] for k in range(colours.max() + 1) for spins in groups]
    return _in_groups(graph, colours, [spins for spins in groups if spins.size])


def _in_groups(graph: Graph, colours: np.ndarray, groups: list[np.ndarray]) -> Colouring:
    degree, colouring = degrees(graph), []
    for spins in groups:
        sizes, height = np.unique(colours[spins], return_counts=True)[1], degree[spins].max() or 1
        costs = {n: (-(-sizes // n)).sum() * (n * height + _STEP_COST) for n in sorted(set(sizes))}
        visits = _visits(spins, colours[spins], min(costs, key=costs.__getitem__), graph.n_spins)
        colouring.append(_steps(graph, graph, visits, height))
    return tuple(colouring)


def colour_stack(stack: GraphStack, plain: bool = False) -> list[Colouring]:
    """One shape for all members. The order of a member's updates does not depend on the others."""
    spins, size = np.arange(stack.n_spins), max(4, stack.n_spins // _STEPS_IN_A_STACK)
    colours = map(plain_colours if plain else _colours, stack.members)
    visits = [
        _visits(spins, np.pad(x, (0, len(spins) - len(x))), size, len(spins)) for x in colours
    ]
    # Four colours always fit, so that similar stacks compile once.
    usual, needed = -(-len(spins) // size) + 3, max(map(len, visits))
    count = usual if needed <= usual else round_up(needed, steps=2)
    height = round_up(max(degrees(member).max() for member in stack.members), steps=2)
    padded = (np.pad(x, ((0, count - len(x)), (0, 0)), constant_values=len(spins)) for x in visits)
    pairs = zip(stack.members, padded, strict=True)
    return [(_steps(member, stack, visits, height),) for member, visits in pairs]


def _visits(spins: np.ndarray, colours: np.ndarray, size: int, spare: int) -> np.ndarray:
    """Rows of `size` spins of one colour each."""
    groups = [spins[colours == value] for value in np.unique(colours)]
    padded = [np.pad(group, (0, -len(group) % size), constant_values=spare) for group in groups]
    return np.concatenate(padded).reshape(-1, size)


def _steps(graph: Graph, frame: Graph | GraphStack, visits: np.ndarray, height: int) -> Steps:
    """`frame` has the sizes at which the spare spin and edge lie."""
    matrix, degree = adjacency(graph), np.append(degrees(graph), 0)
    spin, rank = np.minimum(visits, graph.n_spins)[:, None], np.arange(height)[:, None]
    arc = np.where(rank < degree[spin], matrix.indptr[spin] + rank, -1)
    neighbour = np.append(matrix.indices, frame.n_spins)[arc]
    edge = np.append(matrix.data - 1, frame.n_edges)[arc]
    return Steps(*(x.astype(np.int32) for x in (visits, neighbour, edge)))
