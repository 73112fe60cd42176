"""Solve a large batch in parts.

On a CPU they run side by side, where XLA alone leaves cores idle. Between two parts, a call can
show its progress and stop.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxloop.engine.problem import Problem, label_leaves
from jaxloop.methods.sampling.sampler import Sampler, samples_per_chain_set
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import blank_like, is_traced, is_tracing, take
from jaxloop.numerics.batching import ceil_div, padded_groups
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.threads import count_cores, map_in_threads

_MIN_FLOATS = 2**21  # the effort of a part that is worth a thread
_MOST_PARTS = 64  # for each thread; joining more would take long to compile
_MAX_BLOCKS = 16  # in memory at once


def _count_threads(problem: Problem, effort: int) -> int:
    """Choose how many threads share a batch, by the cores, the work and the memory; 1 if traced.

    `effort` is the cost of one instance, as from `effort_of`.
    """
    if not problem.offset.ndim or problem.kernel.calls_lapack:
        return 1
    n_parts = ceil_div(len(problem.offset), samples_per_chain_set(problem.kernel))
    by_work = math.prod(problem.shape) * effort // _MIN_FLOATS
    by_memory = _MAX_BLOCKS * tuning().block_floats // max(problem.footprint, tuning().block_floats)
    count = min(count_cores(), n_parts, by_work, by_memory)
    return count if count > 1 and not is_traced(problem) and not is_tracing() else 1


@bounded_jit
def _take_samples(leaves: list[jax.Array], samples: jax.Array) -> list[jax.Array]:
    """Gather the given samples from the first axis of each array."""
    return [take(x, samples) for x in leaves]


@functools.partial(bounded_jit, static=(1,))
def _join(parts: list[Any], n_samples: int) -> Any:
    """Concatenate the parts' results along the samples, and drop the padding beyond `n_samples`."""
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:n_samples], *parts)


def _count_parts(problem: Problem, effort: int, n_threads: int) -> int:
    """Choose into how many parts a monitored batch is cut: about one for each block of work.

    Monte Carlo needs no more parts than threads, since it can stop between its segments.
    """
    n_blocks = math.prod(problem.shape) * effort // tuning().block_floats
    if n_blocks <= n_threads or isinstance(problem.kernel, Sampler) or not problem.offset.ndim:
        return n_threads
    if is_traced(problem) or is_tracing():
        return 1
    return min(len(problem.offset), n_threads * min(n_blocks // n_threads, _MOST_PARTS))


def in_parts(
    compute: Callable[[Problem], Any], problem: Problem, effort: int, monitor: Monitor | None
) -> Any:
    """Give compute(problem), cutting a large batch into parts that run in threads or one by one.

    Every result must have the samples on its first axis. `effort` is the cost of one instance.
    Parts that the time limit does not let begin are NaN, and not converged.
    """
    n_threads = _count_threads(problem, effort)
    count = n_threads if monitor is None else _count_parts(problem, effort, n_threads)
    if count == 1:
        return compute(problem)
    n_samples = len(problem.offset)
    together = samples_per_chain_set(problem.kernel)
    size = together * ceil_div(ceil_div(n_samples, together), count)
    problem = dataclasses.replace(
        problem, has_one_core=n_threads > 1 and 2 * n_threads > count_cores()
    )
    leaves, structure = jax.tree.flatten(problem)
    is_split = jax.tree.leaves(label_leaves(problem, True, False))
    own = [leaf for leaf, flag in zip(leaves, is_split, strict=True) if flag]
    watch = monitor if monitor and not isinstance(problem.kernel, Sampler) else Monitor()
    groups = padded_groups(n_samples, size).astype(np.int32)
    watch.expect(n_samples, "sample")

    def solve_part(k: int) -> Any:
        if k >= n_threads and watch.must_stop():
            return None
        part = _take_samples(own, groups[k])
        merged = [part.pop(0) if flag else x for x, flag in zip(leaves, is_split, strict=True)]
        result = watch.wait(compute(jax.tree.unflatten(structure, merged)))
        watch.update(min(size, n_samples - k * size))
        return result

    numbers = range(len(groups))
    if n_threads > 1:
        results = map_in_threads(solve_part, numbers, n_threads)
    else:  # in this thread, which may have settings of its own, such as the default device
        results = [solve_part(k) for k in numbers]
    return _join([blank_like(results[0]) if x is None else x for x in results], n_samples)
