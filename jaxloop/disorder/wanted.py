"""The names of what an average measures."""

from typing import Literal, NamedTuple

from jaxloop.disorder.observables import Functions
from jaxloop.disorder.order import summed_names
from jaxloop.graphs.torus import Torus

STANDARD = ("free_energy", "energy", "entropy", "magnetization", "overlap")
ON_REQUEST = ("specific_heat", "susceptibility")
FLAGS = ("unconverged", "unphysical", "unstable")
RESERVED = {"beta", "sample", *STANDARD, *ON_REQUEST, *FLAGS}  # for no observable of a user
DRIFT = "energy_drift"  # from the first half of a Monte Carlo run to the second


class Wanted(NamedTuple):
    responses: tuple[str, ...]
    functions: Functions
    is_padded: bool = False
    overlaps: Literal["sampled", "from pairs"] | None = None
    torus: Torus | None = None

    @property
    def side(self) -> int | None:
        return None if self.torus is None else self.torus.side

    @property
    def order_names(self) -> list[str]:
        is_sampled, is_torus = self.overlaps == "sampled", self.torus is not None
        return summed_names(is_sampled, is_torus) if self.overlaps else []

    @property
    def names(self) -> list[str]:
        return [*STANDARD, *self.responses, *dict(self.functions), *self.order_names]
