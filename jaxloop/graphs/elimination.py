"""Orders in which to sum out the spins, found by heuristics on the host."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, breadth_first_order, degrees, neighbour_lists, per_graph

# Searches give up here, so that a hopeless graph is recognised quickly.
WIDTH_SEARCHED = 30
MOST_TRIES = 12  # greedy searches, each with its own random tie-breaking
_NARROW_ENOUGH = 4  # if a quick order has at most this width, no search follows
_MAX_SPINS_FOR_MIN_FILL = 2000
_MAX_SPINS_FOR_GREEDY = 50_000
# Compiling one bucket takes about as long as summing this many table entries.
_ENTRIES_PER_COMPILED_STEP = 2**21


class Order(NamedTuple):
    """An order in which to sum out the spins, with the size of the tables that it needs."""

    spins: Int[np.ndarray, " N"]
    width: int  # the most spins that one table depends on
    entries: float  # the number of entries in all tables together
    # True: one table over the whole frontier, in a loop. False: one table for each bucket.
    sweep: bool

    @property
    def cost(self) -> float:
        """The estimated time of elimination in this order, in table entries, with compilation."""
        return self.entries + (not self.sweep) * len(self.spins) * _ENTRIES_PER_COMPILED_STEP


def quick_orders(graph: Graph) -> list[Order]:
    """List three elimination orders that need no search, each as a sweep with one table.

    They go by spin number, by reverse Cuthill-McKee, and by Cuthill-McKee (breadth first).
    """
    order = breadth_first_order(graph)
    sweeps: list[np.ndarray] = [np.arange(graph.n_spins), order[::-1], order]
    return [as_sweep(graph, spins) for spins in sweeps]


@per_graph
def candidate_orders(graph: Graph, most_tries: int) -> list[Order]:
    """List elimination orders: the quick ones, and those of up to `most_tries` greedy searches.

    There is no search if a quick order is narrow already, or if the graph is too dense or large.
    """
    orders = quick_orders(graph)
    narrowest = min(order.width for order in orders)
    hopeless = graph.n_edges > WIDTH_SEARCHED * graph.n_spins
    if narrowest <= _NARROW_ENOUGH or hopeless or graph.n_spins > _MAX_SPINS_FOR_GREEDY:
        return orders
    neighbours, rng = neighbour_lists(graph), np.random.default_rng(0)
    tries = min(1 if narrowest <= 10 else max(1, 4000 // graph.n_spins), most_tries)
    for _ in range(tries):
        orders += _greedy_orders(graph, neighbours, rng.random(graph.n_spins).tolist())
    return orders


def best_order(graph: Graph, max_width: int) -> Order:
    """Give the cheapest elimination order found within `max_width`, or else the narrowest."""
    orders = candidate_orders(graph, MOST_TRIES)
    allowed = [order for order in orders if order.width <= max_width]
    return min(allowed, key=lambda o: o.cost) if allowed else min(orders, key=lambda o: o.width)


@per_graph
def has_width(graph: Graph, width: int) -> bool:
    """Tell whether an elimination order of at most this width can be found.

    Unlike `best_order`, it also searches when a quick order is narrow, but not narrow enough.
    """
    narrowest = best_order(graph, width).width
    if narrowest <= width or narrowest > _NARROW_ENOUGH or graph.n_spins > _MAX_SPINS_FOR_GREEDY:
        return narrowest <= width
    orders = _greedy_orders(graph, neighbour_lists(graph), [0.0] * graph.n_spins)
    return any(order.width <= width for order in orders)


def _greedy_orders(graph: Graph, neighbours: list[list[int]], ties: list[float]) -> Iterator[Order]:
    """Yield up to three greedy elimination orders, leaving out searches that grow too wide.

    They are the smallest-frontier sweep, the min-fill (on large graphs, min-degree) order with
    buckets, and that order rearranged as a sweep. `ties` holds a number per spin that breaks ties.
    """
    frontier = _smallest_frontier_order(neighbours, ties, degrees(graph))
    if frontier is not None:
        yield as_sweep(graph, np.array(frontier))
    buckets = _min_fill_buckets(neighbours, ties, by_fill=graph.n_spins <= _MAX_SPINS_FOR_MIN_FILL)
    if buckets is not None:
        sizes = np.array([len(scope) for scope in buckets.values()])
        yield Order(np.array(list(buckets)), int(sizes.max()), float((2.0**sizes).sum()), False)
        yield as_sweep(graph, np.array(_postorder(buckets)))


def as_sweep(graph: Graph, spins: np.ndarray) -> Order:
    """Give the `Order` that sums out `spins` in turn with one table over the whole frontier.

    A spin is on the frontier from its first neighbour's elimination until its own. The width is the
    largest size of the frontier.
    """
    time = np.argsort(spins)
    entered = time.copy()
    np.minimum.at(entered, graph.edges.ravel(), time[graph.edges[:, ::-1].ravel()])
    width = int(np.cumsum(np.bincount(entered, minlength=graph.n_spins) - 1).max())
    return Order(spins, width, graph.n_spins * 2.0 ** min(width, 200), True)


def _smallest_frontier_order(
    neighbours: list[list[int]], ties: list[float], degree: np.ndarray
) -> list[int] | None:
    """Order the spins for elimination, always taking the one that enlarges the frontier least.

    The frontier is the remaining spins with an eliminated neighbour. Among equals, the oldest on it
    goes first. The result is None if the frontier outgrows `WIDTH_SEARCHED`.
    """
    n_unseen = degree.tolist()
    order: list[int] = []
    seen: set[int] = set()
    frontier: dict[int, None] = {}
    starts = iter(np.lexsort((np.array(ties), degree)).tolist())

    def mark_seen(spin: int) -> None:
        seen.add(spin)
        for other in neighbours[spin]:
            n_unseen[other] -= 1

    while len(order) < len(neighbours):
        closed = (s for f in frontier for s in neighbours[f] if s not in seen and not n_unseen[s])
        spin = next(closed, None)
        if spin is None:
            spin = min(frontier, key=n_unseen.__getitem__, default=None)
        if spin is None:
            spin = next(s for s in starts if s not in seen)
        order.append(spin)
        frontier.pop(spin, None)
        for other in [spin, *neighbours[spin]]:
            if other not in seen:
                mark_seen(other)
                if other != spin:
                    frontier[other] = None
        if len(frontier) > WIDTH_SEARCHED:
            return None
    return order


def _min_fill_buckets(
    neighbours: list[list[int]], ties: list[float], by_fill: bool
) -> dict[int, set[int]] | None:
    """Eliminate the spins greedily, and map each, in that order, to its neighbours at that time.

    The heuristic is min-fill if `by_fill`, and else min-degree. The result is None if the width
    would exceed `WIDTH_SEARCHED`.
    """
    linked = [set(row) for row in neighbours]

    def score(spin: int) -> tuple[float, int, float, int]:
        """Give the spin's key in the heap. The lowest key is eliminated first."""
        around = linked[spin]
        fill: float = len(around)
        if len(around) > WIDTH_SEARCHED:
            fill = np.inf
        elif by_fill:
            fill = sum(len(around - linked[other]) - 1 for other in around)
        return fill, len(around), ties[spin], spin

    current = [score(spin) for spin in range(len(linked))]
    heap = sorted(current)
    buckets: dict[int, set[int]] = {}
    while heap:
        entry = heapq.heappop(heap)
        spin = entry[3]
        if spin in buckets or entry != current[spin]:
            continue
        if entry[0] == np.inf:
            return None
        buckets[spin] = around = linked[spin]
        for other in around:
            linked[other] |= around
            linked[other] -= {other, spin}
        changed = (
            around.union(*(linked[other] for other in around)) if by_fill and entry[0] else around
        )
        for other in changed:
            current[other] = score(other)
            heapq.heappush(heap, current[other])
    return buckets


def _postorder(buckets: dict[int, set[int]]) -> list[int]:
    """List the spins in a postorder of their elimination tree, large subtrees first.

    `buckets` maps each spin to its neighbours at its elimination. The new order has the same
    buckets, but few of their tables wait at a time.
    """
    time = {spin: step for step, spin in enumerate(buckets)}
    children: dict[int, list[int]] = {spin: [] for spin in [-1, *buckets]}
    size = dict.fromkeys(children, 1)
    for spin, scope in buckets.items():
        parent = min(scope, key=time.__getitem__, default=-1)
        children[parent].append(spin)
        size[parent] += size[spin]
    visited, pending = [], [-1]
    while pending:
        visited.append(pending.pop())
        pending += sorted(children[visited[-1]], key=size.__getitem__, reverse=True)
    return visited[:0:-1]
