"""The average of thermal values by any method: free energies, moments and their responses."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxloop.disorder import settings
from jaxloop.disorder.chunk_job import ChunkJob, SampleValues
from jaxloop.disorder.chunks import device_limit, host_limit
from jaxloop.disorder.fingerprints import method_fingerprints, observable_fingerprints
from jaxloop.disorder.job import Description, Json, Study
from jaxloop.disorder.jobs.measure import compiled_measurement
from jaxloop.disorder.jobs.routes import method_for_average
from jaxloop.disorder.observables import member_observer
from jaxloop.disorder.order import Scales
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.wanted import Wanted
from jaxloop.engine.dispatch import compute_for_model
from jaxloop.engine.solver import solve_quietly
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.kernel import TRAPPED
from jaxloop.methods.sampling.sampler import samples_per_chain_set
from jaxloop.methods.user import UserMethod
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, is_traced
from jaxloop.request import checked_request
from jaxloop.text.summaries import UNSTABLE_ADVICE


class ThermalJob(ChunkJob):
    """The job of an average at finite beta, unless its overlaps are sampled.

    It solves each chunk as `solve` would, and reduces the solutions to the `wanted` values.
    """

    def __init__(self, study: Study, asked: BuiltIn, wanted: Wanted, stability: bool) -> None:
        """Choose the route for the method that was `asked` for, and prepare the measurement.

        `stability` says whether each fixed point is tested.
        """
        super().__init__(study)
        self.wanted, self.stability = wanted, stability
        self.method, self.recorded = method_for_average(study, asked, wanted)
        self.name, self.observables = self.method.name, wanted.names
        self.n_shards = len(study.devices)
        # The route of the first samples sizes the chunks.
        graph = study.first.graph
        if isinstance(graph, GraphStack) and not self.method.takes_stack(graph):
            request = checked_request(study.first[0], study.beta, member=0)
        else:
            request = checked_request(study.first, study.beta)
        request = request._replace(wants_susceptibility=wanted.needs_susceptibility)
        self._graph, self._route = request.graph, self.method.route(request)
        self.is_packed = samples_per_chain_set(self._route.kernel) > 1
        if wanted.overlaps:
            side, spacing = wanted.waves[:2] if wanted.waves else (None, 1)
            self.scales = Scales.of({"side": side, "spacing": spacing}, False, float_dtype().name)
        self._any_trapped: Array | bool = False  # on the device, so that no call waits for it
        self._measure = compiled_measurement(wanted, study.devices)
        self._observers = {name: member_observer(name, x) for name, x in wanted.functions}

    def describe(self) -> Description:
        """Give the method, and fingerprints of the user's functions, for the checkpoint."""
        study, functions = self.study, self.wanted.functions
        fingerprints = (
            method_fingerprints(study, self.method) if isinstance(self.method, UserMethod) else {}
        )
        if functions:
            model = study.first[0]
            shapes = jax.eval_shape(lambda: solve_quietly(model, 1.0, self.method))
            fingerprints |= observable_fingerprints(functions, model, shapes)
        notes: dict[str, Json] = {"noise": "grouped"} if self.is_packed else {}
        if self._route.kernel.name == "planar":
            notes["planar"] = True
        if self.wanted.overlaps:
            notes["overlaps"] = settings.describe_models(study.first, self.wanted.waves)
        return Description(self.recorded, self.stability, fingerprints, notes)

    def chunk_limit(self) -> int:
        """Give the most samples in a chunk, by memory, run time and the time to draw its graphs."""
        study = self.study
        n_solves = study.first.graph.n_spins if self.wanted.overlaps else 1
        return min(
            device_limit(self._graph, study.beta.size, self._route, study.devices, n_solves),
            host_limit(study.first.graph, len(study.devices)),
        )

    def solve(self, models: Ising, indices: Int[np.ndarray, " S"]) -> SampleValues:
        """Solve these samples at all betas, and give each one's observables and flags by name."""
        extras = ("unstable", TRAPPED) if self.stability else ()
        (values, solution), flags = compute_for_model(
            self._measure, models, self.study.beta, self.method, *extras, index=indices
        )
        if solution is not None:
            values |= {name: x(solution, models.graph) for name, x in self._observers.items()}
        if not self.stability:
            values["unstable"] *= jnp.nan
        if not is_traced(flags):
            self._any_trapped |= flags.trapped.any()
        return values

    def warnings(self, sums: RunningSums) -> list[str]:
        """Warn of unstable fixed points, and if an old checkpoint's observables saw padding."""
        found = []
        if self._any_trapped:
            found.append(
                f"some instances stopped on an unstable fixed point. {UNSTABLE_ADVICE} They are "
                "part of the averages, and .unstable counts them."
            )
        sees_padding = self.wanted.is_padded and sums.record.get("sees_padding", True)
        if sees_padding and self.wanted.functions:
            found.append(
                "this checkpoint was begun by a release in which observables saw the zeros that "
                "pad a random graph's edges. If yours depend on the number of edges, start anew."
            )
        return found
