"""Where the spins lie in the state, and in which order a sweep visits them. Built on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.colouring import (
    Colouring,
    colour_by_colour,
    colour_by_degree,
    colour_stack,
    plain_colours,
    two_colours,
)
from jaxloop.graphs.graph import Graph, GraphStack, find_edges, per_graph_and_device
from jaxloop.graphs.wiring import stack_plans
from jaxloop.numerics.arrays import Table
from jaxloop.numerics.devices import tuning

_CPU_DENSE_BLOCK, _ACCELERATOR_DENSE_BLOCK = 8, 32
_DENSE_DEGREE, _DENSE_SHARE = 8, 1 / 8
_BIPARTITE_DEGREE = 12  # up to this mean degree, +-J couplings are better packed
# A listed step is wide if its spins have more than the first neighbours. Those come in groups.
FIRST_NEIGHBOURS, NEIGHBOUR_GROUP = 6, 8
NARROW_STEP, WIDE_STEP = 16, 4  # the most rows of a listed step


class StepList(NamedTuple):
    """The steps of a sweep as data, with room for any colouring of any graph of a size class.

    A step is (its first row, its number of rows, its groups of further neighbours).
    """

    narrow: Int[Table, "N 3"]
    wide: Int[Table, "N 3"]
    counts: Int[Table, " 2"]  # of the narrow and the wide steps in use
    neighbour: Int[Table, "groups D P"]  # the rows of each row's further neighbours
    edge: Int[Table, "groups D P"]


class Layout(NamedTuple):
    """The tables that assign a graph's spins to the rows of a state, in the order of a sweep.

    Each step of a sweep updates consecutive rows. Rows of padding are lone spins that nothing
    reads.
    """

    spin: Int[Table, " P"]  # the spin at each row; N for padding
    row: Int[Table, " N"]  # the row of each spin
    ends: Int[Table, "2 E"]  # the rows of each edge
    steps: Colouring  # with rows as neighbours. Empty for a dense graph
    sizes: Int[Table, " 2"]  # the numbers of spins and edges, without a stack's padding
    # For a dense bipartite graph: the edge from each spin of one side to each of the other, or E.
    across: Int[Table, "n m"] | None = None
    # For a sparse graph in a size class. `steps` then holds all rows as one step, for its tables.
    listed: StepList | None = None


def dense_block() -> int:
    """Count the spins of a dense graph whose fields come from one matrix product."""
    return _ACCELERATOR_DENSE_BLOCK if tuning().is_accelerator else _CPU_DENSE_BLOCK


def _dense_sides(graph: Graph | GraphStack) -> list[np.ndarray] | None:
    """Give the spins on each side of a dense bipartite graph, or None for any other graph."""
    if not isinstance(graph, Graph) or 2 * graph.n_edges <= _BIPARTITE_DEGREE * graph.n_spins:
        return None
    if (colours := two_colours(graph)) is None:
        return None
    sides = [np.flatnonzero(colours == k) for k in (0, 1)]
    return sides if graph.n_edges > _DENSE_SHARE * len(sides[0]) * len(sides[1]) else None


def is_dense(graph: Graph | GraphStack) -> bool:
    """Tell whether this graph has so many edges that it is swept by matrix products."""
    mean_degree = 2 * graph.n_edges / graph.n_spins
    is_full = mean_degree > max(_DENSE_DEGREE, _DENSE_SHARE * graph.n_spins)
    return is_full or _dense_sides(graph) is not None


@per_graph_and_device
def lay_out(graph: Graph | GraphStack, in_plain_order: bool = False) -> Layout:
    """Build the `Layout` of a graph or a stack, which orders its spins for the sweeps.

    With `in_plain_order`, a sweep follows `plain_colours`, the order that the manual states.
    Otherwise it takes the fastest order.
    """
    if (sides := _dense_sides(graph)) is not None:
        assert isinstance(graph, Graph)
        across = find_edges(graph, *np.meshgrid(*sides, indexing="ij"))
        layout = assemble_layout(graph, graph.edges, graph.n_spins, np.concatenate(sides))
        return layout._replace(across=np.where(across < 0, graph.n_edges, across).astype(np.int32))

    def of_member(member: Graph, edges: np.ndarray, colouring: Colouring) -> Layout:
        if colouring:
            spin = np.concatenate([steps.spin.ravel() for steps in colouring])
        else:
            spin = np.arange(graph.n_spins + -graph.n_spins % dense_block()).clip(max=graph.n_spins)
            if in_plain_order:
                spin[: member.n_spins] = np.argsort(plain_colours(member), kind="stable")
        return assemble_layout(member, edges, graph.n_spins, spin, colouring)

    if isinstance(graph, Graph):
        colouring = (
            ()
            if is_dense(graph)
            else (colour_by_colour if in_plain_order else colour_by_degree)(graph)
        )
        return of_member(graph, graph.edges, colouring)
    colourings = (
        [()] * len(graph.members) if is_dense(graph) else colour_stack(graph, in_plain_order)
    )
    return stack_plans(map(of_member, graph.members, graph.edges, colourings))


def assemble_layout(
    graph: Graph, edges: np.ndarray, n_spins: int, spin: np.ndarray, colouring: Colouring = ()
) -> Layout:
    """Build a `Layout` from `spin`, the spin at each row, by translating spins into rows.

    In a stack, `edges` and `n_spins` include the padding, and `graph` is the member without it.
    """
    row = np.zeros(n_spins + 1, np.int32)
    row[spin] = np.arange(len(spin))
    steps = tuple(each._replace(neighbour=row[each.neighbour]) for each in colouring)
    sizes = np.array([graph.n_spins, graph.n_edges], np.int32)
    return Layout(spin.astype(np.int32), row[:-1], row[edges.T], steps, sizes)
