"""What is known so far about each sample, and the result that follows from it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.ground.landscape import Landscapes, ModelArrays, landscapes_of, masks_of
from jaxloop.ground.resolution import rounding_of_sums
from jaxloop.ground.result import GroundState

_LARGEST_TOTAL = 1e300  # leaves room for sums and differences of energies


@dataclasses.dataclass
class Findings:
    """The best state of each sample and what is known about it, which the routes fill in."""

    samples: ModelArrays  # with zeros in place of those that are not finite
    is_finite: Bool[np.ndarray, " S"]
    landscapes: Landscapes
    route: np.ndarray  # the name for each sample, or "" while it has none
    spins: Int8[np.ndarray, "S N"]
    gap: Float[np.ndarray, " S"]  # from the energy down to a lower bound, in the landscape's units
    settled: Bool[np.ndarray, " S"]  # enough hits in the search, or converged messages
    hits: Int[np.ndarray, " S"]
    runs: Int[np.ndarray, " S"]
    count: Float[np.ndarray, " S"]
    entropy: Float[np.ndarray, " S"]
    interrupted: bool = False

    @classmethod
    def unsolved(cls, graph: Graph | GraphStack, given: ModelArrays) -> "Findings":
        """Build the findings of a batch in which no sample is solved yet.

        A sample whose terms have no finite sum is marked, and replaced by zeros.
        """
        spin_mask, edge_mask = masks_of(graph)
        given = given._replace(J=np.where(edge_mask, given.J, 0), h=np.where(spin_mask, given.h, 0))
        with np.errstate(over="ignore"):
            is_finite = given.sizes().sum(axis=1) < _LARGEST_TOTAL
        samples = ModelArrays(*(np.where(is_finite, x.T, 0).T for x in given))
        landscapes, size = landscapes_of(graph, samples), len(is_finite)
        return cls(
            samples,
            is_finite,
            landscapes,
            route=np.full(size, "", object),
            spins=np.where(landscapes.h < 0, -1, 1).astype(np.int8),
            gap=np.zeros(size),
            settled=np.zeros(size, bool),
            hits=np.zeros(size, np.int32),
            runs=np.zeros(size, np.int32),
            count=np.full(size, np.nan),
            entropy=np.full(size, np.nan),
        )

    def pending(self, among: Any = None) -> Int[np.ndarray, " n"]:
        """Give the indices of the samples that are not solved yet, of all or of those `among`."""
        among = np.arange(len(self.route)) if among is None else among
        return among[self.route[among] == ""]

    def record(self, samples: Any, route: str, spins: np.ndarray, **values: Any) -> None:
        """Store the states that `route` found for some samples, and the fields in `values`."""
        self.route[samples] = route
        self.spins[samples, : spins.shape[-1]] = spins
        for name, value in values.items():
            getattr(self, name)[samples] = value

    def to_ground_state(self) -> GroundState:
        """Build the final `GroundState`, with the known spins put back, in the model's units."""
        landscapes, graph = self.landscapes, self.landscapes.graph
        spins = np.where(landscapes.known, landscapes.known, self.spins) * masks_of(graph)[0]
        energy = np.where(self.is_finite, self.samples.energies(graph, spins), np.nan)
        gap, is_closed = landscapes.tighten(self.gap)
        gap = landscapes.scale * (gap + landscapes.resolution.rounding)
        return GroundState(
            spins=spins,
            energy=energy,
            lower_bound=energy - gap - rounding_of_sums(self.samples.sizes()),
            proven=is_closed & self.is_finite,
            converged=(is_closed | self.settled) & self.is_finite,
            hits=self.hits,
            runs=self.runs,
            count=np.where(self.is_finite, self.count, np.nan),
            entropy=np.where(self.is_finite, self.entropy, np.nan),
            method=self.route[0] if len(set(self.route)) == 1 else "auto",
            interrupted=self.interrupted,
        )
