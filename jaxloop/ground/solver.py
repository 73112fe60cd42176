"""`ground_state`: choose a route for each sample, and make the energy differentiable."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxloop.errors import warn
from jaxloop.flag_log import is_logging, log_flags, logging_flags
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.ground.findings import Findings
from jaxloop.ground.landscape import ModelArrays, ends_of, masks_of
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
    seed: Seed = 0,
    max_sweeps: int | None = None,
    time_limit: float | None = None,
    runs: int = RUNS,
    min_hits: int | None = MIN_HITS,
    progress: bool | None = None,
) -> GroundState:
    """Find a state of the lowest energy, with a proof where one is in reach.

    The search makes rounds of independent runs, each round twice as long as the last, until enough
    runs have reached the lowest energy found. If the effort ends first, there is a warning. An
    interrupt ends it too, and returns the best state so far. `energy` can be differentiated with
    respect to J, h and the offset.

    Args:
        model: One model, or a batch of them. Clamped spins keep their values.
        method: "exact" eliminates the spins of a narrow graph, and counts the ground states. "cut"
            solves a model of any size whose couplings are not frustrated. "matching" solves a
            planar one at zero field, and needs the extra "planar". "search" takes any model. "auto"
            chooses among these four for each sample. "max_product" is belief propagation at zero
            temperature, which is exact on trees.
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
    """
    options = Options(method, seed, max_sweeps, time_limit, runs, min_hits, progress)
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
    offset, clamped = jnp.broadcast_to(model.offset, batch), jnp.broadcast_to(clamped, h.shape)
    arrays: tuple[Any, ...] = (J, h, offset, clamped)
    samples = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(batch) :]), ModelArrays(*arrays))
    values = lax.stop_gradient(samples)
    if is_traced((values, options.seed)) or is_tracing():
        result = find_traced(graph, values, options, numbers)
    else:
        result = _find(graph, ModelArrays(*map(np.asarray, values)), options, numbers)
    if model.vacant is not None:
        result = _without_vacancies(result, (model.vacant != 0).reshape(size, -1))
    if is_traced(samples):
        changes = jax.tree.map(jnp.subtract, samples, values)
        result = _with_derivatives(graph, result, changes)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:])[()], result)


def _find(
    graph: Graph | GraphStack, samples: ModelArrays, options: Options, numbers: np.ndarray
) -> GroundState:
    """Find ground states of concrete samples: by exact routes, then by search or max-product."""
    findings = Findings.unsolved(graph, samples)
    prove(findings, options)
    if options.method == "max_product":
        terms = ends_of(graph), findings.landscapes.h, findings.landscapes.J
        limit = options.max_sweeps or default_sweeps(graph.n_spins)
        with precision(is_double=True):
            beliefs = jax.block_until_ready(max_product(*terms, options.seed, limit))
            record_max_product(findings, *jax.device_get(beliefs))
    elif findings.pending().size:
        search(findings, options, numbers)
    return findings.to_ground_state()


def _without_vacancies(result: GroundState, is_vacant: Any) -> GroundState:
    """Remove the vacancies, which the routes take for free spins, from the states and the count."""
    backend: Any = jnp if is_traced((result, is_vacant)) else np
    is_vacant = backend.asarray(is_vacant)
    n_vacant = is_vacant.sum(axis=1, dtype=np.int32)
    entropy = result.entropy - math.log(2) * n_vacant.astype(result.entropy.dtype)
    with np.errstate(over="ignore"):
        # The vacancies alone may have made the count overflow.
        count = backend.where(
            backend.isinf(result.count),
            backend.round(backend.exp(entropy)),
            backend.ldexp(result.count, -n_vacant),
        )
    spins, entropy = result.spins * ~is_vacant, backend.where(count == 1, 0, entropy)
    return dataclasses.replace(result, spins=spins, count=count, entropy=entropy)


def _with_derivatives(graph: Graph | GraphStack, result: GroundState, changes: Any) -> GroundState:
    """Give `result` with an energy and a lower bound that can be differentiated by J, h and offset.

    `changes` are `ModelArrays` of zeros that carry the model's tangents. A ground state stays the
    lowest under a small change, so the derivative is that of this fixed state's energy.
    """
    spins = jnp.asarray(result.spins, changes.h.dtype)
    first, second = (jnp.take_along_axis(spins, side, axis=1) for side in ends_of(graph))
    bonds = first * second * masks_of(graph)[1]
    change = changes.offset - (changes.J * bonds).sum(axis=1) - (changes.h * spins).sum(axis=1)
    bound = result.lower_bound
    bound = bound if is_traced(bound) else rounded_down(np.asarray(bound), change.dtype)
    return dataclasses.replace(result, energy=change + result.energy, lower_bound=change + bound)


def _warn_if_unsettled(result: GroundState, options: Options) -> None:
    """Warn once if an energy is NaN, the search was interrupted, or a sample did not converge."""
    unsettled, broken = ~np.asarray(result.converged), np.isnan(lax.stop_gradient(result.energy))
    of_batch = f"for {unsettled.sum()} of {unsettled.size} samples, " if unsettled.ndim else ""
    if np.any(broken):
        warn(f"ground_state: the terms of {np.sum(broken)} samples have no finite sum.")
    elif result.interrupted:
        warn("ground_state: the search was interrupted. This is its best so far.")
    elif unsettled.any() and options.method == "max_product":
        warn(
            f"ground_state: {of_batch}max-product's messages did not settle, and the state may be "
            "far from the lowest. Use method='auto'."
        )
    elif unsettled.any() and not np.any(result.runs):
        warn(
            f"ground_state: {of_batch}the couplings differ too much in size, or two states too "
            "little in energy, for a proof. No energy is below lower_bound."
        )
    elif unsettled.any():
        count = "too few" if unsettled.ndim else f"only {result.hits} of {result.runs}"
        warn(
            f"ground_state: {of_batch}{count} runs reached the lowest energy found, so a lower one "
            "may well exist. Raise max_sweeps or time_limit."
        )
