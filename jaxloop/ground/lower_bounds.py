"""Energies below which no state lies. Each holds however well its parameters were chosen."""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from jaxloop.graphs.cycles import count_wedges, short_cycles
from jaxloop.graphs.graph import Graph, find_edges, per_graph
from jaxloop.ground.landscape import Landscape

_MOST_WEDGES, _WEDGES_PER_EDGE = 2**20, 12
_PACKING_PASSES = 10
_MOST_SPINS = 3000  # for a dense eigenvalue
_RANK, _ASCENT_STEPS = 16, 200
_EPS = float(np.finfo(float).eps)
_NEGLIGIBLE = 1e-30


@per_graph
def _cycles(graph: Graph) -> Int[np.ndarray, "4 C"]:
    """The terms around each short cycle: edges, then fields, then one spare term.

    An edge and the fields of its two spins form a cycle too.
    """
    n_edges, spare = graph.n_edges, graph.n_edges + graph.n_spins
    cycles = [np.vstack([np.arange(n_edges), n_edges + graph.edges.T])]
    if count_wedges(graph) <= max(_MOST_WEDGES, min(_WEDGES_PER_EDGE * n_edges, 16 * _MOST_WEDGES)):
        cycles += [find_edges(graph, x, np.roll(x, 1, axis=0)) for x in short_cycles(graph)]
    return np.hstack([np.pad(x, ((0, 4 - len(x)), (0, 0)), constant_values=spare) for x in cycles])


def _by_cycles(landscape: Landscape) -> float:
    """Every state breaks a term of each frustrated cycle. The cycles share out the terms' sizes."""
    terms = np.concatenate([landscape.J, landscape.h, [np.inf]])
    cycles, rest = _cycles(landscape.graph), np.abs(terms)
    cycles, broken = cycles[:, np.sign(terms)[cycles].prod(axis=0) < 0], 0.0
    for _ in range(_PACKING_PASSES):
        claims = np.bincount(cycles.ravel(), minlength=len(terms))
        shares = (rest[cycles] / claims[cycles]).min(axis=0)
        rest -= np.bincount(cycles.ravel(), np.tile(shares, 4), len(terms))
        cycles, broken = cycles[:, rest[cycles].min(axis=0) > 0], broken + shares.sum()
    overdrawn = -np.minimum(rest, 0).sum()  # by rounding
    return 2 * (broken - overdrawn) - np.abs(terms[:-1]).sum()


def _shifts(matrix: scipy.sparse.csr_array) -> Float[np.ndarray, " n"]:
    """The local fields of unit vectors in place of spins, which make the bound nearly the best."""
    vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], _RANK))
    table = matrix.toarray() if 8 * matrix.nnz > matrix.shape[0] ** 2 else matrix
    # Without this pull towards itself, a vector could oscillate.
    inertia, previous = abs(matrix).sum(axis=1)[:, None] + _NEGLIGIBLE, vectors
    for step in range(_ASCENT_STEPS):
        ahead = vectors + step / (step + 3) * (vectors - previous)
        previous, vectors = vectors, table @ ahead + inertia * ahead
        vectors /= np.sqrt(np.einsum("nr,nr->n", vectors, vectors))[:, None]
    return np.einsum("nr,nr->n", vectors, table @ vectors)


def _by_eigenvalue(landscape: Landscape) -> float:
    """s'As is at most sum(d) + n times the largest eigenvalue of A - diag(d), for any d."""
    fields = scipy.sparse.csr_array(landscape.h[None])  # couplings to one more spin
    matrix = scipy.sparse.block_array([[landscape.matrix(), fields.T], [fields, None]]).tocsr()
    shifts = _shifts(matrix)
    shifted = matrix.toarray() - np.diag(shifts)
    error = len(shifts) * _EPS * np.abs(shifted).sum(axis=1).max()
    largest = scipy.linalg.eigvalsh(shifted, overwrite_a=True)[-1] + error
    return -float(shifts.sum() + len(shifts) * largest) / 2


def lower_bound(landscape: Landscape) -> float:
    bound = _by_cycles(landscape)
    if landscape.graph.n_spins <= _MOST_SPINS:
        bound = max(bound, _by_eigenvalue(landscape))
    return bound - 8 * _EPS * float(np.abs(landscape.J).sum() + np.abs(landscape.h).sum())
