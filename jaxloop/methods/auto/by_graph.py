"""Which methods suit a graph, whatever its couplings and temperatures."""

import numpy as np

from jaxloop.graphs.cycles import MAX_WEDGES, count_wedges, short_cycles
from jaxloop.graphs.elimination import best_order
from jaxloop.graphs.graph import Graph, count_loops, find_edges, per_graph
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.belief.generalized_bp import GeneralizedBP
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.route import Route
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.request import Request

EXACT_WIDTH = 20
EXACT_COST = 2**29
_LARGEST_FOR_MPS = 128**2
_DEGREE_FOR_TREE_EP = 6
_LARGEST_FOR_TREE_EP = 2**20


def suits_mps(graph: Graph) -> bool:
    """Tell whether the graph is an open square lattice of at most 128^2 spins, as suits the MPS."""
    return graph.n_spins <= _LARGEST_FOR_MPS and open_grid(graph) is not None


def exact_is_cheap(graph: Graph, cost: float = EXACT_COST, width: int = EXACT_WIDTH) -> bool:
    """Tell whether an elimination order is found whose cost and width are within these limits."""
    grid = open_grid(graph)
    if grid is not None and min(grid.shape) > width:
        return False  # no order is narrower than the lattice, so the search is skipped
    order = best_order(graph, width)
    return order.width <= width and order.cost <= cost


@per_graph
def method_for_graph(graph: Graph) -> BuiltIn:
    """Choose the best method without noise by the graph alone. Nothing checks its accuracy.

    It gives the fixed point for the default's `stability=True`. It was also the default of the
    first releases, whose checkpoints extend by it, so this rule must not change.
    """
    if count_loops(graph) == 0:
        return SpanningTree()
    if exact_is_cheap(graph):
        return Exact()
    if suits_mps(graph):
        return BoundaryMPS()
    if has_short_cycles(graph):
        return GeneralizedBP()
    is_sparse = 2 * graph.n_edges <= _DEGREE_FOR_TREE_EP * graph.n_spins
    if is_sparse and TreeEP().path_capacity(graph) <= _LARGEST_FOR_TREE_EP:
        return TreeEP()
    return LoopyBP()


def route_for_graph(request: Request) -> Route:
    """Give the route of the method without noise that is chosen by the request's graph alone."""
    return method_for_graph(request.single_graph).route(request)


def has_short_cycles(graph: Graph) -> bool:
    """Tell whether triangles and squares cover at least half the edges, with at most 4 on any."""
    if count_wedges(graph) > MAX_WEDGES:
        return False
    edges = [find_edges(graph, x, np.roll(x, 1, axis=0)).ravel() for x in short_cycles(graph)]
    cycles = np.bincount(np.concatenate(edges), minlength=graph.n_edges)
    return bool(cycles.max() <= 4 and (cycles > 0).mean() >= 0.5)
