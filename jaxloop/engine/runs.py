"""Pool several independent runs on each sample, so that a lone sample uses more than one core."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.engine.fallback import Compute, Result
from jaxloop.engine.parts import in_parts
from jaxloop.engine.problem import Problem, map_sample_arrays
from jaxloop.monitor import Monitor
from jaxloop.numerics.compiling import bounded_jit

_INDEX_STRIDE = 2**30  # between the indices of a sample's runs; no sample's own is so large


def _repeated(problem: Problem, n_runs: int) -> Problem:
    """Repeat a problem along a new first batch axis of `n_runs`, with other noise for each run."""
    repeated = map_sample_arrays(lambda x: jnp.broadcast_to(x, (n_runs, *x.shape)), problem)
    index = np.add.outer(_INDEX_STRIDE * np.arange(n_runs), np.asarray(problem.index))
    return dataclasses.replace(repeated, index=index.astype(np.uint32))


@bounded_jit
def _pooled(results: Result) -> Result:
    """Combine the results of independent runs, which lie on the first axis, into one.

    Values are averaged, and errors become those of the mean. Flags, iterations and residuals are
    those of the worst run.
    """

    def pool(path: Any, values: Array) -> Array:
        name = getattr(path[-1], "name", "")
        if values.dtype == bool:
            return values.any(axis=0) if name == "trapped" else values.all(axis=0)
        if name in ("iterations", "residual"):
            return values.max(axis=0)
        if name.endswith("error"):
            errors = jax.lax.stop_gradient(values)
            return jnp.sqrt((errors**2).sum(axis=0)) / len(values)
        return values.mean(axis=0)

    return jax.tree.map_with_path(pool, results)


def in_runs(
    compute: Compute, problem: Problem, n_runs: int, effort: int, monitor: Monitor | None
) -> Result:
    """Give compute(problem), averaged over `n_runs` runs with independent noise.

    The results must be linear in what is sampled. `effort` and `monitor` are as for `in_parts`.
    """
    if n_runs == 1:
        return in_parts(compute, problem, effort, monitor)
    return _pooled(in_parts(compute, _repeated(problem, n_runs), effort, monitor))
