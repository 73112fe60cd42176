"""Orders in which to sum out the spins, found by heuristics on the host."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, adjacency, degrees, neighbour_lists, per_graph

# Searches give up here, so that a hopeless graph is recognised quickly.
WIDTH_SEARCHED = 30
MOST_TRIES = 12  # of the greedy orders
_NARROW_ENOUGH = 4  # for a sweep, so that no search follows
_SIZE_FOR_MIN_FILL = 2000
_SIZE_FOR_GREEDY = 50_000
# Compiling one bucket takes about as long as summing this many table entries.
_ENTRIES_PER_COMPILED_STEP = 2**21


class Order(NamedTuple):
    spins: Int[np.ndarray, " N"]
    width: int  # the most spins that one table depends on
    entries: float  # the sizes of all tables together
    # True: one table over the whole frontier, in a loop. False: one table for each bucket.
    sweep: bool

    @property
    def cost(self) -> float:
        return self.entries + (not self.sweep) * len(self.spins) * _ENTRIES_PER_COMPILED_STEP


def quick_orders(graph: Graph) -> list[Order]:
    """Sweeps that take no search: by number, and breadth first."""
    cuthill = scipy.sparse.csgraph.reverse_cuthill_mckee(adjacency(graph), symmetric_mode=True)
    sweeps: list[np.ndarray] = [np.arange(graph.n_spins), cuthill, cuthill[::-1]]
    return [as_sweep(graph, spins) for spins in sweeps]


@per_graph
def candidate_orders(graph: Graph, most_tries: int) -> list[Order]:
    orders = quick_orders(graph)
    narrowest = min(order.width for order in orders)
    hopeless = graph.n_edges > WIDTH_SEARCHED * graph.n_spins
    if narrowest <= _NARROW_ENOUGH or hopeless or graph.n_spins > _SIZE_FOR_GREEDY:
        return orders
    neighbours, rng = neighbour_lists(graph), np.random.default_rng(0)
    tries = min(1 if narrowest <= 10 else max(1, 4000 // graph.n_spins), most_tries)
    for _ in range(tries):
        orders += _greedy_orders(graph, neighbours, rng.random(graph.n_spins).tolist())
    return orders


def best_order(graph: Graph, max_width: int) -> Order:
    """The cheapest order within `max_width`, or the narrowest one if none is."""
    orders = candidate_orders(graph, MOST_TRIES)
    allowed = [order for order in orders if order.width <= max_width]
    return min(allowed, key=lambda o: o.cost) if allowed else min(orders, key=lambda o: o.width)


@per_graph
def has_width(graph: Graph, width: int) -> bool:
    """Whether an order of this width is found. Unlike `best_order`, it searches narrow graphs."""
    narrowest = best_order(graph, width).width
    if narrowest <= width or narrowest > _NARROW_ENOUGH or graph.n_spins > _SIZE_FOR_GREEDY:
        return narrowest <= width
    orders = _greedy_orders(graph, neighbour_lists(graph), [0.0] * graph.n_spins)
    return any(order.width <= width for order in orders)


def _greedy_orders(graph: Graph, neighbours: list[list[int]], ties: list[float]) -> Iterator[Order]:
    frontier = _smallest_frontier(neighbours, ties, degrees(graph))
    if frontier is not None:
        yield as_sweep(graph, np.array(frontier))
    buckets = _least_fill(neighbours, ties, by_fill=graph.n_spins <= _SIZE_FOR_MIN_FILL)
    if buckets is not None:
        sizes = np.array([len(scope) for scope in buckets.values()])
        yield Order(np.array(list(buckets)), int(sizes.max()), float((2.0**sizes).sum()), False)
        yield as_sweep(graph, np.array(_postorder(buckets)))


def as_sweep(graph: Graph, spins: np.ndarray) -> Order:
    """A spin is on the frontier from its first neighbour's elimination until its own."""
    time = np.argsort(spins)
    entered = time.copy()
    np.minimum.at(entered, graph.edges.ravel(), time[graph.edges[:, ::-1].ravel()])
    width = int(np.cumsum(np.bincount(entered, minlength=graph.n_spins) - 1).max())
    return Order(spins, width, graph.n_spins * 2.0 ** min(width, 200), True)


def _smallest_frontier(
    neighbours: list[list[int]], ties: list[float], degree: np.ndarray
) -> list[int] | None:
    """Always take the spin that enlarges the frontier least, the oldest on it first."""
    unseen = degree.tolist()
    order: list[int] = []
    seen: set[int] = set()
    frontier: dict[int, None] = {}
    starts = iter(np.lexsort((np.array(ties), degree)).tolist())

    def see(spin: int) -> None:
        seen.add(spin)
        for other in neighbours[spin]:
            unseen[other] -= 1

    while len(order) < len(neighbours):
        closed = (s for f in frontier for s in neighbours[f] if s not in seen and not unseen[s])
        spin = next(closed, None)
        if spin is None:
            spin = min(frontier, key=unseen.__getitem__, default=None)
        if spin is None:
            spin = next(s for s in starts if s not in seen)
        order.append(spin)
        frontier.pop(spin, None)
        for other in [spin, *neighbours[spin]]:
            if other not in seen:
                see(other)
                if other != spin:
                    frontier[other] = None
        if len(frontier) > WIDTH_SEARCHED:
            return None
    return order


def _least_fill(
    neighbours: list[list[int]], ties: list[float], by_fill: bool
) -> dict[int, set[int]] | None:
    """Each spin's neighbours at its elimination, in the min-fill or min-degree order."""
    linked = [set(row) for row in neighbours]

    def score(spin: int) -> tuple[float, int, float, int]:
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
    """The same buckets depth first, large subtrees first, so that few tables wait at a time."""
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
