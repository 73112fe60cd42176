"""Averages at zero temperature, where each sample's result is a ground state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.analysis.ground.options import ROUTES, Options
from jaxloop.analysis.ground.proofs import is_always_exact
from jaxloop.analysis.ground.runs import group_size, size_of
from jaxloop.analysis.ground.solver import find_ground_state
from jaxloop.disorder.chunks import plain_chunks
from jaxloop.disorder.measure import Wanted
from jaxloop.disorder.observables import Functions
from jaxloop.disorder.saving import Keeper
from jaxloop.disorder.sources import Source
from jaxloop.disorder.streaming import solve_chunk
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.numerics.arrays import float_dtype, is_traced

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
    method: Any, seed: int, max_sweeps: int | None, devices: tuple[Any, ...]
) -> Options:
    if not isinstance(method, str) or method not in ROUTES:
        raise InputError(
            f"At an infinite beta, the method is one of: {', '.join(ROUTES)}. Got {method!r}."
        )
    return Options(method, seed, max_sweeps, progress=False, devices=devices)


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
        return max(1, filling, min(limit, by_time))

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
            values[name] = jnp.asarray(jax.vmap(function)(anonymous), float_dtype())
        shape = (len(indices), *self.beta_shape)
        return {name: x.reshape(shape + x.shape[1:]) for name, x in sorted(values.items())}, score

    def complete(self, keeper: Keeper, limit: int, bar: Any) -> None:
        samples = range(keeper.tally.count, self.n_samples)
        for chunk in plain_chunks(samples, limit, 1, jax.process_count()) if samples else ():
            keeper.keep(keeper.tally.add(solve_chunk(chunk, self.solve)))
            bar.update(len(chunk.wanted))
