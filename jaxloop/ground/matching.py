"""The ground state of a planar model at zero field, as a matching of its frustrated faces.

A state breaks an odd number of couplings around each frustrated face, and an even number around any
other. So its broken couplings form paths between the frustrated faces, and the ground state has the
paths of least total |J|.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxloop.errors import import_extra
from jaxloop.graphs.embedding import Embedding
from jaxloop.graphs.frustration import satisfying_state
from jaxloop.graphs.graph import coupling_matrix
from jaxloop.ground.landscape import Landscape

_LARGEST_WEIGHT = 2**24 - 1  # PyMatching takes whole numbers up to this without rounding them
_MOST_BRANCHINGS = 4

Edges = Bool[np.ndarray, " M"]


@dataclasses.dataclass(frozen=True)
class _Paths:
    """The problem of the lightest paths in the dual graph, with real weights."""

    sides: Int[np.ndarray, "M 2"]  # the two faces of each edge
    weights: Float[np.ndarray, " M"]  # in units in which PyMatching takes their whole parts
    is_small: Callable[[float], bool]  # tells whether a gap, in those units, is as good as 0

    def lightest(self, whole: Float[np.ndarray, " M"], start: Edges, is_free: Edges) -> Edges:
        """Find the lightest broken edges under `whole` weights, by flipping spins from `start`.

        Only the edges that are `is_free` may change.
        """
        free = np.flatnonzero(is_free)
        entries = (np.ones(2 * len(free), np.uint8), (self.sides[free].ravel(), free.repeat(2)))
        borders = scipy.sparse.csc_matrix(entries, (self.sides.max() + 1, len(start)))[:, free]
        # The other faces fix the parity of the largest. As a boundary, it speeds the matching up.
        borders = borders[np.arange(borders.shape[0]) != np.bincount(self.sides.ravel()).argmax()]
        is_odd, broken = borders @ start[free].astype(int) % 2, start & ~is_free
        if is_odd.any():
            matching = import_extra("pymatching", "planar").Matching(borders, weights=whole[free])
            broken[free] = matching.decode(is_odd.astype(np.uint8))
        return broken

    def excess(self, broken: Edges, other: Edges) -> float:
        """Give the real weight of `broken` less that of `other`, without cancellation."""
        differs = broken != other
        return math.fsum(np.where(broken, self.weights, -self.weights)[differs])

    def prove(self, broken: Edges, is_free: Edges, depth: int) -> tuple[Edges, float]:
        """Give broken edges no heavier than these, and how far they can be above the lightest.

        The weights are rounded against the candidate: up on its edges, and down on all others. No
        change can gain more with the real weights than with those. If one seems to gain, both
        values of one of its edges are tried in turn, up to `depth` times.
        """
        against = np.where(broken, np.ceil(self.weights), np.floor(self.weights))
        rival = self.lightest(against, broken, is_free)
        gap = float(against[broken].sum() - against[rival].sum())
        if self.is_small(gap) or depth == 0:
            return broken, gap
        # An edge of a change that gains is one of the candidate's, and not the rival's.
        is_free = is_free.copy()
        is_free[np.argmax(broken & ~rival)] = False
        results = [self.prove(x, is_free, depth - 1) for x in (broken, rival)]
        best = min((x for x, _ in results), key=lambda x: self.excess(x, broken))
        return best, max(own - self.excess(x, best) for x, own in results)


def lightest_matching(
    landscape: Landscape, embedding: Embedding, is_small: Callable[[float], bool]
) -> tuple[Int[np.ndarray, " N"], float]:
    """Find the ground state of a sample whose coupled spins have no field, drawn in the plane.

    Returns the state, and a bound on how far its energy lies above the lowest. `is_small` tells
    whether such a bound is a proof.
    """
    J = np.append(landscape.J, 0)[embedding.edge]
    sides = embedding.faces().reshape(-1, 2)
    unit = np.ldexp(1.0, np.frexp(np.abs(J).max(initial=0) / _LARGEST_WEIGHT)[1])
    paths = _Paths(sides, np.abs(J) / unit, lambda gap: is_small(2 * unit * gap))
    # With all spins up, the negative couplings are broken. No bridge needs to be.
    is_free = sides[:, 0] != sides[:, 1]
    broken, gap = (J < 0) & is_free, 0.0
    if broken.any():
        whole = np.round(paths.weights)
        broken, gap = paths.lightest(whole, broken, is_free), np.abs(paths.weights - whole).sum()
    if not paths.is_small(gap):
        broken, gap = paths.prove(broken, is_free, _MOST_BRANCHINGS)
    signs = np.ones(len(landscape.J) + 1)
    signs[embedding.edge[broken]] = -1
    spins = satisfying_state(coupling_matrix(landscape.graph, landscape.J * signs[:-1]))
    assert spins is not None
    return np.where(landscape.h, np.sign(landscape.h), spins).astype(int), 2 * unit * gap
