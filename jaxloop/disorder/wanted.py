"""The names of what an average measures."""

from typing import Literal, NamedTuple

from jaxloop.disorder.observables import Functions
from jaxloop.disorder.order import per_sample_names
from jaxloop.graphs.torus import Torus

STANDARD = ("free_energy", "energy", "entropy", "magnetization", "overlap")
ON_REQUEST = ("specific_heat", "susceptibility")
FLAGS = ("unconverged", "unphysical", "unstable")
RESERVED = {"beta", "sample", *STANDARD, *ON_REQUEST, *FLAGS}  # no user's observable has these
DRIFT = "energy_drift"  # the energy's change from one half of a Monte Carlo run to the next


class Wanted(NamedTuple):
    """What an average at finite beta measures, besides the `STANDARD` observables."""

    responses: tuple[str, ...]  # those of `ON_REQUEST` that were asked for
    functions: Functions  # the user's observables
    is_padded: bool = False  # whether the graphs differ in their number of edges, and are padded
    overlaps: Literal["sampled", "from pairs"] | None = None
    torus: Torus | None = None  # along which correlation lengths are taken

    @property
    def side(self) -> int | None:
        """The side L of the torus, or None if there is no torus or overlaps are not measured."""
        return None if self.torus is None else self.torus.side

    @property
    def needs_susceptibility(self) -> bool:
        """Whether an observable is a derivative of the magnetizations by the fields."""
        return "susceptibility" in self.responses or self.overlaps == "from pairs"

    @property
    def order_names(self) -> list[str]:
        """The names of the order parameters that each sample gives; none without overlaps."""
        is_sampled, is_torus = self.overlaps == "sampled", self.torus is not None
        return per_sample_names(is_sampled, is_torus) if self.overlaps else []

    @property
    def names(self) -> list[str]:
        """The names of all observables that each sample gives, in the order of the tables."""
        return [*STANDARD, *self.responses, *dict(self.functions), *self.order_names]
