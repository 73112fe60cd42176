"""Where the spins lie in the state, and in which steps a sweep visits them. Built on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.colouring import Colouring, colour, colour_stack
from jaxloop.graphs.graph import Graph, GraphStack, per_graph
from jaxloop.graphs.wiring import stack_plans
from jaxloop.numerics.arrays import Table

DENSE_BLOCK = 8  # the spins whose fields come from one matrix product
_DENSE_DEGREE, _DENSE_SHARE = 8, 1 / 8


class Layout(NamedTuple):
    """Each step updates consecutive rows. Rows of padding are lone spins that nothing reads."""

    spin: Int[Table, " P"]  # at each row; N for padding
    row: Int[Table, " N"]  # of each spin
    ends: Int[Table, "2 E"]  # the rows of each edge
    steps: Colouring  # with rows as neighbours. Empty for a dense graph, which needs no colours
    sizes: Int[Table, " 2"]  # the spins and edges that are not a stack's padding


def is_dense(graph: Graph | GraphStack) -> bool:
    mean_degree = 2 * graph.n_edges / graph.n_spins
    return mean_degree > max(_DENSE_DEGREE, _DENSE_SHARE * graph.n_spins)


@per_graph
def lay_out(graph: Graph | GraphStack) -> Layout:
    if isinstance(graph, Graph):
        return _lay_out(graph, graph.edges, graph.n_spins, () if is_dense(graph) else colour(graph))
    colourings = [()] * len(graph.members) if is_dense(graph) else colour_stack(graph)
    return stack_plans(
        _lay_out(member, edges, graph.n_spins, colouring)
        for member, edges, colouring in zip(graph.members, graph.edges, colourings, strict=True)
    )


def _lay_out(graph: Graph, edges: np.ndarray, n_spins: int, colouring: Colouring) -> Layout:
    if colouring:
        spin = np.concatenate([steps.spin.ravel() for steps in colouring])
    else:
        spin = np.minimum(np.arange(n_spins + -n_spins % DENSE_BLOCK, dtype=np.int32), n_spins)
    row = np.zeros(n_spins + 1, np.int32)
    row[spin] = np.arange(len(spin))
    steps = tuple(each._replace(neighbour=row[each.neighbour]) for each in colouring)
    sizes = np.array([graph.n_spins, graph.n_edges], np.int32)
    return Layout(spin, row[:-1], row[edges.T], steps, sizes)
