"""Regions for any graph: unions of short loops.

The spins join one by one. What the loops through a new spin add to ln Z is the difference between
a region with that spin and without it, so no loop counts twice.
"""

import bisect
from collections.abc import Iterator

import numpy as np

from jaxloop.graphs.bandwidth import bandwidth, reduce_bandwidth
from jaxloop.graphs.graph import Graph, adjacency, breadth_first_order, neighbour_lists, per_graph
from jaxloop.graphs.wiring import round_up
from jaxloop.methods.clusters.regions import Cells, RegionForm, Regions, Template, pack_templates

_SWEEPS = 40
_SPINS_PER_WIDTH = 8  # the most in a region
_EDGES_SEARCHED = 2000  # around one spin


def _loops_near(spin: int, neighbours: list[list[int]], rank: list[int]) -> Iterator[list[int]]:
    """Yield the loops near `spin` among the spins that joined before it, the nearest first.

    Each is a list of the spins on the loop, and on the way to it, that no earlier list held. `rank`
    is each spin's place in the order of joining.
    """
    parent, queue, searched = {spin: spin}, [spin], 0
    taken, done = {spin}, set()
    for here in queue:
        done.add(here)
        for other in neighbours[here]:
            if rank[other] > rank[spin] or other in done:
                continue
            if other not in parent:
                parent[other] = here
                queue.append(other)
            else:
                new = []
                for end in (here, other):
                    while end not in taken:
                        taken.add(end)
                        new.append(end)
                        end = parent[end]
                yield new
        searched += len(neighbours[here])
        if searched > _EDGES_SEARCHED:
            return


def _in_narrow_order(spins: list[int], neighbours: list[list[int]], width: int) -> Template | None:
    """Build the template of the subgraph on these spins, in an order of bandwidth at most `width`.

    Returns None if no such order is found.
    """
    index = {spin: k for k, spin in enumerate(spins)}
    rows = [[(index[x], k) for k, x in enumerate(neighbours[spin]) if x in index] for spin in spins]
    queue = [0]
    for _ in range(2):  # breadth first, from the far end of a first search
        queue, seen = queue[-1:], set(queue[-1:])
        for here in queue:
            queue += [x for x, _ in rows[here] if x not in seen]
            seen.update(x for x, _ in rows[here])
    links = np.array([(here, *link) for here, row in enumerate(rows) for link in row])
    position = reduce_bandwidth(links[:, :2], np.argsort(queue), width)
    if bandwidth(links[:, :2], position) > width:
        return None
    links[:, :2] = position[links[:, :2]]
    return Template(np.array(spins)[np.argsort(position)], links[links[:, 0] < links[:, 1]])


def _largest_union(
    spin: int, neighbours: list[list[int]], rank: list[int], width: int
) -> Template | None:
    """Find the largest union of the loops nearest to `spin` that fits the width, or None.

    It uses only spins of no higher `rank`, and is returned as a template.
    """
    spins, sizes = [spin], []
    for new in filter(None, _loops_near(spin, neighbours, rank)):
        spins += new
        if len(spins) > _SPINS_PER_WIDTH * width:
            break
        sizes.append(len(spins))
    fitting: list[Template | None] = [None]

    def is_too_wide(size: int) -> bool:
        template = _in_narrow_order(spins[:size], neighbours, width)
        fitting.append(template or fitting[-1])
        return template is None

    bisect.bisect(sizes, False, key=is_too_wide)
    return fitting[-1]


def _without(template: Template, spin: int) -> Template:
    """Give a copy of a region's template with this spin and its links removed."""
    is_gone = template.cells == spin
    links = template.links[~is_gone[template.links[:, :2]].any(axis=1)]
    return Template(np.where(is_gone, -1, template.cells), links)


def _cells(graph: Graph) -> Cells:
    """Build the cell tables of any graph: each spin is a cell, and its edges are its links."""
    matrix = adjacency(graph)
    near = np.repeat(np.arange(graph.n_spins), np.diff(matrix.indptr))
    edge = matrix.data - 1
    arc = np.append(edge + (graph.n_edges + 1) * (graph.edges[edge, 0] != near), graph.n_edges)
    return Cells(*(x.astype(np.int32) for x in (np.arange(graph.n_spins + 1), matrix.indptr, arc)))


@per_graph
def loop_unions(graph: Graph, width: int) -> Regions:
    """Build the regions of any graph: for each spin, a union of short loops with and without it.

    The two count +1 and -1. The shapes of the tables are rounded, so that similar graphs share a
    program.
    """
    neighbours, rank = neighbour_lists(graph), np.argsort(breadth_first_order(graph)).tolist()
    templates = []
    for spin in range(graph.n_spins if width > 1 else 0):
        closes_loops = sum(rank[other] < rank[spin] for other in neighbours[spin]) > 1
        if closes_loops and (union := _largest_union(spin, neighbours, rank, width)):
            templates += [union, _without(union, spin)]
    n_regions = 2 * graph.n_spins if templates else 0
    n_steps = round_up(max((len(x.cells) for x in templates), default=1), steps=2)
    style = RegionForm(tuple(range(1, width + 1)), _SWEEPS)
    kind = np.arange(n_regions, dtype=np.int32)
    count = np.where(kind < len(templates), 1 - 2 * (kind % 2), 0).astype(np.float32)
    tables = pack_templates(templates, style.offsets, n_regions, n_steps)
    return Regions(style, graph.edges.T, _cells(graph), *tables, kind, 0 * kind, count)
