"""The names of what an average measures."""

from typing import Literal, NamedTuple

from jaxloop.disorder.observables import Functions
from jaxloop.disorder.order import per_sample_names
from jaxloop.disorder.spin_observables import SpinObservables
from jaxloop.graphs.waves import Waves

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
    waves: Waves | None = None  # from which correlation lengths are taken
    spin_observables: SpinObservables | None = None

    @property
    def samples_replicas(self) -> bool:
        """Whether pairs of replicas are sampled, in runs that lengthen until equilibrium."""
        return self.overlaps == "sampled" or self.spin_observables is not None

    @property
    def needs_susceptibility(self) -> bool:
        """Whether an observable is a derivative of the magnetizations by the fields."""
        return "susceptibility" in self.responses or self.overlaps == "from pairs"

    @property
    def order_names(self) -> list[str]:
        """The names of the order parameters that each sample gives; none without overlaps."""
        is_sampled, has_waves = self.overlaps == "sampled", self.waves is not None
        return per_sample_names(is_sampled, has_waves) if self.overlaps else []

    @property
    def names(self) -> list[str]:
        """The names of all observables that each sample gives, in the order of the tables."""
        own = self.spin_observables.functions if self.spin_observables else dict(self.functions)
        return [*STANDARD, *self.responses, *own, *self.order_names]
