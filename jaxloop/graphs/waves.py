"""The longest plane waves that fit a graph, from which its correlation lengths are taken."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloop.graphs.graph import Graph, GraphStack, has_given_positions
from jaxloop.graphs.torus import Torus, find_torus

_LEAST_PLANES = 3
_DIGITS = 6  # coordinates that agree to this share of the side lie in one plane
_SIMILAR_SIDE = 0.9  # an open axis is used too, if it has this share of the longest one's length


class Waves(NamedTuple):
    """One wave along each of the longest axes of a graph. It can be a static argument of `jit`."""

    side: float  # the wavelength L
    spacing: float  # between neighbouring planes of spins
    is_periodic: bool
    torus: Torus | None  # if the spins are numbered plane by plane, which makes sums cheaper
    packed_angles: bytes  # without a torus: the array that `angles` gives

    def angles(self, n_spins: int) -> Float[np.ndarray, "axes N"]:
        """Give the phase of each wave at each spin."""
        if self.torus is not None:
            return 2 * math.pi / self.side * self.torus.planes(n_spins)
        return np.frombuffer(self.packed_angles).reshape(-1, n_spins)


def find_waves(graph: Graph | GraphStack) -> Waves | None:
    """Find the waves of a graph: by the user's positions, as a torus, or by a lattice's positions.

    Periodic axes are preferred to open ones. It gives None for a stack, for a graph without a
    geometry, and for one with fewer than three planes of spins.
    """
    if not isinstance(graph, Graph):
        return None
    if not has_given_positions(graph) and (torus := find_torus(graph)) is not None:
        return Waves(torus.side, 1, True, torus, b"")
    if graph.positions is None or graph.periods is None:
        return None
    return _periodic_waves(graph.positions, graph.periods) or _open_waves(graph.positions)


def _periodic_waves(
    positions: Float[np.ndarray, "N d"], periods: Float[np.ndarray, "k d"]
) -> Waves | None:
    """Give the waves whose wave vectors are the shortest of the periods' reciprocal vectors."""
    if not len(periods):
        return None
    reciprocal = np.linalg.pinv(periods)
    sides = 1 / np.linalg.norm(reciprocal, axis=0)
    turns = (positions @ reciprocal).T[np.isclose(sides, sides.max())]
    n_planes = min(len(np.unique(np.round(x * 10**_DIGITS) % 10**_DIGITS)) for x in turns)
    return _waves(sides.max(), n_planes, True, turns)


def _open_waves(positions: Float[np.ndarray, "N d"]) -> Waves | None:
    """Give the waves along the longest axes of an open system.

    Its side is the extent of the spins plus one spacing, and so L for L planes one unit apart.
    """
    shifted = (positions - positions.min(axis=0)).T
    extents = shifted.max(axis=1)
    longest = shifted[extents.argmax()]
    n_planes = len(np.unique(np.round(longest / (extents.max() or 1), _DIGITS)))
    is_long = extents >= _SIMILAR_SIDE * extents.max()
    sides = extents[is_long] * n_planes / max(1, n_planes - 1)
    return _waves(sides.max(), n_planes, False, shifted[is_long] / (sides[:, None] + 1e-300))


def _waves(
    side: float, n_planes: int, is_periodic: bool, turns: Float[np.ndarray, "axes N"]
) -> Waves | None:
    """Build the `Waves` whose phases are 2 pi `turns`, or give None if there are too few planes."""
    if n_planes < _LEAST_PLANES:
        return None
    side = float(f"{side:.12g}")
    angles = np.ascontiguousarray(2 * math.pi * (turns % 1))
    return Waves(
        int(side) if side % 1 == 0 else side, side / n_planes, is_periodic, None, angles.tobytes()
    )
