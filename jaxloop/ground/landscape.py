"""The energy functions of a batch on the host: in float64, rescaled, and without known spins."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxloop.graphs.graph import Graph, GraphStack, coupling_matrix
from jaxloop.ground.resolution import SUMMATION_ERROR, Resolution, resolve_energies

Spins = Int[np.ndarray, "S N"]


class ModelArrays(NamedTuple):
    """A model's arrays, with the batch on one axis. A stack's padding is 0."""

    J: Float[np.ndarray, "S E"]
    h: Float[np.ndarray, "S N"]
    offset: Float[np.ndarray, " S"]
    clamped: Float[np.ndarray, "S N"]

    def energies(self, graph: Graph | GraphStack, spins: Spins) -> Float[np.ndarray, " S"]:
        """Compute the energy of one state of each sample, with the offset, in float64."""
        return self.offset + energies(graph, self.J, self.h, spins)

    def sizes(self) -> Float[np.ndarray, "S T"]:
        """Give the absolute values of each sample's couplings, fields and offset, in one row."""
        return np.abs(np.column_stack([self.J, self.h, self.offset]), dtype=float)


def masks_of(graph: Graph | GraphStack) -> tuple[Any, Any]:
    """Give the masks of the spins and edges that are not padding; just True for a `Graph`."""
    return (True, True) if isinstance(graph, Graph) else (graph.spin_mask, graph.edge_mask)


def ends_of(graph: Graph | GraphStack) -> Int[np.ndarray, "2 #S E"]:
    """Give the first and second spin of each edge. For a `Graph`, the sample axis has length 1."""
    return np.moveaxis(graph.edges if graph.edges.ndim == 3 else graph.edges[None], -1, 0)


def at_ends(graph: Graph | GraphStack, values: np.ndarray) -> list[np.ndarray]:
    """Gather values of shape (S, N) at the first and at the second spin of each edge."""
    return [np.take_along_axis(values, side, axis=1) for side in ends_of(graph)]


def sum_at_spins(
    graph: Graph | GraphStack, first: Float[np.ndarray, "S E"], second: Float[np.ndarray, "S E"]
) -> Float[np.ndarray, "S N"]:
    """Sum edge values at the spins: `first` at each edge's first spin, `second` at the other."""
    total = np.zeros((len(first), graph.n_spins))
    for side, values in zip(ends_of(graph), (first, second), strict=True):
        places = side + graph.n_spins * np.arange(len(total))[:, None]
        total += np.bincount(places.ravel(), values.ravel(), total.size).reshape(total.shape)
    return total


def energies(
    graph: Graph | GraphStack, J: np.ndarray, h: np.ndarray, spins: Spins
) -> Float[np.ndarray, " S"]:
    """Compute -sum J s s - sum h s for one state of each sample, in float64."""
    first, second = at_ends(graph, spins)
    return -(J * (first * second)).sum(axis=1, dtype=float) - (h * spins).sum(axis=1, dtype=float)


class Landscape(NamedTuple):
    """The energy function of one sample: its own graph, couplings and fields, without padding."""

    graph: Graph
    J: Float[np.ndarray, " E"]
    h: Float[np.ndarray, " N"]

    def matrix(self) -> scipy.sparse.csr_array:
        """Build the symmetric, sparse N x N matrix of the couplings."""
        return coupling_matrix(self.graph, self.J)

    def energy(self, spins: Int[np.ndarray, " N"]) -> float:
        """Compute the energy of one state, in this landscape's units."""
        return float(energies(self.graph, self.J, self.h, spins[None])[0])


@dataclasses.dataclass(frozen=True)
class Landscapes:
    """The energy functions of a batch, rescaled and with the spins of known value decoupled.

    The model's energy is `constant + scale * energy`, where `scale` brings all its terms below 1. A
    known spin has no couplings here, and a field that holds it to its value.
    """

    graph: Graph | GraphStack
    J: Float[np.ndarray, "S E"]
    h: Float[np.ndarray, "S N"]
    known: Spins  # 0 for a free spin
    scale: Float[np.ndarray, " S"]
    constant: Float[np.ndarray, " S"]
    resolution: Resolution

    def __getitem__(self, k: int) -> Landscape:
        """Give the landscape of sample `k`, without a stack's padding."""
        graph = self.graph if isinstance(self.graph, Graph) else self.graph.members[k]
        return Landscape(graph, self.J[k, : graph.n_edges], self.h[k, : graph.n_spins])

    def tighten(self, gap: Any, samples: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Round the gap between an energy and its lower bound down to whole steps between levels.

        Returns the smaller gap, and whether it is mere rounding error, which proves a ground state.
        """
        rounding, tie, step = (x[samples] for x in self.resolution)
        whole = step * np.floor((gap + tie) / np.where(step, step, 1) + 1e-6)
        gap = np.where(step, np.minimum(gap, whole + tie), gap).clip(0)
        total = np.abs(self.J[samples]).sum(axis=-1) + np.abs(self.h[samples]).sum(axis=-1)
        return gap, gap <= rounding + SUMMATION_ERROR * total


def _power_of_two_above(terms: Float[np.ndarray, "S T"]) -> Float[np.ndarray, " S"]:
    """Give the smallest power of two above the absolute values of all terms of each sample."""
    return np.ldexp(1.0, np.frexp(np.abs(terms).max(axis=1))[1].clip(-1000, 1023))


def _known_spins(graph: Graph | GraphStack, J: np.ndarray, samples: ModelArrays) -> Spins:
    """Give +1 or -1 for each spin whose value in the ground state is known beforehand, and else 0.

    These are clamped spins, a stack's padding, and spins whose field far outweighs their couplings.
    Left in, such a field could swallow all other terms in the rounding.
    """
    is_forced = np.abs(samples.h) / 2 > sum_at_spins(graph, np.abs(J), np.abs(J))
    known = np.sign(np.where(samples.clamped != 0, samples.clamped, samples.h * is_forced))
    return np.where(masks_of(graph)[0], known, 1).astype(np.int8)


def landscapes_of(graph: Graph | GraphStack, samples: ModelArrays) -> Landscapes:
    """Build the `Landscapes` of a batch: turn known spins into fields, and rescale the terms."""
    J = samples.J.astype(float)
    known = _known_spins(graph, J, samples)
    first, second = at_ends(graph, known)
    J, h = np.where(first * second == 0, J, 0), np.where(known == 0, samples.h, 0).astype(float)
    scale = _power_of_two_above(np.hstack([J, h]))
    J, h = J / scale[:, None], h / scale[:, None]
    reach = np.abs(h) + sum_at_spins(graph, np.abs(J), np.abs(J))
    sizes = np.abs(np.hstack([J, h]))
    resolution = resolve_energies(sizes, np.where(known == 0, reach, 0), scale, samples.h.dtype)
    h = np.where(known == 0, h + sum_at_spins(graph, J * second, J * first), known)
    J = np.where((first == 0) & (second == 0), J, 0)
    state = np.where(known, known, 1)
    constant = samples.energies(graph, state) - scale * energies(graph, J, h, state)
    return Landscapes(graph, J, h, known, scale, constant, resolution)
