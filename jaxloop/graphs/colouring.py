"""Graph colourings, and the tables for sweeps that update spins of one colour at each step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.frustration import satisfying_state
from jaxloop.graphs.graph import (
    Graph,
    GraphStack,
    adjacency,
    breadth_first_order,
    components,
    degrees,
    neighbour_lists,
    per_graph,
    per_graph_and_device,
)
from jaxloop.graphs.wiring import degree_classes, round_up
from jaxloop.numerics.arrays import Table
from jaxloop.numerics.devices import tuning

# One more step costs about as much as this many gathered neighbours.
_CPU_STEP_COST, _ACCELERATOR_STEP_COST = 64, 4096
# The steps that would hold all spins of a stack's graph. More cost steps, and fewer cost padding.
_CPU_STEPS_IN_A_STACK, _ACCELERATOR_STEPS_IN_A_STACK = 16, 4
_COLOUR_PADDING = 3.0  # slots for each neighbour, beyond which an accelerator splits a colour
MOST_UNROLLED_STEPS = 24  # an accelerator compiles a kernel for each step of so short a sweep


class Steps(NamedTuple):
    """The tables for updating one group of spins in S steps, each of n spins that share no edge.

    They hold each step's spins, and the D neighbours and edges of each. Padding points at the spare
    spin N and the spare edge E.
    """

    spin: Int[Table, "S n"]
    neighbour: Int[Table, "S D n"]
    edge: Int[Table, "S D n"]


Colouring = tuple[Steps, ...]


def _greedy_colours(graph: Graph, order: np.ndarray) -> Int[np.ndarray, " N"]:
    """Colour the spins in this order, each with the smallest colour that no neighbour has yet."""
    neighbours, colours = neighbour_lists(graph), [-1] * graph.n_spins
    for spin in order.tolist():
        taken = {colours[other] for other in neighbours[spin]}
        colours[spin] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)


def breadth_first_colours(graph: Graph) -> Int[np.ndarray, " N"]:
    """Colour the spins greedily in breadth-first order, so that neighbours differ.

    In this order, a bipartite graph gets two colours.
    """
    return _greedy_colours(graph, breadth_first_order(graph))


@per_graph
def two_colours(graph: Graph) -> Int[np.ndarray, " N"] | None:
    """Give the side, 0 or 1, of each spin of a bipartite graph, or None if it is not bipartite.

    The first spin of each component is on side 0.
    """
    side = None if 4 * graph.n_edges > graph.n_spins**2 else satisfying_state(-adjacency(graph))
    if side is None:
        return None
    firsts = np.unique(components(graph), return_index=True)[1]
    return (side != side[firsts[components(graph)]]).astype(int)


def plain_colours(graph: Graph) -> Int[np.ndarray, " N"]:
    """Colour the spins by side if the graph is bipartite, and else greedily by spin number.

    The manual states these colours for single-spin dynamics, so they must never change.
    """
    sides = two_colours(graph)
    return _greedy_colours(graph, np.arange(graph.n_spins)) if sides is None else sides


@per_graph_and_device
def colour_by_degree(graph: Graph) -> Colouring:
    """Build the steps of the fastest sweep: on a CPU, by degree class and then by colour."""
    return _steps_by_group(graph, breadth_first_colours(graph), degree_classes(degrees(graph)))


def colour_by_colour(graph: Graph) -> Colouring:
    """Build the steps of a sweep that finishes each of the `plain_colours` before the next."""
    colours, groups = plain_colours(graph), degree_classes(degrees(graph))
    if len(groups) > 1:
        groups = [spins[colours[spins] == k] for k in range(colours.max() + 1) for spins in groups]
    return _steps_by_group(graph, colours, [spins for spins in groups if spins.size])


def _steps_by_group(graph: Graph, colours: np.ndarray, groups: list[np.ndarray]) -> Colouring:
    """Build the update steps for each group of spins, given the colour of every spin.

    A step holds spins of one colour, and each group gets the one step size that makes it cheapest.
    An accelerator pays a launch for each step, so it takes whole colours if they are few.
    """
    degree, colouring, step_cost = degrees(graph), [], _CPU_STEP_COST
    if tuning().is_accelerator:
        by_colour = [np.flatnonzero(colours == k) for k in np.unique(colours)]
        split = [x[own] for x in by_colour for own in degree_classes(degree[x], _COLOUR_PADDING)]
        groups = split if len(split) <= MOST_UNROLLED_STEPS else groups
        step_cost = _ACCELERATOR_STEP_COST
    for spins in groups:
        sizes, height = np.unique(colours[spins], return_counts=True)[1], degree[spins].max() or 1
        costs = {n: (-(-sizes // n)).sum() * (n * height + step_cost) for n in sorted(set(sizes))}
        visits = _rows_of_one_colour(
            spins, colours[spins], min(costs, key=costs.__getitem__), graph.n_spins
        )
        colouring.append(step_tables(graph, graph, visits, height))
    return tuple(colouring)


def colour_stack(stack: GraphStack, plain: bool = False) -> list[Colouring]:
    """Build the steps of a sweep for each graph of a stack, all padded to one shape.

    `plain` selects the `plain_colours`. The order of a member's updates does not depend on the
    other members.
    """
    n_full = _ACCELERATOR_STEPS_IN_A_STACK if tuning().is_accelerator else _CPU_STEPS_IN_A_STACK
    spins, size = np.arange(stack.n_spins), max(4, stack.n_spins // n_full)
    colours = map(plain_colours if plain else breadth_first_colours, stack.members)
    visits = [
        _rows_of_one_colour(spins, np.pad(x, (0, len(spins) - len(x))), size, len(spins))
        for x in colours
    ]
    # Four colours always fit, so that similar stacks compile once.
    usual, needed = -(-len(spins) // size) + 3, max(map(len, visits))
    count = usual if needed <= usual else round_up(needed, steps=2)
    height = round_up(max(degrees(member).max() for member in stack.members), steps=2)
    padded = (np.pad(x, ((0, count - len(x)), (0, 0)), constant_values=len(spins)) for x in visits)
    pairs = zip(stack.members, padded, strict=True)
    return [(step_tables(member, stack, visits, height),) for member, visits in pairs]


def _rows_of_one_colour(
    spins: np.ndarray, colours: np.ndarray, size: int, spare: int
) -> np.ndarray:
    """Cut `spins` into rows of `size` spins of one colour each, padded with the index `spare`."""
    groups = [spins[colours == value] for value in np.unique(colours)]
    padded = [np.pad(group, (0, -len(group) % size), constant_values=spare) for group in groups]
    return np.concatenate(padded).reshape(-1, size)


def step_tables(graph: Graph, frame: Graph | GraphStack, visits: np.ndarray, height: int) -> Steps:
    """Build the tables of neighbours and edges for `visits`, which has a row of spins per step.

    Each spin gets `height` slots. Padding points at `frame.n_spins` and `frame.n_edges`, where
    `frame` is the graph itself or its stack.
    """
    matrix, degree = adjacency(graph), np.append(degrees(graph), 0)
    spin, rank = np.minimum(visits, graph.n_spins)[:, None], np.arange(height)[:, None]
    arc = np.where(rank < degree[spin], matrix.indptr[spin] + rank, -1)
    neighbour = np.append(matrix.indices, frame.n_spins)[arc]
    edge = np.append(matrix.data - 1, frame.n_edges)[arc]
    return Steps(*(x.astype(np.int32) for x in (visits, neighbour, edge)))
