"""Layouts whose shapes depend only on a size class, so that many graphs share one program."""

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.colouring import breadth_first_colours, step_tables
from jaxloop.graphs.graph import Graph, GraphStack, degrees
from jaxloop.graphs.wiring import round_up
from jaxloop.numerics.batching import ceil_div
from jaxloop.sampling.layout import (
    FIRST_NEIGHBOURS,
    NARROW_STEP,
    NEIGHBOUR_GROUP,
    WIDE_STEP,
    Layout,
    StepList,
    assemble_layout,
    is_dense,
    lay_out,
)

_FEWEST_SPARSE_SPINS, _FEWEST_DENSE_SPINS = 256, 64
_FEWEST_DENSE_EDGES, _FEWEST_GROUPS = 2048, 8
_SIDE_MULTIPLE = 16


def _padded_sides(graph: Graph) -> list[int] | None:
    """Give the padded sizes of both sides of a dense bipartite graph, or None for other graphs."""
    across = lay_out(graph).across if is_dense(graph) else None
    if across is None:
        return None
    return [_SIDE_MULTIPLE * round_up(ceil_div(n, _SIDE_MULTIPLE), steps=2) for n in across.shape]


def padded_sizes(graph: Graph) -> tuple[int, int]:
    """Give the numbers of spins and edges to which the sampler pads a graph."""
    if sides := _padded_sides(graph):
        return sum(sides), sides[0] * sides[1]
    if is_dense(graph):
        n_spins = round_up(max(graph.n_spins, _FEWEST_DENSE_SPINS), steps=2)
        return n_spins, round_up(max(graph.n_edges, _FEWEST_DENSE_EDGES), steps=1)
    n_spins = round_up(max(graph.n_spins, _FEWEST_SPARSE_SPINS), steps=2)
    return n_spins, 3 * n_spins * round_up(ceil_div(graph.n_edges, 3 * n_spins), steps=1)


def lay_out_padded(frame: GraphStack) -> Layout:
    """Build the layout of a stack's only member, which has the `padded_sizes`."""
    (graph,), (edges,), spins = frame.members, frame.edges, np.arange(frame.n_spins)
    if sides := _padded_sides(graph):
        own = lay_out(graph)
        assert own.across is not None
        n_first, n_second = own.across.shape
        first, second, spare = np.split(spins, [n_first, n_first + n_second])
        n_spare = sides[0] - n_first
        order = [own.spin[first], spare[:n_spare], own.spin[second], spare[n_spare:]]
        across = np.full(sides, frame.n_edges, np.int32)
        across[:n_first, :n_second] = np.where(
            own.across < graph.n_edges, own.across, frame.n_edges
        )
        layout = assemble_layout(graph, edges, frame.n_spins, np.concatenate(order))
        return layout._replace(across=across)
    if is_dense(graph):
        return assemble_layout(graph, edges, frame.n_spins, spins)
    return _with_step_list(graph, frame)


def _with_step_list(graph: Graph, frame: GraphStack) -> Layout:
    """Lay out a sparse graph with tables that go by row, and with its steps as a list."""
    degree, colour = degrees(graph), breadth_first_colours(graph)
    is_wide = degree > FIRST_NEIGHBOURS
    order = np.lexsort((-degree, colour, is_wide))
    # The last step may reach past the last spin.
    spare = np.arange(graph.n_spins, frame.n_spins + NARROW_STEP).clip(max=frame.n_spins)
    spin = np.concatenate([order, spare])
    n_groups = -((FIRST_NEIGHBOURS - degree[order]) // NEIGHBOUR_GROUP)
    most_groups = round_up(max(n_groups.max(), _FEWEST_GROUPS), steps=1)
    tables = step_tables(graph, frame, spin[None], FIRST_NEIGHBOURS + most_groups * NEIGHBOUR_GROUP)
    layout = assemble_layout(graph, frame.edges[0], frame.n_spins, spin, (tables,))
    (tables,) = layout.steps

    def steps_of(is_chosen: np.ndarray, size: int) -> Int[np.ndarray, "steps 3"]:
        """List (first row, number of rows, groups of neighbours) for each step of these rows."""
        by_colour = (np.flatnonzero(is_chosen & (colour[order] == k)) for k in np.unique(colour))
        steps = [(k, min(size, x[-1] + 1 - k), n_groups[k]) for x in by_colour for k in x[::size]]
        return np.array(steps, np.int32).reshape(-1, 3)

    lists = steps_of(~is_wide[order], NARROW_STEP), steps_of(is_wide[order], WIDE_STEP)
    narrow, wide = (np.pad(x, ((0, frame.n_spins - len(x)), (0, 0))) for x in lists)
    neighbour, edge = (
        x[0, FIRST_NEIGHBOURS:].reshape(most_groups, NEIGHBOUR_GROUP, -1) for x in tables[1:]
    )
    first = tables._replace(
        neighbour=tables.neighbour[:, :FIRST_NEIGHBOURS], edge=tables.edge[:, :FIRST_NEIGHBOURS]
    )
    counts = np.array([len(x) for x in lists], np.int32)
    return layout._replace(steps=(first,), listed=StepList(narrow, wide, counts, neighbour, edge))
