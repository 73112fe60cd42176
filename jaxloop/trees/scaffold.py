"""The host-side tables from which the device builds a spanning tree."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, GraphStack, components, count_loops, per_graph
from jaxloop.graphs.wiring import round_up, stack_plans
from jaxloop.numerics.arrays import Table
from jaxloop.numerics.summation import Hubs


class Scaffold(NamedTuple):
    """The tables of a graph plus a root, node 0, with a bridge of zero coupling to each component.

    Spin i is node i + 1. Every spanning forest is then one tree of N edges, and the number of loops
    is static. Of the F edges, the real ones come first and then the bridges. A stack is padded with
    self-loops on the root.
    """

    ends: Int[Table, "2 F"]
    # For each arc (side * F + edge), the next one that leaves the same node, in a cycle.
    following: Int[Table, "2 F"]
    first_arc: Int[Table, " N+1"]  # the first arc that leaves each node
    hubs: Hubs = Hubs()


@per_graph
def scaffold(graph: Graph | GraphStack) -> Scaffold:
    """Build the host tables from which the device makes spanning trees of a graph or stack.

    They describe the graph with an extra root node that is joined to each component.
    """
    if isinstance(graph, Graph):
        tables = _padded_scaffold(graph, graph.n_spins, graph.n_spins + count_loops(graph))
        return tables._replace(hubs=Hubs.of(graph.edges))
    loops = round_up(max(count_loops(member) for member in graph.members), steps=4)
    size = max(graph.n_edges, graph.n_spins + loops)
    tables = stack_plans(_padded_scaffold(member, graph.n_spins, size) for member in graph.members)
    return tables._replace(hubs=Hubs(any(Hubs.of(x.edges).is_present for x in graph.members)))


def _padded_scaffold(graph: Graph, n_spins: int, size: int) -> Scaffold:
    """Build the tables of one graph plus a root joined to each component, padded to `size` edges.

    Spins that pad the graph to `n_spins` are joined to the root too.
    """
    firsts = np.unique(components(graph), return_index=True)[1]
    bridged = np.concatenate([firsts, np.arange(graph.n_spins, n_spins)])
    ends = np.zeros((2, size), np.int32)
    ends[:, : graph.n_edges] = graph.edges.T + 1
    ends[1, graph.n_edges : graph.n_edges + len(bridged)] = bridged + 1
    ring = np.argsort(ends.ravel(), kind="stable")
    degree = np.bincount(ends.ravel())
    stops = np.cumsum(degree)
    following = np.empty(2 * size, np.int32)
    following[ring] = np.roll(ring, -1)
    following[ring[stops - 1]] = first_arc = ring[stops - degree].astype(np.int32)
    return Scaffold(ends, following.reshape(2, size), first_arc)
