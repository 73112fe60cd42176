"""Where the spins lie: their positions, the periods of the space, and distances in it."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxloop.errors import InputError


class Geometry(NamedTuple):
    """The positions of N spins in d dimensions, and the k vectors by which the space repeats."""

    positions: Float[np.ndarray, "N d"]
    periods: Float[np.ndarray, "k d"]

    def distances(self, pairs: Int[np.ndarray, "P 2"]) -> Float[np.ndarray, " P"]:
        """Compute the distance of each pair of spins, the shortest way round a periodic space."""
        steps = self.positions[pairs[:, 1]] - self.positions[pairs[:, 0]]
        periods = _shortened(self.periods)
        steps -= np.round(steps @ np.linalg.pinv(periods)) @ periods
        # In an oblique cell, the nearest copy of a spin may lie in a neighbouring cell.
        shortest = np.full(len(pairs), np.inf)
        for cell in itertools.product((-1, 0, 1), repeat=len(periods)):
            shortest = np.minimum(shortest, np.linalg.norm(steps + np.dot(cell, periods), axis=1))
        return shortest


def _shortened(periods: Float[np.ndarray, "k d"]) -> Float[np.ndarray, "k d"]:
    """Give periods of the same space that no multiple of another one makes shorter."""
    basis = periods.copy()
    for i, j in itertools.permutations(range(len(basis)), 2):
        overlap = basis[i] @ basis[j] / (basis[j] @ basis[j])
        if abs(overlap) > 0.501:
            basis[i] -= round(overlap) * basis[j]
            return _shortened(basis)
    return basis


def _as_floats(name: str, values: Any) -> np.ndarray:
    """Copy a user's numbers into a float64 array, or raise an InputError that names them."""
    try:
        if not np.iscomplexobj(values):
            return np.array(values, float, order="C")
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of real numbers, which is made outside jit.")


def checked_geometry(n_spins: int, positions: Any, periods: Any) -> Geometry | None:
    """Check the `positions` and `periods` of a `Graph`, and give them as read-only arrays."""
    if positions is None:
        if periods is not None:
            raise InputError("periods need positions. Give both, or neither.")
        return None
    places = _as_floats("positions", positions)
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or len(places) != n_spins or not places.size:
        raise InputError(
            f"positions must have the shape ({n_spins}, d), one row a spin; got "
            f"{np.shape(positions)}."
        )
    if not np.isfinite(places).all():
        raise InputError("positions must be finite.")
    geometry = Geometry(places, _checked_periods(periods, places.shape[1]))
    for array in geometry:
        array.setflags(write=False)
    return geometry


def _checked_periods(periods: Any, n_axes: int) -> Float[np.ndarray, "k d"]:
    """Convert one length, a length for each axis, or a list of vectors, to a list of vectors."""
    given = _as_floats("periods", np.inf if periods is None else periods)
    if given.shape in [(), (n_axes,)] and (given > 0).all():
        lengths = np.broadcast_to(given, n_axes)
        return np.diag(lengths)[np.isfinite(lengths)]
    are_vectors = given.ndim == 2 and given.shape[1] == n_axes and np.isfinite(given).all()
    if not are_vectors or (len(given) and np.linalg.matrix_rank(given) < len(given)):
        raise InputError(
            f"periods must be one positive length, {n_axes} of them (inf for an open axis), or "
            f"independent vectors of shape (k, {n_axes}); got {periods!r}."
        )
    return given
