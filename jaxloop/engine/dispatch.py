"""From a model and a method to the problems that a compiled function takes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.engine.fallback import Compute, is_solution, retry
from jaxloop.engine.flags import Flags, warn_if_flagged
from jaxloop.engine.problem import problem_of
from jaxloop.engine.runs import in_runs
from jaxloop.engine.stepping import stepped
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods import resolve
from jaxloop.methods.base import Method, without_traced_seed
from jaxloop.methods.blocks import BlockMethod
from jaxloop.model import Ising, check_model
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import blank_like, is_traced
from jaxloop.request import checked_request
from jaxloop.solution import SOLUTION_FIELDS

# As an extra, it is dropped again unless the request is symmetric.
TEST_FOR_TRAPS = "trapped"


class Outcome(NamedTuple):
    value: Any
    flags: Flags
    method: Method  # the route that gave all instances, or else the method that chose the routes


def compute_for_model(
    compute: Compute,
    model: Ising,
    beta: ArrayLike,
    method: BlockMethod,
    *extras: str,
    index: Any = None,
    monitor: Monitor | None = None,
) -> Outcome:
    """compute(problem) for a model; member by member for a stack that `method` cannot pad.

    `index` numbers the samples, if they are part of a longer run. With a `monitor`, the work is
    done in steps that report to it.
    """
    graph, compute = model.graph, compute if monitor is None else stepped(compute, monitor)
    if not isinstance(graph, GraphStack) or method.takes_stacks:
        return _along_routes(compute, model, beta, method, extras, index, monitor)
    numbers = np.arange(len(graph.members)) if index is None else index
    outcomes: list[Outcome] = []
    for k, member in enumerate(graph.members):
        if outcomes and monitor and monitor.must_stop():
            break
        own = method.for_member(k, member)
        outcomes.append(_along_routes(compute, model[k], beta, own, extras, numbers[k], monitor))
    value, flags = _join_members(graph, [outcome[:2] for outcome in outcomes])
    if n_left := len(graph.members) - len(outcomes):
        rest = blank_like(jax.tree.map(lambda x: x[np.zeros(n_left, int)], (value, flags)))
        value, flags = jax.tree.map(lambda *x: jnp.concatenate(x), (value, flags), rest)
    ran = method.summarize_members([outcome.method for outcome in outcomes])
    return Outcome(value, flags, ran)


def _along_routes(
    compute: Compute,
    model: Ising,
    beta: ArrayLike,
    method: BlockMethod,
    extras: tuple[str, ...],
    index: Any,
    monitor: Monitor | None,
) -> Outcome:
    request = checked_request(model, beta)
    if TEST_FOR_TRAPS in extras and not method.may_be_trapped(request):
        extras = tuple(name for name in extras if name != TEST_FOR_TRAPS)
    first, *later = method.routes(request)
    problem = problem_of(model, request, first, extras, index)
    result, ran = in_runs(compute, problem, first.effort(model.graph), monitor), [first]
    for route in later:
        flags = result[1] if monitor is None else monitor.wait(result[1])
        failed = ~(flags.physical if route.is_last_resort else flags.converged & flags.physical)
        if not is_traced(failed) and (not np.any(failed) or (monitor and monitor.must_stop())):
            break
        next_problem = problem_of(model, request, route, extras, index)
        result = retry(compute, next_problem, result, failed, monitor or Monitor())
        ran = [route] if not is_traced(failed) and np.all(failed) else [*ran, route]
    return Outcome(result[0], result[1], method.summarize_routes(ran))


def _join_members(graph: GraphStack, results: list[Any]) -> tuple[Any, Flags]:
    def join(path: Any, *parts: Array) -> Array:
        name = getattr(path[-1], "name", "") if path else ""
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        if name.startswith(("magnetization", "correlation")):
            shape[-1] = graph.n_spins if name.startswith("magnetization") else graph.n_edges
        return jnp.stack([pad_to(part, shape) for part in parts])

    def join_nodes(*parts: Any) -> Any:
        if is_solution(parts[0]):
            # Members may have run different methods, each with fields of its own.
            lacking = {
                name: None for name in SOLUTION_FIELDS for x in parts if getattr(x, name) is None
            }
            parts = tuple(dataclasses.replace(x, method=parts[0].method, **lacking) for x in parts)
        return jax.tree.map_with_path(join, *parts)

    return jax.tree.map(join_nodes, *results, is_leaf=is_solution)


def pad_to(array: Array, shape: list[int]) -> Array:
    widths = [(0, size - now) for size, now in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths) if widths else array


def compute_and_warn(
    compute: Compute,
    model: Ising,
    beta: ArrayLike,
    method: str | Method,
    *extras: str,
    progress: bool | None = None,
    time_limit: float | None = None,
    if_cut_short: str = "Their values may be far off, or NaN.",
) -> Outcome:
    """A user's call. `if_cut_short` tells in the warning what the time limit did to the result."""
    chosen = resolve(method, check_model(model).graph)
    with Monitor(progress, time_limit) as monitor:
        outcome = compute_for_model(
            compute, model, beta, chosen, TEST_FOR_TRAPS, *extras, monitor=monitor
        )
        monitor.wait(outcome.flags)
    cut = (
        f"before the time limit of {time_limit:g} s. {if_cut_short}"
        if monitor.was_cut_short
        else None
    )
    warn_if_flagged(chosen, outcome.flags, cut)
    return outcome._replace(method=without_traced_seed(outcome.method))
