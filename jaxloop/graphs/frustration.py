"""Whether one state can satisfy all couplings."""

import numpy as np
import scipy.sparse
from jaxtyping import Int


def satisfying_state(couplings: scipy.sparse.csr_array) -> Int[np.ndarray, " N"] | None:
    """Find spins of +1 and -1 that satisfy every coupling, or None if the model is frustrated.

    `couplings` is the symmetric matrix of J.
    """
    # In a graph on the 2N values of the spins, frustration joins a spin's +1 to its -1.
    same, opposite = couplings > 0, couplings < 0
    states = scipy.sparse.block_array([[same, opposite], [opposite, same]])
    up, down = np.split(scipy.sparse.csgraph.connected_components(states, directed=False)[1], 2)
    # Each component has a copy with all spins flipped. The one with the lower number is taken.
    return np.where(up < down, 1, -1) if (up != down).all() else None
