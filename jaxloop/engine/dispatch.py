"""Run a compiled function on a model: or on each member of a stack, and warn about flags."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.engine.fallback import Compute, Result
from jaxloop.engine.flags import report_flags
from jaxloop.engine.routing import Router
from jaxloop.flag_log import logging_flags
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods import as_method
from jaxloop.methods.base import Method, as_reported
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.kernel import TRAPPED
from jaxloop.model import Ising, check_model
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import blank_like
from jaxloop.solution import SOLUTION_FIELDS, is_solution


def compute_for_model(
    compute: Compute,
    model: Ising,
    beta: ArrayLike,
    method: BuiltIn,
    *extras: str,
    index: Any = None,
    monitor: Monitor | None = None,
) -> Result:
    """Run compute(problem) by the method's first route, and by its fallbacks where that fails.

    A stack is solved member by member if the method takes no stacks. `extras` name further results
    that the kernel should give. `index` numbers the samples, if they are part of a longer average.
    With a `monitor`, the work is done in steps that report to it. Nothing warns about the flags.
    A `Solution` names the method that gave all its instances, or else the one that was asked for.
    """
    graph, router = model.graph, Router(compute, method, extras, monitor)
    if not isinstance(graph, GraphStack) or method.takes_stack(graph):
        value, flags = router.run(model, beta, index)
    else:
        results: list[Result] = []
        for k in range(len(graph.members)):
            if results and monitor and monitor.must_stop():
                break
            results.append(router.run(model[k], beta, k if index is None else index[k], k))
        value, flags = _join_members(graph, results)

    def with_method(node: Any) -> Any:
        if not is_solution(node):
            return node
        ran = router.ran
        is_one_method = all(other is ran[0] or other == ran[0] for other in ran)
        return dataclasses.replace(node, method=as_reported(ran[0] if is_one_method else method))

    return jax.tree.map(with_method, value, is_leaf=is_solution), flags


def _join_members(graph: GraphStack, results: list[Result]) -> Result:
    """Stack the members' results, with padding. Members that a time limit left out are NaN."""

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

    joined = jax.tree.map(join_nodes, *results, is_leaf=is_solution)
    if n_left := len(graph.members) - len(results):
        rest = blank_like(jax.tree.map(lambda x: x[np.zeros(n_left, int)], joined))
        return jax.tree.map(lambda *x: jnp.concatenate(x), joined, rest)
    return joined


def pad_to(array: Array, shape: list[int]) -> Array:
    """Pad an array with zeros at the end of each axis, up to `shape`."""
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
) -> Result:
    """Run `compute_for_model` for a public call, with a progress bar, a time limit and a warning.

    It warns once if instances are flagged. `if_cut_short` is the sentence of that warning which
    says what the time limit did to the result.
    """
    chosen = as_method(method)
    with Monitor(progress, time_limit) as monitor, logging_flags(None):
        value, flags = compute_for_model(
            compute, check_model(model), beta, chosen, TRAPPED, *extras, monitor=monitor
        )
        monitor.wait(flags)
    cut = (
        f"before the time limit of {time_limit:g} s. {if_cut_short}"
        if monitor.was_cut_short
        else None
    )
    report_flags(model, chosen, flags, cut)
    return value, flags
