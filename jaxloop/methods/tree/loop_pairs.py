"""The pairs of loops within a distance d* on the tree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, adjacency, count_loops, per_graph
from jaxloop.numerics.arrays import Table, take
from jaxloop.trees.rooted import Rooted, common_ancestor

MAX_CANDIDATES = 2**25


class Candidates(NamedTuple):
    """The pairs of edges that may be loops within the distance d* on some spanning tree.

    Spins are no closer on a tree than on the graph, so these cover every tree's pairs.
    """

    edges: Int[Table, "2 C"]  # pairs of edges without a common spin, within d* on the graph
    slots: Int[Table, " P"]  # only its length matters: the most pairs that any tree can have


@per_graph
def find_candidates(graph: Graph, distance: int) -> Candidates:
    """List the pairs of edges that share no spin and lie within `distance` on the graph.

    It also bounds how many of them can be pairs of loops, and raises if there are too many.
    """
    numbers = np.repeat(np.arange(graph.n_edges), 2)
    touches = scipy.sparse.csr_array(
        (np.ones(len(numbers), bool), (numbers, graph.edges.ravel())),
        (graph.n_edges, graph.n_spins),
    )
    step, reach = adjacency(graph).astype(bool), touches
    for _ in range(min(distance, graph.n_spins)):
        reach = reach + reach @ step
        bound = (reach @ np.diff(step.indptr).astype(np.int64)).sum()
        if bound > 8 * MAX_CANDIDATES:
            raise InputError(
                f"distance={distance} gives too many pairs of loops on this graph. "
                "Lower it, or use distance=0."
            )
    near = (reach @ touches.T) > (touches @ touches.T)
    pairs = scipy.sparse.triu(near).tocoo()
    n_loops = count_loops(graph)
    partners = np.sort(np.minimum(np.diff(near.indptr), n_loops - 1))[::-1]
    capacity = int(partners[:n_loops].sum()) // 2
    return Candidates(np.stack(pairs.coords).astype(np.int32), np.arange(capacity, dtype=np.int32))


def near_pairs(
    rooted: Rooted, candidates: Candidates, loop_of_edge: Array, distance: int
) -> Int[Array, "2 P"]:
    """Find the pairs of loops that share no spin and lie within `distance` on the tree.

    Returns the numbers of the two loops of each pair. Unused slots hold the spare loop, L.
    """
    spare = len(rooted.loops)
    loops = take(loop_of_edge, candidates.edges)
    both = jnp.flatnonzero(
        (loops < spare).all(axis=0), size=len(candidates.slots), fill_value=loops.shape[1]
    )
    loops = jnp.pad(loops, ((0, 0), (0, 1)), constant_values=spare)[:, both]
    ends = jnp.pad(rooted.loop_ends, ((0, 0), (0, 1)))
    first, second = jnp.broadcast_arrays(ends[:, None, loops[0]], ends[None, :, loops[1]])
    top = common_ancestor(rooted.parent, first, second)
    apart = take(rooted.depth, first) + take(rooted.depth, second) - 2 * take(rooted.depth, top)
    return jnp.where(apart.min(axis=(0, 1)) <= distance, loops, spare)
