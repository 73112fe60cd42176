"""The ground state of couplings without frustration, in any fields, as a minimum cut."""

import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.ground.landscape import Landscape

_CAPACITY_BITS = 29  # scipy's flows are int32, and an arc can carry its opposite's capacity too
_MOST_PASSES = 40


def _network(landscape: Landscape, gauge: Int[np.ndarray, " N"]) -> scipy.sparse.csr_array:
    """Build the matrix of capacities between the spins, a source (node N) and a sink (node N + 1).

    `gauge` is a state that satisfies all couplings. A cut's capacity is the sum of |J| and |h| over
    the terms that it leaves unsatisfied, which is half their cost in energy.
    """
    n_spins, (i, j) = landscape.graph.n_spins, landscape.graph.edges.T
    spins, is_up = np.arange(n_spins), landscape.h * gauge > 0
    tails = np.concatenate([i, j, np.where(is_up, n_spins, spins)]).astype(np.int32)
    heads = np.concatenate([j, i, np.where(is_up, spins, n_spins + 1)]).astype(np.int32)
    capacities = np.abs(np.concatenate([landscape.J, landscape.J, landscape.h]))
    return scipy.sparse.csr_array((capacities, (tails, heads)), (n_spins + 2,) * 2)


def minimum_cut(
    landscape: Landscape, gauge: Int[np.ndarray, " N"], tolerance: float
) -> tuple[Int[np.ndarray, " N"], float]:
    """Find the ground state of an unfrustrated sample by maximum flow and minimum cut.

    Returns the state, and a bound on how far its energy lies above the lowest. `gauge` is a state
    that satisfies all couplings.

    scipy needs integer capacities. Each pass rounds them down, and the next one routes what is left
    in finer units, until the bound is within `tolerance`. No cut is below a flow, so the difference
    of the two is the bound.
    """
    source = landscape.graph.n_spins
    residual, gap, csgraph = _network(landscape, gauge), np.inf, scipy.sparse.csgraph
    for _ in range(_MOST_PASSES):
        # At most gap / 2 can still flow, so this cap loses nothing, and allows a finer unit.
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
