"""Run compiled programs side by side on the cores of a CPU."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from jaxloop.numerics.arrays import float_dtype, precision


def count_cores() -> int:
    """Count the CPU cores that a batch can be split over.

    The count is 1 on an accelerator or with several devices, where threads would not help.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def map_in_threads(job: Callable[[Any], Any], inputs: Iterable[Any], n_threads: int) -> list[Any]:
    """Run `job` on each input in a pool of threads, and list the finished results in order.

    Each thread uses the caller's x64 setting.
    """
    is_double = float_dtype() == jnp.float64

    def run(item: Any) -> Any:
        with precision(is_double):
            return jax.block_until_ready(job(item))

    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(run, inputs))
    finally:  # after an interrupt, the threads end their current step in the background
        pool.shutdown(wait=False, cancel_futures=True)
