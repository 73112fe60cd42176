"""The maximum-weight spanning tree, by Boruvka's algorithm."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxloop.numerics.arrays import put, take
from jaxloop.numerics.control import burst_while
from jaxloop.trees.scaffold import Scaffold


def max_weight_tree(scaffold: Scaffold, weight: Float[Array, " E"]) -> Bool[Array, " F"]:
    """Find the maximum-weight spanning tree, as a mask over the scaffold's edges.

    Ties go to the lower edge index. In each round of Boruvka's algorithm, every cluster joins its
    neighbour across its heaviest edge, so the number of clusters at least halves.
    """
    n_nodes, n_edges = len(scaffold.first_arc), scaffold.ends.shape[1]
    weight = jnp.pad(jnp.nan_to_num(weight), (0, n_edges - len(weight)))
    nodes, edges = jnp.arange(n_nodes, dtype=jnp.int32), jnp.arange(n_edges, dtype=jnp.int32)

    def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Run one round on (the cluster at both ends of each edge, the edges chosen so far)."""
        clusters, chosen = state
        offered = jnp.where(clusters[0] != clusters[1], weight, -1)
        heaviest = put(jnp.zeros(n_nodes, weight.dtype), clusters, offered[None], "max")
        candidates = jnp.where(offered == take(heaviest, clusters), edges, n_edges)
        best = put(jnp.full(n_nodes, n_edges, jnp.int32), clusters, candidates, "min")
        joined = take(clusters[0] + clusters[1], jnp.minimum(best, n_edges - 1))
        partner = jnp.where(best < n_edges, joined - nodes, nodes)
        # Two clusters that chose each other: the lower one becomes the leader.
        leader = jnp.where(take(partner, partner) == nodes, jnp.minimum(nodes, partner), partner)
        leader = burst_while(lambda x: (take(x, x) != x).any(), lambda x: take(x, x), leader, 4)
        is_best = take(best, clusters) == edges
        return take(leader, clusters), chosen | is_best[0] | is_best[1]

    start = (jnp.asarray(scaffold.ends), jnp.zeros(n_edges, bool))
    return lax.while_loop(lambda state: (state[0][0] != state[0][1]).any(), merge, start)[1]
