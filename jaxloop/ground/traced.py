"""Ground states inside `jit` or `vmap`.

The search is part of the compiled program. The exact routes and the comparison of energies run on
the host, in callbacks. These must not use the device, which waits for them and could deadlock.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int8

from jaxloop.coefficients import Coefficients
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.ground import population
from jaxloop.ground.findings import Findings
from jaxloop.ground.landscape import ModelArrays, ends_of
from jaxloop.ground.listing import list_low_states
from jaxloop.ground.max_product import default_sweeps, max_product
from jaxloop.ground.options import MOST_SWEEPS, WITHOUT_SEARCH, Options
from jaxloop.ground.proofs import is_always_exact, prove
from jaxloop.ground.records import SearchRecords, record_max_product
from jaxloop.ground.result import GroundState
from jaxloop.ground.runs import group_size, log_betas, sweep_size, timetable_for
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.devices import check_can_call_back
from jaxloop.sampling.layout import lay_out

_ROUNDS = 3  # all of one length, since no result is known in time to end them


def result_shapes(
    batch: tuple[int, ...], n_spins: int, method: str, n_states: int = 1
) -> GroundState:
    """Give a `GroundState` of `ShapeDtypeStruct`s: the shapes and dtypes of a traced result."""
    kinds: dict[str, Any] = dict.fromkeys(("proven", "converged", "rounded", "states_proven"), bool)
    floats = ("energy", "lower_bound", "count", "entropy", "count_at_least")
    kinds |= dict.fromkeys(floats, float_dtype()) | {"hits": "i", "runs": "i"}
    fields: Any = {name: jax.ShapeDtypeStruct(batch, x) for name, x in kinds.items()}
    fields["spins"] = jax.ShapeDtypeStruct((*batch, n_spins), np.int8)
    fields["states"] = jax.ShapeDtypeStruct((*batch, n_states, n_spins), np.int8)
    fields["energies"] = jax.ShapeDtypeStruct((*batch, n_states), float_dtype())
    return GroundState(**fields, method=method)


@np.errstate(over="ignore")
def rounded_down(values: Any, dtype: np.dtype) -> np.ndarray:
    """Convert `values` to `dtype`, rounding down, so that a lower bound stays one."""
    nearest = values.astype(dtype)
    return np.where(nearest > values, np.nextafter(nearest, -np.inf), nearest)


@np.errstate(over="ignore")
def _in_working_precision(found: GroundState, shapes: GroundState) -> GroundState:
    """Convert a result to the dtypes and method name of `shapes`, rounding its bound down."""
    result = dataclasses.replace(found, method=shapes.method)
    result = jax.tree.map(lambda x, shape: x.astype(shape.dtype), result, shapes)
    bound = rounded_down(found.lower_bound, result.lower_bound.dtype)
    return dataclasses.replace(result, lower_bound=bound)


def _search_in_program(
    graph: Graph | GraphStack,
    options: Options,
    terms: Any,
    pending: Bool[Array, " S"],
    numbers: Any,
) -> Int8[Array, "S runs N"]:
    """Make a fixed number of search runs on each sample in JAX, and give each run's best state.

    `terms` are the samples' h, J and `log_betas`, and `numbers` select their noise. Samples that
    are not `pending` may be skipped, and their states then mean nothing.
    """
    n_runs, n_lanes = _ROUNDS * options.runs, sweep_size(graph).n_lanes
    table = timetable_for(graph, options.max_sweeps or 2 * options.shortest(graph), MOST_SWEEPS)
    layouts = jax.tree.map(jnp.asarray, lay_out(graph))

    def run(run_id: Array) -> Array:
        k, number = jnp.divmod(run_id, n_runs)
        layout = layouts if isinstance(graph, Graph) else jax.tree.map(lambda x: x[k], layouts)
        h, J, span = (x[k].astype("f") for x in terms)
        key = jnp.array([options.seed, jnp.asarray(numbers)[k], number], jnp.uint32)
        task = population.RunInput(h, J, span, key)
        state = population.start(layout, task, n_lanes)
        return population.advance(layout, task, state, table, len(table.action))[1]

    run_ids = jnp.arange(len(pending) * n_runs, dtype=jnp.int32)
    group, unused = group_size(graph, len(run_ids)), jnp.ones(graph.n_spins, jnp.int8)
    if group > 1:
        states = map_in_groups(run, group, run_ids)
    else:
        states = lax.map(
            lambda x: lax.cond(pending[x // n_runs], run, lambda _: unused, x), run_ids
        )
    return states.reshape(len(pending), n_runs, graph.n_spins)


def find_traced(
    graph: Graph | GraphStack,
    samples: ModelArrays,
    given: Coefficients | None,
    options: Options,
    numbers: np.ndarray,
) -> GroundState:
    """Find the ground states of a batch under `jit` or `vmap`, in the working precision.

    A callback tries the exact routes. If samples remain, the program runs the search or
    max-product, and a second callback picks the best states. `numbers` select the samples' noise.
    `given` are the terms from before any rounding, if the model is not traced itself.
    """
    if options.time_limit is not None:
        raise InputError("A compiled program cannot watch the clock. Use max_sweeps inside jit.")
    check_can_call_back("Inside jit or vmap, ground_state")
    dtype, n_samples = float_dtype(), len(samples.h)
    shapes = result_shapes((n_samples,), graph.n_spins, options.method, options.n_states)

    on_host = dataclasses.replace(options, seed=0)  # a callback must not hold a traced seed

    def result_of(findings: Findings) -> GroundState:
        list_low_states(findings, on_host)
        return _in_working_precision(findings.to_ground_state(options.n_states), shapes)

    def try_proofs(samples: ModelArrays) -> Any:
        """Give the exact routes' result, which samples remain, and the inputs of their search."""
        findings = Findings.unsolved(graph, samples, given)
        prove(findings, on_host, may_use_device=False)
        terms = findings.landscapes.h, findings.landscapes.J, log_betas(findings.landscapes)
        return result_of(findings), findings.route == "", [x.astype(dtype) for x in terms]

    def pick_best(samples: ModelArrays, pending: Any, states: Any, settled: Any) -> GroundState:
        """Build the result from candidate states. `settled` is max-product's flag, or None."""
        findings = Findings.unsolved(graph, samples, given)
        states = np.asarray(states)
        if settled is not None:
            record_max_product(findings, states, np.asarray(settled))
        else:
            results = SearchRecords(findings, np.flatnonzero(np.asarray(pending)), on_host)
            for k in results.records:
                for spins in states[k]:
                    results.add(k, spins[None])
            results.write_to_findings()
        return result_of(findings)

    sizes = (graph.n_spins, graph.n_edges, 2)
    of_terms = [jax.ShapeDtypeStruct((n_samples, size), dtype) for size in sizes]
    proved, pending, terms = jax.pure_callback(
        try_proofs, (shapes, shapes.proven, of_terms), samples, vmap_method="sequential"
    )

    def search_the_rest() -> GroundState:
        if options.method == "max_product":
            limit = options.max_sweeps or default_sweeps(graph.n_spins)
            found = max_product(ends_of(graph), *terms[:2], options.seed, limit)
        else:
            found = _search_in_program(graph, options, terms, pending, numbers), None
        new = jax.pure_callback(
            pick_best, shapes, samples, pending, *found, vmap_method="sequential"
        )
        return jax.tree.map(lambda x, y: jnp.where(pending, x.T, y.T).T, new, proved)

    if options.method in WITHOUT_SEARCH or is_always_exact(graph, options.method):
        return proved
    return lax.cond(pending.any(), search_the_rest, lambda: proved)
