"""What a graph costs the default: whether it is summed quickly or at all, or better in parts."""

import math

import numpy as np

from jaxloop.elimination.states import MOST_SPINS
from jaxloop.graphs.elimination import best_order
from jaxloop.graphs.graph import Graph, GraphStack, count_loops
from jaxloop.graphs.layout import open_grid
from jaxloop.graphs.reduction import reduction_of
from jaxloop.methods.auto.by_graph import exact_is_cheap
from jaxloop.methods.exact.elimination import Exact, count_floats
from jaxloop.request import Request

# Up to this width or this cost, elimination is about as fast as a contraction.
_NARROW, _INSTANT_COST = 14, 2**24
# Elimination steps in for a route that fails, up to this cost and this many floats.
_FALLBACK_COST, _FALLBACK_FLOATS = 2**32, 2**28
_WORTHWHILE_SHARE = 0.75  # of a model's terms, that its largest sampled part may keep


def is_instantly_summed(graph: Graph) -> bool:
    """Tell whether elimination takes almost no time."""
    return exact_is_cheap(graph, _INSTANT_COST)


def is_forest(graph: Graph | GraphStack) -> bool:
    """Tell whether the graph, or each member of a stack, has no cycle."""
    return not any(map(count_loops, graph.members if isinstance(graph, GraphStack) else [graph]))


def needs_sampling(graph: Graph) -> bool:
    """Tell whether the graph is neither a forest, an open lattice, nor cheap to sum exactly."""
    is_small = graph.n_spins <= MOST_SPINS
    return not (
        is_small or is_forest(graph) or open_grid(graph) is not None or exact_is_cheap(graph)
    )


def exact_fits(graph: Graph) -> bool:
    """Tell whether the width is at most 24, and elimination fits the time and the memory."""
    is_narrow = exact_is_cheap(graph, _FALLBACK_COST, Exact.max_width)
    return is_narrow and count_floats(best_order(graph, Exact.max_width)) <= _FALLBACK_FLOATS


def is_quickly_summed(graph: Graph) -> bool:
    """Tell whether no other route would be much faster than elimination."""
    if open_grid(graph) is None:
        return not needs_sampling(graph)
    is_fast = is_instantly_summed(graph) or exact_is_cheap(graph, math.inf, _NARROW)
    return is_fast and exact_fits(graph)


def gains_by_parts(request: Request) -> bool:
    """Tell whether a model that is too wide to sum is better solved part by part.

    A part's terms are not in proportion to beta, so each beta needs a ladder of its own.
    """
    graph = request.graph
    if not isinstance(graph, Graph) or not needs_sampling(graph):
        return False
    if (reduction := reduction_of(graph)) is None:
        return False
    wide = [part for part in reduction.parts if not is_quickly_summed(part.graph)]
    sizes = [x.spins.size + x.edges.size for x in wide if open_grid(x.graph) is None]
    largest = max((x.graph.n_spins + x.graph.n_edges for x in wide), default=0)
    whole = graph.n_spins + graph.n_edges
    is_smaller = not sizes or largest <= _WORTHWHILE_SHARE * whole
    return bool(wide) and is_smaller and sum(sizes) * np.size(request.beta) <= whole
