"""The observables of one chunk of samples, on all local devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Float

from jaxloop.analysis.response import heat_of, uniform_response_of
from jaxloop.engine.moments import solve_at
from jaxloop.engine.problem import Problem, by_sample
from jaxloop.solution import Solution

STANDARD = ("free_energy", "energy", "entropy", "magnetization", "overlap")
ON_REQUEST = ("specific_heat", "susceptibility")
FLAGS = ("unconverged", "unphysical", "unstable")

Observable = Callable[[Solution], Any]


class Wanted(NamedTuple):
    responses: tuple[str, ...]
    functions: tuple[tuple[str, Observable], ...]


def _observe(wanted: Wanted, problem: Problem) -> dict[str, Float[Array, "..."]]:
    solution, extras = solve_at(problem, *problem.reduced())
    m = solution.magnetization
    totals = (solution.free_energy, solution.energy, solution.entropy, m.sum(-1), (m**2).sum(-1))
    values = dict(zip(STANDARD, totals, strict=True))
    plain = dataclasses.replace(problem, extras=frozenset())
    if "specific_heat" in wanted.responses:
        values["specific_heat"] = heat_of(plain)[1]
    if "susceptibility" in wanted.responses:
        values["susceptibility"] = uniform_response_of(plain)
    physical = solution.physical
    for name in wanted.responses:
        physical &= jnp.isfinite(values[name])
    values = {name: total / m.shape[-1] for name, total in values.items()}
    for name, function in wanted.functions:
        for _ in problem.shape:
            function = jax.vmap(function)
        values[name] = jnp.asarray(function(solution), m.dtype)
    flags = (~solution.converged, ~physical, extras.get("unstable", jnp.zeros_like(physical)))
    return values | {name: flag.astype(m.dtype) for name, flag in zip(FLAGS, flags, strict=True)}


def _observe_sharded(
    wanted: Wanted, devices: tuple[Any, ...], problem: Problem
) -> dict[str, Array]:
    observe = functools.partial(_observe, wanted)
    if len(devices) == 1 or not problem.offset.ndim:
        return observe(problem)
    split = PartitionSpec("samples")
    specs = by_sample(problem, split, PartitionSpec())
    mesh = Mesh(devices, ("samples",), axis_types=(AxisType.Auto,))
    return jax.shard_map(observe, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(
        problem
    )


_compiled = jax.jit(_observe_sharded, static_argnums=(0, 1))


def measurement(wanted: Wanted, devices: tuple[Any, ...]) -> Callable[[Problem], dict[str, Array]]:
    """A user's functions may close over values that change, so they are compiled for each run."""
    if wanted.functions:
        return jax.jit(functools.partial(_observe_sharded, wanted, devices))
    return functools.partial(_compiled, wanted, devices)
