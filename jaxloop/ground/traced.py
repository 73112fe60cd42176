"""Ground states inside `jit` or `vmap`: the search is part of the program, and proofs call back.

A callback that started a program of its own could wait for the device that waits for it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int8

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.ground import population
from jaxloop.ground.findings import Findings
from jaxloop.ground.landscape import ModelArrays, ends_of
from jaxloop.ground.max_product import default_sweeps, max_product
from jaxloop.ground.options import MOST_SWEEPS, Options
from jaxloop.ground.proofs import is_always_exact, prove
from jaxloop.ground.records import Standings, record_beliefs
from jaxloop.ground.result import GroundState
from jaxloop.ground.runs import group_size, log_betas, size_of, timetable_for
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.batching import map_in_groups
from jaxloop.sampling.layout import lay_out

_ROUNDS = 3  # all of one length, since no result is known in time to end them


def result_shapes(batch: tuple[int, ...], n_spins: int, method: str) -> GroundState:
    kinds: dict[str, Any] = {"proven": bool, "converged": bool, "hits": "i", "runs": "i"}
    kinds |= dict.fromkeys(("energy", "lower_bound", "count", "entropy"), float_dtype())
    fields: Any = {name: jax.ShapeDtypeStruct(batch, x) for name, x in kinds.items()}
    fields["spins"] = jax.ShapeDtypeStruct((*batch, n_spins), np.int8)
    return GroundState(**fields, method=method)


@np.errstate(over="ignore")
def rounded_down(values: Any, dtype: np.dtype) -> np.ndarray:
    nearest = values.astype(dtype)
    return np.where(nearest > values, np.nextafter(nearest, -np.inf), nearest)


@np.errstate(over="ignore")
def _rounded(found: GroundState, shapes: GroundState) -> GroundState:
    """In the working precision, with the bound rounded down."""
    result = dataclasses.replace(found, method=shapes.method)
    result = jax.tree.map(lambda x, shape: x.astype(shape.dtype), result, shapes)
    bound = rounded_down(found.lower_bound, result.lower_bound.dtype)
    return dataclasses.replace(result, lower_bound=bound)


def _run_all(
    graph: Graph | GraphStack,
    options: Options,
    terms: Any,
    is_open: Bool[Array, " S"],
    numbers: Any,
) -> Int8[Array, "S runs N"]:
    n_runs, n_lanes = _ROUNDS * options.runs, size_of(graph).n_lanes
    table = timetable_for(graph, options.max_sweeps or 2 * options.shortest(graph), MOST_SWEEPS)
    layouts = jax.tree.map(jnp.asarray, lay_out(graph))

    def run(unit: Array) -> Array:
        k, number = jnp.divmod(unit, n_runs)
        layout = layouts if isinstance(graph, Graph) else jax.tree.map(lambda x: x[k], layouts)
        h, J, span = (x[k].astype("f") for x in terms)
        key = jnp.array([options.seed, jnp.asarray(numbers)[k], number], jnp.uint32)
        task = population.Task(h, J, span, key)
        state = population.start(layout, task, n_lanes)
        return population.advance(layout, task, state, table, len(table.action))[1]

    units = jnp.arange(len(is_open) * n_runs, dtype=jnp.int32)
    group, unused = group_size(graph, len(units)), jnp.ones(graph.n_spins, jnp.int8)
    if group > 1:
        states = map_in_groups(run, group, units)
    else:
        states = lax.map(lambda x: lax.cond(is_open[x // n_runs], run, lambda _: unused, x), units)
    return states.reshape(len(is_open), n_runs, graph.n_spins)


def find_traced(
    graph: Graph | GraphStack, samples: ModelArrays, options: Options, numbers: np.ndarray
) -> GroundState:
    if options.time_limit is not None:
        raise InputError("A compiled program cannot watch the clock. Use max_sweeps inside jit.")
    dtype, n_samples = float_dtype(), len(samples.h)
    shapes = result_shapes((n_samples,), graph.n_spins, options.method)

    on_host = dataclasses.replace(options, seed=0)  # a callback must not hold a traced seed

    def try_proofs(samples: ModelArrays) -> Any:
        findings = Findings.nothing_yet(graph, ModelArrays(*map(np.asarray, samples)))
        prove(findings, on_host, may_use_device=False)
        terms = findings.landscapes.h, findings.landscapes.J, log_betas(findings.landscapes)
        result = _rounded(findings.conclude(), shapes)
        return result, findings.route == "", [x.astype(dtype) for x in terms]

    def judge(samples: ModelArrays, is_open: Any, states: Any, settled: Any) -> GroundState:
        findings = Findings.nothing_yet(graph, ModelArrays(*map(np.asarray, samples)))
        states = np.asarray(states)
        if settled is not None:
            record_beliefs(findings, states, np.asarray(settled))
        else:
            standings = Standings(findings, np.flatnonzero(np.asarray(is_open)), on_host.min_hits)
            for k in standings.records:
                for spins in states[k]:
                    standings.add(k, spins)
            standings.hand_over()
        return _rounded(findings.conclude(), shapes)

    sizes = (graph.n_spins, graph.n_edges, 2)
    of_terms = [jax.ShapeDtypeStruct((n_samples, size), dtype) for size in sizes]
    proved, is_open, terms = jax.pure_callback(
        try_proofs, (shapes, shapes.proven, of_terms), samples, vmap_method="sequential"
    )

    def search_the_rest() -> GroundState:
        if options.method == "max_product":
            limit = options.max_sweeps or default_sweeps(graph.n_spins)
            found = max_product(ends_of(graph), *terms[:2], options.seed, limit)
        else:
            found = _run_all(graph, options, terms, is_open, numbers), None
        new = jax.pure_callback(judge, shapes, samples, is_open, *found, vmap_method="sequential")
        return jax.tree.map(lambda x, y: jnp.where(is_open, x.T, y.T).T, new, proved)

    if options.method in ("exact", "cut") or is_always_exact(graph, options.method):
        return proved
    return lax.cond(is_open.any(), search_the_rest, lambda: proved)
