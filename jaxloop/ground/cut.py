"""The ground state of couplings without frustration, in any fields, as a minimum cut."""

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.ground.landscape import Landscape

_CAPACITY_BITS = 29  # scipy's flows are int32, and an arc can carry its opposite's capacity too
_MOST_PASSES = 40


def _network(landscape: Landscape, gauge: Int[np.ndarray, " N"]) -> scipy.sparse.csr_array:
    """The spins, a source and a sink. A cut costs half the energy of the terms that it breaks."""
    n_spins, (i, j) = landscape.graph.n_spins, landscape.graph.edges.T
    spins, is_up = np.arange(n_spins), landscape.h * gauge > 0
    tails = np.concatenate([i, j, np.where(is_up, n_spins, spins)]).astype(np.int32)
    heads = np.concatenate([j, i, np.where(is_up, spins, n_spins + 1)]).astype(np.int32)
    capacities = np.abs(np.concatenate([landscape.J, landscape.J, landscape.h]))
    return scipy.sparse.csr_array((capacities, (tails, heads)), (n_spins + 2,) * 2)


def minimum_cut(
    landscape: Landscape, gauge: Int[np.ndarray, " N"], tolerance: float
) -> tuple[Int[np.ndarray, " N"], float]:
    """The state, and how far above the lowest energy it can lie. `gauge` satisfies all couplings.

    scipy needs whole capacities. Each pass rounds them down, and the next one routes what is left,
    in finer units. No cut is below a flow, so the difference of the two is the proof.
    """
    source = landscape.graph.n_spins
    residual, gap, csgraph = _network(landscape, gauge), np.inf, scipy.sparse.csgraph
    for _ in range(_MOST_PASSES):
        # Twice the flow that can still pass is as good as any larger capacity.
        whole = residual.minimum(gap) if gap < np.inf else residual.copy()
        unit = np.ldexp(1.0, np.frexp(whole.data.max(initial=0))[1] - _CAPACITY_BITS)
        whole.data = (whole.data / unit).astype(np.int32)
        whole.eliminate_zeros()
        flow = csgraph.maximum_flow(whole, source, source + 1).flow
        residual = residual - unit * flow.astype(float)
        reached = np.zeros(source + 2, bool)
        reached[csgraph.breadth_first_order(whole - flow > 0, source)[0]] = True
        gap = 2 * float(reached @ (residual @ ~reached))
        if gap <= tolerance:
            break
    return np.where(reached[:source], gauge, -gauge), gap
