"""Solve the instances that one route has flagged again, by the next route."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxloop.engine.flags import Flags
from jaxloop.engine.problem import Problem, map_sample_arrays
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import is_traced, precision
from jaxloop.numerics.batching import any_under_vmap
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.solution import SOLUTION_FIELDS, is_solution

Result = tuple[Any, Flags]  # each leaf starts with the batch and the temperatures
Compute = Callable[[Problem], Result]

_EPS = np.finfo(np.float32).eps


def _sample_of(problem: Problem, number: Any) -> Problem:
    """Give the problem of one sample, whose index in the flattened batch is `number`."""
    size, rank = problem.offset.size, problem.offset.ndim
    return map_sample_arrays(
        lambda x: jnp.asarray(x).reshape(size, *x.shape[rank:])[number], problem
    )


def _with_fields_of(old: Any, new: Any) -> Any:
    """Give `new` with exactly the optional fields and the method of `old`, if they are solutions.

    Routes fill different fields of a `Solution`. Those that `new` lacks become zeros.
    """
    if not is_solution(old):
        return new
    fields = {name: getattr(old, name) for name in SOLUTION_FIELDS - {"method"}}
    for name, value in fields.items():
        if value is not None:
            replacement = getattr(new, name)
            fields[name] = jnp.zeros_like(value) if replacement is None else replacement
    return dataclasses.replace(old, **fields)


@bounded_jit
def _replace_failed(old: Result, new: Result, failed: Bool[Array, "*temperatures"]) -> Result:
    """Give one sample's result from `new` at the betas that `failed`, and else from `old`."""

    def choose(kept: Array, fresh: Array) -> Array:
        trailing = tuple(range(failed.ndim, kept.ndim))
        return jnp.where(jnp.expand_dims(failed, trailing), fresh, kept)

    return jax.tree.map(choose, old, jax.tree.map(_with_fields_of, old, new, is_leaf=is_solution))


def retry(
    compute: Compute,
    problem: Problem,
    result: Result,
    failed: Bool[Array, "*shape"],
    monitor: Monitor,
) -> Result:
    """Give `result` with its `failed` instances replaced by those of compute(problem).

    Only the samples that hold a failed instance are computed, one at a time. Once the time is up,
    the remaining ones keep their old result.
    """
    batch, n_samples = problem.offset.shape, problem.offset.size
    flat = jax.tree.map(lambda x: x.reshape(n_samples, *x.shape[len(batch) :]), (result, failed))

    def redo(number: Any, old: Result, failed: Array) -> Result:
        return _replace_failed(old, compute(_sample_of(problem, number)), failed)

    def redo_if_needed(row: tuple[Array, Result, Array]) -> Result:
        # With the checkpoint, a branch that is not taken reserves no memory for its derivative.
        return lax.cond(any_under_vmap(row[2].any()), jax.checkpoint(redo), lambda *_: row[1], *row)

    if is_traced(failed):
        redone = lax.map(redo_if_needed, (jnp.arange(n_samples), *flat))
    else:
        numbers = np.flatnonzero(np.asarray(flat[1]).reshape(n_samples, -1).any(axis=1))
        rows: list[Result] = []
        for k in map(np.int32, numbers):
            old, fails = jax.tree.map(lambda x, k=k: x[k], flat)
            rows.append(old if rows and monitor.must_stop() else monitor.wait(redo(k, old, fails)))
        redone = jax.tree.map(lambda x, *new: x.at[numbers].set(jnp.stack(new)), flat[0], *rows)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), redone)


def in_float64(compute: Compute) -> Compute:
    """Wrap `compute` so that it works in float64, and rounds its results to float32."""

    def convert(arrays: Any, dtype: type) -> Any:
        values = jax.device_get(arrays)
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, values)

    def with_rounding(node: Any) -> Any:
        if getattr(node, "error", None) is not None:
            return node._replace(error=node.error + _EPS * np.abs(node.value))
        if not is_solution(node):
            return node
        names = (name for name in SOLUTION_FIELDS if f"{name}_error" in SOLUTION_FIELDS)
        errors = {f"{x}_error": vars(node)[f"{x}_error"] + _EPS * abs(vars(node)[x]) for x in names}
        return dataclasses.replace(node, **errors)

    def run(problem: Problem) -> Result:
        with precision(is_double=True):
            value, flags = convert(compute(convert(problem, np.float64)), np.float32)
        return jax.device_put((with_rounding(value), flags))

    return run
