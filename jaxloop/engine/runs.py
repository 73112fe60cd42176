"""Several independent runs on one sample, pooled: a lone sample then uses more than one core."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.engine.fallback import Compute, Result
from jaxloop.engine.parts import in_parts
from jaxloop.engine.problem import Problem, by_sample
from jaxloop.monitor import Monitor

_STREAMS_APART = 2**30  # no sample has so large a number


def _repeated(problem: Problem, n_runs: int) -> Problem:
    def repeat(leaf: Any, is_split: bool) -> Any:
        return jnp.broadcast_to(leaf, (n_runs, *leaf.shape)) if is_split else leaf

    index = np.add.outer(_STREAMS_APART * np.arange(n_runs), np.asarray(problem.index)).astype(
        np.uint32
    )
    repeated = jax.tree.map(repeat, problem, by_sample(problem, True, False))
    return dataclasses.replace(repeated, index=index)


@jax.jit
def _pooled(results: Result) -> Result:
    def pool(path: Any, values: Array) -> Array:
        name = getattr(path[-1], "name", "")
        if values.dtype == bool:
            return values.any(axis=0) if name == "trapped" else values.all(axis=0)
        if name in ("iterations", "residual"):
            return values.max(axis=0)
        if name.endswith("_error"):
            errors = jax.lax.stop_gradient(values)
            return jnp.sqrt((errors**2).sum(axis=0)) / len(values)
        return values.mean(axis=0)

    return jax.tree.map_with_path(pool, results)


def in_runs(
    compute: Compute, problem: Problem, n_runs: int, effort: int, monitor: Monitor | None
) -> Result:
    """compute(problem), for results that are linear in what is sampled."""
    if n_runs == 1:
        return in_parts(compute, problem, effort, monitor)
    return _pooled(in_parts(compute, _repeated(problem, n_runs), effort, monitor))
