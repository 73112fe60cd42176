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
from jaxloop.ground.runs import group_size, size_of
from jaxloop.ground.solver import find_ground_state
from jaxloop.ground.traced import result_shapes
from jaxloop.methods.base import Method
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, is_traced, is_tracing, precision

AT_ZERO_TEMPERATURE = ("energy", "lower_bound", "proven")
_WORK_IN_A_CHUNK = 2**32  # some seconds of a CPU, so that checkpoints stay frequent


@jax.custom_jvp
def _no_slope(x: Array) -> Array:
    """Zero, with NaN as its derivative."""
    return jnp.zeros_like(x)


@jax.custom_jvp
def _no_curvature(x: Array) -> Array:
    """Zero, with NaN as its second derivative."""
    return jnp.zeros_like(x)


_no_slope.defjvps(lambda tangent, *_: tangent * jnp.nan)
_no_curvature.defjvps(lambda tangent, _, x: tangent * _no_slope(x))


def _can_jump(function: Observable, shapes: GroundState) -> bool:
    """Whether it reads more than the energy."""
    program = jax.make_jaxpr(function)(shapes).jaxpr
    read = {id(x) for step in program.eqns for x in step.invars} | set(map(id, program.outvars))
    names = [path[0].name for path, _ in jax.tree.leaves_with_path(shapes)]
    return any(
        id(x) in read and name != "energy" for name, x in zip(names, program.invars, strict=True)
    )


def _observe(function: Observable, found: GroundState) -> Any:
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
        first, prints, options = self.study.first, {}, self.options
        if self.functions:
            shapes = result_shapes((), first.graph.n_spins, "auto")
            prints = observable_fingerprints(self.functions, first[0], shapes)
        return Description(
            {"type": self.name, "route": options.method, "max_sweeps": options.max_sweeps},
            fingerprints=prints,
        )

    def chunk_limit(self) -> int:
        graph, options, limit = self.study.first.graph, self.options, super().chunk_limit()
        if options.method == "cut" or is_always_exact(graph, options.method):
            return limit
        by_time = _WORK_IN_A_CHUNK // (options.shortest(graph) * size_of(graph).work)
        filling = len(options.devices) * group_size(graph, 2**30) // options.runs
        return min(max(1, filling, min(limit, by_time)), host_limit(graph, len(options.devices)))

    def solve(self, models: Ising, indices: Int[np.ndarray, " S"]) -> SampleValues:
        found = find_ground_state(models, self.options, indices)
        if found.interrupted:
            raise KeyboardInterrupt  # a search that was cut short must not enter the checkpoint
        values = {
            "energy": found.energy / models.graph.n_spins,
            "lower_bound": found.lower_bound / models.graph.n_spins,
            "proven": 1.0 * found.proven,
            "unconverged": 1.0 * ~found.converged,
            "unphysical": 1.0 * (found.energy != found.energy),
        }
        anonymous = dataclasses.replace(found, method="auto")  # the route depends on the chunk
        for name, function in self.functions:
            values[name] = _observe(function, anonymous)
        if is_traced(models):
            values = self._without_missed_jumps(values, models)
        shape = (len(indices), *self.study.beta.shape)
        return {name: x.reshape(shape + x.shape[1:]) for name, x in values.items()}

    def _without_missed_jumps(self, values: dict[str, Any], models: Ising) -> dict[str, Any]:
        """States jump as J and h change. That moves a mean, and no sample's derivative sees it."""
        terms = models.J.sum(axis=1) + models.h.sum(axis=1)
        shapes = result_shapes((), models.graph.n_spins, "auto")
        jumping = ["proven", *(name for name, x in self.functions if _can_jump(x, shapes))]
        values = values | {name: (values[name].T + _no_slope(terms)).T for name in jumping}
        smooth = [name for name in self.observables if name not in jumping]
        return values | {name: (values[name].T + _no_curvature(terms)).T for name in smooth}
