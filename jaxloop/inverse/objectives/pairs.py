"""The coupled pairs of a fit on the device, and the products of their couplings with spins."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.graphs.graph import Graph, per_graph
from jaxloop.graphs.incidence import Incidence, incidence_of, sum_rows
from jaxloop.inverse.datasets.dataset import is_dense
from jaxloop.numerics.arrays import add_rows, materialize, take


class Pairs(NamedTuple):
    """The edges of a graph as a list and, if the graph is dense, as a table too."""

    edges: Int[Array, "E 2"]
    table: Int[Array, "N N"] | None  # the edge between two spins, or E for none
    # Of the ends of a sparse graph's edges. None if they change, since its shapes would change too.
    ends: Incidence | None = None


def list_pairs(edges: Int[np.ndarray, "E 2"], n_spins: int) -> Pairs:
    """Put the `Pairs` of these edges on the device."""
    table = None
    if is_dense(n_spins, len(edges)):
        table = np.full((n_spins, n_spins), len(edges), np.int32)
        table[tuple(edges.T)] = table[tuple(edges.T[::-1])] = np.arange(len(edges))
    return Pairs(*jax.device_put((edges, table)))


@per_graph
def pairs_of(graph: Graph) -> Pairs:
    """Give the `Pairs` of a graph."""
    with jax.ensure_compile_time_eval():
        pairs = list_pairs(graph.edges, graph.n_spins)
        if pairs.table is not None:
            return pairs
        return pairs._replace(ends=jax.device_put(incidence_of(graph.edges.T, graph.n_spins)))


@jax.custom_jvp
def symmetric_matrix(pairs: Pairs, J: Float[Array, " E"]) -> Float[Array, "N N"]:
    """Arrange the couplings of a dense graph in a symmetric matrix.

    Both this and its gradient are gathers, which are several times as fast as scatters.
    """
    assert pairs.table is not None
    return take(materialize(jnp.pad(J, (0, 1))), pairs.table)


@symmetric_matrix.defjvp
def _symmetric_matrix_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the matrix and its tangent, written as a scatter so that its transpose is a gather."""
    matrix, (i, j) = symmetric_matrix(*primals), primals[0].edges.T
    upper = jnp.zeros_like(matrix).at[i, j].add(tangents[1], unique_indices=True)
    return matrix, upper + upper.T


def _sparse_fields(pairs: Pairs, J: Float[Array, " E"], spins: Array) -> Float[Array, "... N"]:
    """Compute sum_j J_ij s_j on a sparse graph, edge by edge."""
    by_spin, ends = materialize(spins.reshape(-1, spins.shape[-1]).T), pairs.edges.T
    terms = J[:, None] * take(by_spin, ends[::-1])
    if pairs.ends is None:
        return add_rows(jnp.zeros_like(by_spin), ends, terms).T.reshape(spins.shape)
    return sum_rows(pairs.ends, terms).T.reshape(spins.shape)


def local_field_function(
    pairs: Pairs, J: Float[Array, " E"]
) -> Callable[[Float[Array, "... N"]], Float[Array, "... N"]]:
    """Build the function from spins to sum_j J_ij s_j, their local fields without h."""
    if pairs.table is None:
        return functools.partial(_sparse_fields, pairs, J)
    matrix = symmetric_matrix(pairs, J)
    return lambda spins: jnp.matmul(spins, matrix, precision="highest")
