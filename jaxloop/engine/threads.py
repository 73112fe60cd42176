"""Solve the parts of a large batch side by side on a CPU, where XLA alone leaves cores idle."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp

from jaxloop.engine.problem import Problem, by_sample
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.batching import ceil_div, even_split, pad_leading, tuning

_MIN_FLOATS = 2**21  # the footprint of a part that is worth a thread
_MAX_BLOCKS = 16  # in memory at once


def _count_threads(problem: Problem) -> int:
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not (one_cpu and problem.offset.ndim and problem.method.threads_help) or is_traced(problem):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    by_work = math.prod(problem.shape) * problem.footprint // _MIN_FLOATS
    by_memory = _MAX_BLOCKS * tuning().block_floats // max(problem.footprint, tuning().block_floats)
    return max(1, min(cores or 1, len(problem.offset), by_work, by_memory))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _split(leaves: list[jax.Array], count: int, size: int) -> list[list[jax.Array]]:
    padded = [pad_leading(x, count * size) for x in leaves]
    return [[x[k * size : (k + 1) * size] for x in padded] for k in range(count)]


@functools.partial(jax.jit, static_argnums=1)
def _join(parts: list[Any], n_samples: int) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:n_samples], *parts)


def in_threads(compute: Callable[[Problem], Any], problem: Problem) -> Any:
    """compute(problem), where every result has the samples on its first axis."""
    count = _count_threads(problem)
    if count == 1:
        return compute(problem)
    n_samples = len(problem.offset)
    size = even_split(n_samples, ceil_div(n_samples, count))
    leaves, structure = jax.tree.flatten(problem)
    is_split = jax.tree.leaves(by_sample(problem, True, False))
    own = [leaf for leaf, flag in zip(leaves, is_split, strict=True) if flag]
    # The precision may be set for the calling thread alone.
    precision = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
    double = problem.h.dtype == jnp.float64

    def solve_part(part: list[jax.Array]) -> Any:
        merged = [part.pop(0) if flag else x for x, flag in zip(leaves, is_split, strict=True)]
        with precision(double):
            return jax.block_until_ready(compute(jax.tree.unflatten(structure, merged)))

    with ThreadPoolExecutor(count) as pool:
        return _join(
            list(pool.map(solve_part, _split(own, ceil_div(n_samples, size), size))), n_samples
        )
