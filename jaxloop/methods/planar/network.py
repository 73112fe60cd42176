"""The network of an Ising model at zero field, whose determinant is Z squared.

Each corner of a drawn graph is a link, which runs anticlockwise around its spin from one edge to
the next. Each edge is a node, with two links in and two out. A wave that arrives crosses the edge
with the amplitude 1 / cosh 2K, or turns along it with +-tanh 2K. All amplitudes together form an
orthogonal matrix U, and on a planar graph Z^2 = 2^N prod(cosh 2K) det(1 - U).

See Merz and Chalker, Phys. Rev. B 65, 054425 (2002).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from jaxloop.graphs.embedding import Embedding


class Network(NamedTuple):
    """M nodes and L links. The ports of node e, both in and out, are numbered 2e and 2e + 1."""

    edge: Int[np.ndarray, " M"]  # the graph's edge at each node, or E for a coupling of 0
    signs: Int[np.ndarray, "M 2 2"]  # of each node's amplitudes, by port out and port in
    source: Int[np.ndarray, " L"]  # the port from which each link leaves
    target: Int[np.ndarray, " L"]
    # For each axis of a torus, whether a link crosses the boundary. All False in the plane.
    crosses: Bool[np.ndarray, "L 2"]
    places: Int[np.ndarray, "M 3"] | None  # as in `Embedding`


def _edges_to_reverse(sides: Int[np.ndarray, "M 2"], is_wrong: np.ndarray) -> np.ndarray:
    """Choose edges so that exactly the faces that are wrong touch an odd number of them.

    `sides` holds the two faces of each edge. The edges lie on a spanning forest of the dual graph.
    """
    is_reversed, root = np.zeros(len(sides), bool), len(is_wrong)
    if not is_wrong.any():
        return is_reversed
    pairs, edges = np.unique(np.sort(sides, axis=1), axis=0, return_index=True)
    dual = scipy.sparse.csr_array((edges + 1, pairs.T), (root + 1, root + 1))
    component = scipy.sparse.csgraph.connected_components(dual, directed=False)[1]
    firsts = np.unique(component, return_index=True)[1]
    joins = scipy.sparse.csr_array((np.ones_like(firsts), (0 * firsts + root, firsts)), dual.shape)
    order, parent = scipy.sparse.csgraph.breadth_first_order(dual + joins, root, directed=False)
    is_odd, parents = [*is_wrong.tolist(), False], parent.tolist()
    for face in order[:0:-1].tolist():
        is_odd[parents[face]] ^= is_odd[face]
    faces = np.flatnonzero(is_odd)
    is_reversed[(dual + dual.T)[faces, parent[faces]] - 1] = True
    return is_reversed


def _signs(embedding: Embedding) -> Int[np.ndarray, "M 2 2"]:
    """Choose the amplitudes' signs so that their product is -1 around each spin and each face."""
    link = np.ones(len(embedding.darts), np.int8)
    link[embedding.darts[embedding.is_last()]] = -1
    # A wave that turns along dart d leaves by the link of the opposite dart.
    turn = np.tile(np.array([1, -1], np.int8), len(embedding.edge))
    faces = embedding.faces()
    is_wrong = np.bincount(faces, link * turn < 0) % 2 == 0
    is_reversed = _edges_to_reverse(faces.reshape(-1, 2), is_wrong)
    turn = np.where(is_reversed[:, None], -1, 1) * turn.reshape(-1, 2)
    return link.reshape(-1, 2, 1) * np.where(np.eye(2, dtype=bool), 1, turn[:, :, None])


def network_of(embedding: Embedding) -> Network:
    """Build the network of a drawn graph. Its links are sorted by their spin, and around it."""
    source = embedding.darts
    target = embedding.following()[source]
    wraps = np.zeros((len(source), 2), bool) if embedding.wraps is None else embedding.wraps
    crosses = wraps[source] != wraps[target]
    return Network(embedding.edge, _signs(embedding), source, target, crosses, embedding.places)
