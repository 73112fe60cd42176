"""`ground_state`: choose a route for each sample, and make the energy differentiable."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxloop.coefficients import coefficients_of, is_as_given
from jaxloop.errors import warn
from jaxloop.flag_log import is_logging, log_flags, logging_flags
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.ground.findings import Findings
from jaxloop.ground.landscape import ModelArrays, ends_of, masks_of
from jaxloop.ground.listing import list_low_states
from jaxloop.ground.max_product import default_sweeps, max_product
from jaxloop.ground.options import MIN_HITS, RUNS, Options
from jaxloop.ground.proofs import prove
from jaxloop.ground.records import record_max_product
from jaxloop.ground.result import GroundState
from jaxloop.ground.search import search
from jaxloop.ground.traced import find_traced, rounded_down
from jaxloop.model import Ising, check_model
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import is_traced, is_tracing, precision
from jaxloop.numerics.seeds import Seed
from jaxloop.request import checked_request


def ground_state(
    model: Ising,
    method: str = "auto",
    *,
    n_states: int = 1,
    seed: Seed = 0,
    max_sweeps: int | None = None,
    time_limit: float | None = None,
    runs: int = RUNS,
    min_hits: int | None = MIN_HITS,
    progress: bool | None = None,
) -> GroundState:
    """Find a state of the lowest energy, with a proof where one is in reach.

    The search makes rounds of independent runs, each round twice as long as the last, until enough
    runs have reached the lowest energy found. Runs anneal or, against constraints that penalties
    encode, search by tabu moves. If the effort ends first, there is a warning. An
    interrupt ends it too, and returns the best state so far. `energy` can be differentiated with
    respect to J, h and the offset.

    Args:
        model: One model, or a batch of them. Clamped spins keep their values.
        method: "exact" eliminates the spins of a narrow graph, and counts the ground states. "cut"
            solves a model of any size whose couplings are not frustrated. "matching" solves a
            planar one at zero field, and needs the extra "planar". "search" takes any model. "auto"
            chooses among these four for each sample. "max_product" is belief propagation at zero
            temperature, which is exact on trees.
        n_states: How many of the lowest distinct states to list in `states`. The list is exact on
            narrow graphs, and else holds the lowest that were met.
        seed: The seed of the search, and of max-product's choice between equal states: an integer
            or a JAX key.
        max_sweeps: The effort: the most sweeps of one run, or of max-product. For the search, None
            is no limit if there is a time limit, and else about half a minute's work for each
            sample on two CPU cores.
        time_limit: The most seconds that the search may take for the whole batch, or None.
            Compilation, the bound and the exact routes come on top. The result then depends on the
            machine's speed.
        runs: The independent runs in each round. More fill more cores, or a GPU.
        min_hits: The search ends once so many runs have reached its energy. With None, it uses all
            its effort, and `converged` needs 8.
        progress: Whether to show the search's progress. None shows it in a terminal or a notebook,
            once the job has run a little.

    Returns:
        A `GroundState`. Its `spins` have the shape batch + (N,), and `energy`, `lower_bound`,
        `proven` and the rest have the batch's shape.

    Examples:
        >>> import jaxloop as jl
        >>> triangle = jl.Ising(jl.graphs.complete(3), J=-1.0)
        >>> jl.ground_state(triangle)
        GroundState('exact', energy=-1, proven=True, count=6)
        >>> jl.ground_state(triangle.clamp({0: +1, 1: +1})).spins.tolist()
        [1, 1, -1]
        >>> jl.ground_state(triangle, n_states=7).energies.tolist()
        [-1.0, -1.0, -1.0, -1.0, -1.0, -1.0, 3.0]
    """
    options = Options(method, seed, max_sweeps, time_limit, runs, min_hits, progress, n_states)
    # The monitor gives a clean exit after Ctrl-C. The search has its own bar and clock.
    with Monitor(), logging_flags(None):
        result = find_ground_state(check_model(model), options)
    if is_logging():
        if result.interrupted:
            raise KeyboardInterrupt  # a search that was cut short must not enter an average
        is_broken = result.energy != result.energy
        log_flags(model, ~result.converged, is_broken, is_broken & False)
    elif not is_traced(result.converged):
        _warn_if_unsettled(result, options)
    return result


def find_ground_state(model: Ising, options: Options, numbers: Any = None) -> GroundState:
    """Compute the `GroundState` of a model or batch as `ground_state` does, but without a warning.

    `numbers` are the samples' indices in a longer average, on which their noise depends.
    """
    graph, J, h, *_ = checked_request(model, 1.0)
    batch, size = h.shape[:-1], math.prod(h.shape[:-1])
    numbers = np.arange(size) if numbers is None else numbers
    clamped = 0.0 if model.clamped is None else model.clamped
    # A vacancy has no terms, so as a clamped spin it changes neither the energy nor the count.
    clamped = clamped if model.vacant is None else clamped + model.vacant
    offset, clamped = jnp.broadcast_to(model.offset, batch), jnp.broadcast_to(clamped, h.shape)
    arrays: tuple[Any, ...] = (J, h, offset, clamped)
    samples = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(batch) :]), ModelArrays(*arrays))
    values = lax.stop_gradient(samples)
    given = coefficients_of(model).flattened() if is_as_given(model) else None
    if is_traced((values, options.seed)) or is_tracing():
        result = find_traced(graph, values, given, options, numbers)
    else:
        result = _find(Findings.unsolved(graph, values, given), options, numbers)
    if model.vacant is not None:
        is_occupied = (model.vacant == 0).reshape(size, 1, -1)
        states = result.states * (is_occupied if is_traced(result) else np.asarray(is_occupied))
        result = dataclasses.replace(result, states=states, spins=states[:, 0])
    if is_traced(samples):
        changes = jax.tree.map(jnp.subtract, samples, values)
        result = _with_derivatives(graph, result, changes)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:])[()], result)


def _find(findings: Findings, options: Options, numbers: np.ndarray) -> GroundState:
    """Find ground states of concrete samples: by exact routes, then by search or max-product."""
    graph = findings.landscapes.graph
    prove(findings, options)
    if options.method == "max_product":
        terms = ends_of(graph), findings.landscapes.h, findings.landscapes.J
        limit = options.max_sweeps or default_sweeps(graph.n_spins)
        with precision(is_double=True):
            beliefs = jax.block_until_ready(max_product(*terms, options.seed, limit))
            record_max_product(findings, *jax.device_get(beliefs))
    elif findings.pending().size:
        search(findings, options, numbers)
    list_low_states(findings, options)
    return findings.to_ground_state(options.n_states)


def _with_derivatives(graph: Graph | GraphStack, result: GroundState, changes: Any) -> GroundState:
    """Give `result` with energies and a lower bound that can be differentiated by J, h and offset.

    `changes` are `ModelArrays` of zeros that carry the model's tangents. A ground state stays the
    lowest under a small change, so the derivative is that of this fixed state's energy.
    """
    states = jnp.asarray(result.states, changes.h.dtype).swapaxes(0, 1)
    first, second = (jnp.take_along_axis(states, side[None], axis=2) for side in ends_of(graph))
    bonds = first * second * masks_of(graph)[1]
    each = changes.offset - (changes.J * bonds).sum(axis=2) - (changes.h * states).sum(axis=2)
    bound = result.lower_bound
    bound = bound if is_traced(bound) else rounded_down(np.asarray(bound), each.dtype)
    energies = each.T + result.energies
    return dataclasses.replace(
        result, energy=energies[:, 0], energies=energies, lower_bound=each[0] + bound
    )


def _warn_if_unsettled(result: GroundState, options: Options) -> None:
    """Warn once if an energy is NaN, the search was interrupted, or a sample did not converge."""
    unsettled, broken = ~np.asarray(result.converged), np.isnan(lax.stop_gradient(result.energy))
    of_batch = f"for {unsettled.sum()} of {unsettled.size} samples, " if unsettled.ndim else ""
    if np.any(broken):
        warn(
            f"ground_state: the terms of {np.sum(broken)} samples have no finite sum. "
            "Check their J and h for NaN and overflow."
        )
    elif np.any(result.rounded):
        warn(
            f"ground_state: {of_batch}rounding may have changed the model, so nothing is proven, "
            "and the energy may be off. float64 holds whole numbers up to 2^53. In float32, only "
            "a model that has not been through jit or a tree map keeps the terms that it was given."
        )
    elif result.interrupted:
        warn("ground_state: the search was interrupted. This is its best so far.")
    elif unsettled.any() and options.method == "max_product":
        warn(
            f"ground_state: {of_batch}max-product's messages did not settle, and the state may be "
            "far from the lowest. Use method='auto'."
        )
    elif np.any(unsettled & ((result.runs == 0) | (result.hits >= (options.min_hits or MIN_HITS)))):
        warn(
            f"ground_state: {of_batch}the couplings differ too much in size, or two states too "
            "little in energy, for a proof or a sure comparison. No energy is below lower_bound."
        )
    elif unsettled.any():
        count = "too few" if unsettled.ndim else f"only {result.hits} of {result.runs}"
        warn(
            f"ground_state: {of_batch}{count} runs reached the lowest energy found, so a lower one "
            "may well exist. Raise max_sweeps or time_limit."
        )
