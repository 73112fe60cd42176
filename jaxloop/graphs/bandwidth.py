"""Orders of a small graph in which neighbours stand close together."""

import numpy as np
from jaxtyping import Int

_ROUNDS = 12


def bandwidth(pairs: Int[np.ndarray, "L 2"], position: Int[np.ndarray, " n"]) -> int:
    """Give the largest distance between the two vertices of a pair, in the order `position`."""
    return int(np.abs(position[pairs[:, 0]] - position[pairs[:, 1]]).max(initial=0))


def reduce_bandwidth(
    pairs: Int[np.ndarray, "L 2"], position: Int[np.ndarray, " n"], enough: int
) -> Int[np.ndarray, " n"]:
    """Reorder the vertices to reduce the bandwidth, and give each one's best position found.

    Each round moves every vertex towards the middle of its extreme neighbours. The search ends
    after a few rounds, or once the bandwidth is `enough` or less.
    """
    near, far = np.concatenate([pairs, pairs[:, ::-1]]).T
    best, least = position, bandwidth(pairs, position)
    for _ in range(_ROUNDS):
        if least <= enough:
            break
        low, high = position.copy(), position.copy()
        np.minimum.at(low, near, position[far])
        np.maximum.at(high, near, position[far])
        position = np.argsort(np.argsort(5 * (low + high) + 3 * position, kind="stable"))
        if (width := bandwidth(pairs, position)) < least:
            best, least = position, width
    return best
