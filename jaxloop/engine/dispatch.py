"""From a model and a method to the problems that a compiled function takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.engine.flags import warn_if_flagged
from jaxloop.engine.problem import Problem, build_problem, checked_request
from jaxloop.engine.threads import in_threads
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods import resolve
from jaxloop.methods.base import Method
from jaxloop.methods.blocks import BlockMethod
from jaxloop.model import Ising, check_model
from jaxloop.solution import SOLUTION_FIELDS, Solution


def compute_for_model(
    compute: Callable[[Problem], Any],
    model: Ising,
    beta: ArrayLike,
    method: BlockMethod,
    *extras: str,
    index: Any = None,
) -> Any:
    """compute(problem) for a model; member by member for a stack that `method` cannot pad.

    `index` numbers the samples, if they are part of a longer run.
    """
    graph = model.graph
    if not isinstance(graph, GraphStack) or method.takes_stacks:
        method = method.for_request(checked_request(model, beta))
        problem = build_problem(model, beta, method, *extras, index=index)
        return in_threads(compute, problem, method.effort(graph))
    results = [
        compute(build_problem(model[index], beta, method.for_member(index, member), *extras))
        for index, member in enumerate(graph.members)
    ]

    def join(path: Any, *parts: Array) -> Array:
        name = getattr(path[-1], "name", "") if path else ""
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        if name.startswith(("magnetization", "correlation")):
            shape[-1] = graph.n_spins if name.startswith("magnetization") else graph.n_edges
        return jnp.stack([pad_to(part, shape) for part in parts])

    if isinstance(results[0], Solution):
        # Members may have run different methods, each with fields of its own.
        lacking = {
            name: None for name in SOLUTION_FIELDS for x in results if getattr(x, name) is None
        }
        results = [dataclasses.replace(x, method=results[0].method, **lacking) for x in results]
    return jax.tree.map_with_path(join, *results)


def pad_to(array: Array, shape: list[int]) -> Array:
    widths = [(0, size - now) for size, now in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths) if widths else array


def compute_and_warn(
    compute: Callable[[Problem], tuple[Array, Array, Array]],
    model: Ising,
    beta: ArrayLike,
    method: str | Method,
    *extras: str,
) -> Array:
    """For a `compute` that returns (value, converged, physical)."""
    chosen = resolve(method, check_model(model).graph)
    value, converged, physical = compute_for_model(compute, model, beta, chosen, *extras)
    warn_if_flagged(chosen, converged, physical)
    return value
