"""Averages at zero temperature, where each sample's result is a ground state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxloop.disorder.chunk_job import ChunkJob, SampleValues
from jaxloop.disorder.chunks import host_limit
from jaxloop.disorder.fingerprints import observable_fingerprints
from jaxloop.disorder.job import Description, Study
from jaxloop.disorder.observables import Observable, checked_observables
from jaxloop.disorder.wanted import RESERVED
from jaxloop.errors import InputError
from jaxloop.ground.options import ROUTES, Options
from jaxloop.ground.proofs import is_always_exact
from jaxloop.ground.result import GroundState
from jaxloop.ground.runs import group_size, sweep_size
from jaxloop.ground.solver import find_ground_state
from jaxloop.ground.traced import result_shapes
from jaxloop.methods.base import Method
from jaxloop.model import Ising, count_occupied
from jaxloop.numerics.arrays import float_dtype, is_traced, is_tracing, precision

AT_ZERO_TEMPERATURE = ("energy", "lower_bound", "proven")
_WORK_IN_A_CHUNK = 2**32  # some seconds of a CPU, so that checkpoints stay frequent


@jax.custom_jvp
def _nan_slope(x: Array) -> Array:
    """Give zeros like `x` whose derivative is NaN, to mark a slope as unknown."""
    return jnp.zeros_like(x)


@jax.custom_jvp
def _nan_curvature(x: Array) -> Array:
    """Give zeros like `x` whose first derivative is 0, and whose second is NaN."""
    return jnp.zeros_like(x)


_nan_slope.defjvps(lambda tangent, *_: tangent * jnp.nan)
_nan_curvature.defjvps(lambda tangent, _, x: tangent * _nan_slope(x))


def _can_jump(function: Observable, shapes: GroundState) -> bool:
    """Tell whether an observable reads any field of a `GroundState` other than its energy.

    If so, its value may jump as J and h change, whereas the energy is continuous.
    """
    program = jax.make_jaxpr(function)(shapes).jaxpr
    read = {id(x) for step in program.eqns for x in step.invars} | set(map(id, program.outvars))
    names = [path[0].name for path, _ in jax.tree.leaves_with_path(shapes)]
    return any(
        id(x) in read and name != "energy" for name, x in zip(names, program.invars, strict=True)
    )


def _observe(function: Observable, found: GroundState) -> Any:
    """Apply a user's observable to each ground state of a batch, in float64 unless traced."""
    if is_traced(found) or is_tracing():
        return jnp.asarray(jax.vmap(function)(found), float_dtype())
    with precision(is_double=True):  # a count soon overflows float32
        return np.asarray(jax.vmap(function)(jax.device_put(found)), float)


class GroundJob(ChunkJob):
    """Finds a ground state of each sample, and measures its energy and the user's observables."""

    name = "ground_state"

    def __init__(
        self,
        study: Study,
        method: str | Method,
        max_sweeps: int | None,
        observables: Mapping[str, Observable],
    ) -> None:
        """Check the method of the search and the user's observables, and build its options."""
        super().__init__(study)
        self.functions = checked_observables(observables, RESERVED | set(AT_ZERO_TEMPERATURE))
        self.observables = [*AT_ZERO_TEMPERATURE, *observables]
        if not isinstance(method, str) or method not in ROUTES:
            raise InputError(
                f"At an infinite beta, the method is one of: {', '.join(ROUTES)}. Got {method!r}."
            )
        self.options = Options(
            method, study.seed, max_sweeps, progress=False, devices=study.devices, is_chunk=True
        )

    def describe(self) -> Description:
        """Give the search's options and the observables' fingerprints, for the checkpoint."""
        first, fingerprints, options = self.study.first, {}, self.options
        if self.functions:
            shapes = result_shapes((), first.graph.n_spins, "auto")
            fingerprints = observable_fingerprints(self.functions, first[0], shapes)
        return Description(
            {"type": self.name, "route": options.method, "max_sweeps": options.max_sweeps},
            fingerprints=fingerprints,
        )

    def chunk_limit(self) -> int:
        """Give the most samples in a chunk: seconds of work, but enough to fill the devices."""
        graph, options, limit = self.study.first.graph, self.options, super().chunk_limit()
        if options.method in ("cut", "matching") or is_always_exact(graph, options.method):
            return limit
        by_time = _WORK_IN_A_CHUNK // (options.shortest(graph) * sweep_size(graph).work)
        filling = len(options.devices) * group_size(graph, 2**30) // options.runs
        return min(max(1, filling, min(limit, by_time)), host_limit(graph, len(options.devices)))

    def solve(self, models: Ising, indices: Int[np.ndarray, " S"]) -> SampleValues:
        """Find the ground states of these samples, and give their observables and flags by name.

        The energy and its lower bound are per occupied site.
        """
        found = find_ground_state(models, self.options, indices)
        if found.interrupted:
            raise KeyboardInterrupt  # a search that was cut short must not enter the checkpoint
        n_spins = count_occupied(models)
        n_spins = n_spins if is_traced((found, n_spins)) else np.asarray(n_spins)  # keeps float64
        values = {
            "energy": found.energy / n_spins,
            "lower_bound": found.lower_bound / n_spins,
            "proven": 1.0 * found.proven,
            "unconverged": 1.0 * ~found.converged,
            "unphysical": 1.0 * (found.energy != found.energy),
        }
        without_route = dataclasses.replace(found, method="auto")  # the route depends on the chunk
        for name, function in self.functions:
            values[name] = _observe(function, without_route)
        if is_traced(models):
            values = self._with_nan_derivatives(values, models)
        shape = (len(indices), *self.study.beta.shape)
        return {name: x.reshape(shape + x.shape[1:]) for name, x in values.items()}

    def _with_nan_derivatives(self, values: dict[str, Any], models: Ising) -> dict[str, Any]:
        """Return the same values, with NaN for each derivative that autodiff would get wrong.

        Ground states jump as J and h change. That moves a mean, but no sample's derivative shows
        it. So a value that can jump gets a NaN slope, and any other a NaN second derivative.
        """
        terms = models.J.sum(axis=1) + models.h.sum(axis=1)
        shapes = result_shapes((), models.graph.n_spins, "auto")
        jumping = ["proven", *(name for name, x in self.functions if _can_jump(x, shapes))]
        values = values | {name: (values[name].T + _nan_slope(terms)).T for name in jumping}
        smooth = [name for name in self.observables if name not in jumping]
        return values | {name: (values[name].T + _nan_curvature(terms)).T for name in smooth}
