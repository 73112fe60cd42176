"""The dimod sampler. This module needs dimod, so it is imported only on demand."""

import inspect
from typing import Any

import dimod
import numpy as np

from jaxloop.errors import check_integer
from jaxloop.ground.solver import ground_state
from jaxloop.interop.conversions import from_dimod
from jaxloop.model import Ising
from jaxloop.numerics.arrays import precision

_FIELDS_PER_READ = ("lower_bound", "proven", "converged", "hits", "runs")


class GroundStateSampler(dimod.Sampler):
    """A dimod sampler whose samples are the lowest states that `ground_state` finds."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keywords that `sample` accepts, each with an empty list of related properties."""
        options = list(inspect.signature(ground_state).parameters)[1:]
        return {name: [] for name in ("num_reads", *options)}

    @property
    def properties(self) -> dict[str, Any]:
        """An empty dict: dimod requires this attribute, and the sampler has nothing to report."""
        return {}

    def sample(self, bqm: Any, *, num_reads: int = 1, **options: Any) -> Any:
        """Search `num_reads` times for the ground state of `bqm`, and return a `dimod.SampleSet`.

        `options` are those of `ground_state`. The reads are solved as one batch, in float64.
        """
        num_reads = check_integer("num_reads", num_reads, 1)
        options = self.remove_unknown_kwargs(**options)
        if options.get("seed", 0) is None:  # in dimod's samplers, None asks for a random seed
            options["seed"] = int(np.random.default_rng().integers(2**31))
        terms = dimod.BinaryQuadraticModel(bqm, dtype=float)
        if not bqm.num_variables:
            terms.add_variable()  # a model needs a spin, which is left out again below
        with precision(is_double=True):
            model = from_dimod(terms)
            offsets = np.full(num_reads, model.offset)
            found = ground_state(Ising(model.graph, model.J, model.h, offsets), **options)
        states = found.spins if bqm.vartype is dimod.SPIN else (1 + found.spins) // 2
        vectors = {name: getattr(found, name) for name in _FIELDS_PER_READ}
        info = {"method": found.method, "interrupted": found.interrupted}
        labelled = (states[:, : bqm.num_variables], list(bqm.variables))
        return dimod.SampleSet.from_samples_bqm(labelled, bqm, info=info, **vectors)
