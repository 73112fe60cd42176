"""Whether one state can satisfy all couplings."""

import numpy as np
import scipy.sparse
from jaxtyping import Int


def satisfying_state(couplings: scipy.sparse.csr_array) -> Int[np.ndarray, " N"] | None:
    """Such a state, for a symmetric matrix. None if a path leads from a spin to its opposite."""
    same, opposite = couplings > 0, couplings < 0
    states = scipy.sparse.block_array([[same, opposite], [opposite, same]])
    up, down = np.split(scipy.sparse.csgraph.connected_components(states, directed=False)[1], 2)
    # Each component has a mirror image, and the one with the lower number is taken.
    return np.where(up < down, 1, -1) if (up != down).all() else None
