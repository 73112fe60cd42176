"""Averages at zero temperature, where each sample's result is a ground state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.disorder.checkpoints import CheckpointWriter
from jaxloop.disorder.chunks import host_limit, plain_chunks
from jaxloop.disorder.observables import Functions, Observable
from jaxloop.disorder.run import solve_chunks
from jaxloop.disorder.sources import Source
from jaxloop.disorder.wanted import Wanted
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.ground.options import ROUTES, Options
from jaxloop.ground.proofs import is_always_exact
from jaxloop.ground.result import GroundState
from jaxloop.ground.runs import group_size, size_of
from jaxloop.ground.solver import find_ground_state
from jaxloop.ground.traced import result_shapes
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, is_traced, is_tracing, precision
from jaxloop.numerics.seeds import Seed

AT_ZERO_TEMPERATURE = ("energy", "lower_bound", "proven")
# Chunks take some seconds of a CPU, so that checkpoints stay frequent.
_TERMS_IN_A_CHUNK, _WORK_IN_A_CHUNK = 2**18, 2**32


def is_zero_temperature(beta: Any) -> bool:
    try:
        is_infinite = not is_traced(beta) and np.asarray(beta, float) == np.inf
    except (TypeError, ValueError):
        return False
    if np.any(is_infinite) and np.size(is_infinite) > 1:
        raise InputError("An infinite beta has other observables. Give it a call of its own.")
    return bool(np.any(is_infinite))


def options_for_ground_states(
    method: Any, seed: Seed, max_sweeps: int | None, devices: tuple[Any, ...]
) -> Options:
    if not isinstance(method, str) or method not in ROUTES:
        raise InputError(
            f"At an infinite beta, the method is one of: {', '.join(ROUTES)}. Got {method!r}."
        )
    return Options(method, seed, max_sweeps, progress=False, devices=devices, is_chunk=True)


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


@dataclasses.dataclass
class GroundStream:
    source: Source
    options: Options
    functions: Functions
    beta_shape: tuple[int, ...]
    n_samples: int

    @property
    def wanted(self) -> Wanted:
        return Wanted((), self.functions, standard=AT_ZERO_TEMPERATURE)

    def describe(self) -> dict[str, Any]:
        options = self.options
        return {"type": "ground_state", "route": options.method, "max_sweeps": options.max_sweeps}

    def chunk_limit(self, graph: Graph | GraphStack) -> int:
        options, limit = self.options, max(1, _TERMS_IN_A_CHUNK // (graph.n_spins + graph.n_edges))
        if options.method == "cut" or is_always_exact(graph, options.method):
            return limit
        by_time = _WORK_IN_A_CHUNK // (options.shortest(graph) * size_of(graph).work)
        filling = len(options.devices) * group_size(graph, 2**30) // options.runs
        return min(max(1, filling, min(limit, by_time)), host_limit(graph, len(options.devices)))

    def solve(self, indices: np.ndarray) -> tuple[dict[str, Any], Array]:
        models, score = self.source(self.options.seed, indices)
        found = find_ground_state(models, self.options, indices)
        if found.interrupted:
            raise KeyboardInterrupt  # a search that was cut short must not enter the checkpoint
        values = {
            "energy": found.energy / models.graph.n_spins,
            "lower_bound": found.lower_bound / models.graph.n_spins,
            "proven": 1.0 * found.proven,
            "unconverged": 1.0 * ~found.converged,
            "unphysical": 1.0 * (found.energy != found.energy),
            "unstable": np.zeros(len(indices)),
        }
        anonymous = dataclasses.replace(found, method="auto")  # the route depends on the chunk
        for name, function in self.functions:
            values[name] = _observe(function, anonymous)
        if is_traced(models):
            values = self._without_missed_jumps(values, models)
        shape = (len(indices), *self.beta_shape)
        return {name: x.reshape(shape + x.shape[1:]) for name, x in sorted(values.items())}, score

    def _without_missed_jumps(self, values: dict[str, Any], models: Ising) -> dict[str, Any]:
        """States jump as J and h change. That moves a mean, and no sample's derivative sees it."""
        terms = models.J.sum(axis=1) + models.h.sum(axis=1)
        shapes = result_shapes((), models.graph.n_spins, "auto")
        jumping = ["proven", *(name for name, x in self.functions if _can_jump(x, shapes))]
        values = values | {name: (values[name].T + _no_slope(terms)).T for name in jumping}
        smooth = [name for name in self.wanted.names if name not in jumping]
        return values | {name: (values[name].T + _no_curvature(terms)).T for name in smooth}

    def complete(self, keeper: CheckpointWriter, limit: int, bar: Any) -> None:
        samples = range(keeper.tally.count, self.n_samples)
        if samples:
            solve_chunks(
                plain_chunks(samples, limit, 1, jax.process_count()), self.solve, keeper, bar
            )
