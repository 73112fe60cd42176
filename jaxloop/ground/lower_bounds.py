"""Rigorous lower bounds on a sample's energy. Poorly chosen parameters only make them looser."""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from jaxloop.graphs.cycles import count_wedges, short_cycles
from jaxloop.graphs.graph import Graph, find_edges, per_graph
from jaxloop.ground.landscape import Landscape

_MOST_WEDGES, _WEDGES_PER_EDGE = 2**20, 12
_PACKING_PASSES = 10
_MOST_SPINS = 3000  # for the eigenvalue bound, which needs a dense matrix
_RANK, _ASCENT_STEPS = 16, 200
_EPS = float(np.finfo(float).eps)
_NEGLIGIBLE = 1e-30


@per_graph
def _cycle_terms(graph: Graph) -> Int[np.ndarray, "4 C"]:
    """Give the indices of the terms around each short cycle, one cycle in each column.

    Terms are numbered with the edges first, then the fields, then one dummy that pads triangles. An
    edge and the fields of its two spins form a cycle too.
    """
    n_edges, dummy = graph.n_edges, graph.n_edges + graph.n_spins
    cycles = [np.vstack([np.arange(n_edges), n_edges + graph.edges.T])]
    if count_wedges(graph) <= max(_MOST_WEDGES, min(_WEDGES_PER_EDGE * n_edges, 16 * _MOST_WEDGES)):
        cycles += [find_edges(graph, x, np.roll(x, 1, axis=0)) for x in short_cycles(graph)]
    return np.hstack([np.pad(x, ((0, 4 - len(x)), (0, 0)), constant_values=dummy) for x in cycles])


def _cycle_bound(landscape: Landscape) -> float:
    """Compute a lower bound on the energy from the sample's short frustrated cycles.

    Every state leaves a term of each such cycle unsatisfied. Each term's size is shared out among
    the cycles through it, so that none is counted twice.
    """
    terms = np.concatenate([landscape.J, landscape.h, [np.inf]])
    cycles, rest = _cycle_terms(landscape.graph), np.abs(terms)
    cycles, broken = cycles[:, np.sign(terms)[cycles].prod(axis=0) < 0], 0.0
    for _ in range(_PACKING_PASSES):
        n_cycles = np.bincount(cycles.ravel(), minlength=len(terms))
        shares = (rest[cycles] / n_cycles[cycles]).min(axis=0)
        rest -= np.bincount(cycles.ravel(), np.tile(shares, 4), len(terms))
        cycles, broken = cycles[:, rest[cycles].min(axis=0) > 0], broken + shares.sum()
    overdrawn = -np.minimum(rest, 0).sum()  # what rounding shared out beyond the terms' sizes
    return 2 * (broken - overdrawn) - np.abs(terms[:-1]).sum()


def _diagonal_shifts(matrix: scipy.sparse.csr_array) -> Float[np.ndarray, " n"]:
    """Choose the diagonal shifts d that make the eigenvalue bound on s'As nearly the tightest.

    Spins are relaxed to unit vectors, which ascend s'As. Each shift is then a vector's local field
    along itself.
    """
    vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], _RANK))
    table = matrix.toarray() if 8 * matrix.nnz > matrix.shape[0] ** 2 else matrix
    # Each vector is also coupled to itself, or it could oscillate.
    inertia, previous = abs(matrix).sum(axis=1)[:, None] + _NEGLIGIBLE, vectors
    for step in range(_ASCENT_STEPS):
        ahead = vectors + step / (step + 3) * (vectors - previous)
        previous, vectors = vectors, table @ ahead + inertia * ahead
        vectors /= np.sqrt(np.einsum("nr,nr->n", vectors, vectors))[:, None]
    return np.einsum("nr,nr->n", vectors, table @ vectors)


def _eigenvalue_bound(landscape: Landscape) -> float:
    """Compute a lower bound on the energy from the largest eigenvalue of the shifted couplings.

    For n spins and any d, s'As is at most sum(d) + n times the largest eigenvalue of A - diag(d).
    """
    fields = scipy.sparse.csr_array(landscape.h[None])  # couplings to one more spin
    matrix = scipy.sparse.block_array([[landscape.matrix(), fields.T], [fields, None]]).tocsr()
    shifts = _diagonal_shifts(matrix)
    shifted = matrix.toarray() - np.diag(shifts)
    error = len(shifts) * _EPS * np.abs(shifted).sum(axis=1).max()
    largest = scipy.linalg.eigvalsh(shifted, overwrite_a=True)[-1] + error
    return -float(shifts.sum() + len(shifts) * largest) / 2


def lower_bound(landscape: Landscape) -> float:
    """Compute an energy below which no state of the sample lies, allowing for rounding.

    It is the bound from frustrated cycles or, for a small enough model, from an eigenvalue if that
    is higher.
    """
    bound = _cycle_bound(landscape)
    if landscape.graph.n_spins <= _MOST_SPINS:
        bound = max(bound, _eigenvalue_bound(landscape))
    return bound - 8 * _EPS * float(np.abs(landscape.J).sum() + np.abs(landscape.h).sum())
