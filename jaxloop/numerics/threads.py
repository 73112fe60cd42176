"""Run compiled programs side by side on the cores of a CPU."""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import threadpoolctl

from jaxloop.numerics.arrays import float_dtype, is_traced, precision
from jaxloop.numerics.devices import chosen_device, default_devices, tuning

_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


def count_cores() -> int:
    """Count the CPU cores that a batch can be split over.

    The count is 1 on an accelerator or with several devices, where threads would not help.
    """
    if tuning().is_accelerator or len(default_devices()) * jax.process_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def map_in_threads(job: Callable[[Any], Any], inputs: Iterable[Any], n_threads: int) -> list[Any]:
    """Run `job` on each input in a pool of threads, and list the finished results in order.

    Each thread uses the caller's x64 setting and default device.
    """
    is_double, device = float_dtype() == jnp.float64, chosen_device()

    def run(item: Any) -> Any:
        with precision(is_double), jax.default_device(device):
            return jax.block_until_ready(job(item))

    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(run, inputs))
    finally:  # after an interrupt, the threads end their current step in the background
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def _blas_libraries() -> threadpoolctl.ThreadpoolController:
    """Find the BLAS libraries, among them SciPy's, whose LAPACK JAX calls on a CPU."""
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give BLAS one thread, for the length of a `with` statement or a decorated call.

    On small matrices those threads gain nothing, and on a busy machine they wait for each other in
    every call.
    """
    with _blas_lock:
        _blas_limits.append(_blas_libraries().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:  # the first entry, which holds the user's setting, goes last
            _blas_limits.pop().restore_original_limits()


def with_one_blas_thread(job: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap `job` so that BLAS has one thread until its results are ready, if it runs on a CPU."""

    @one_blas_thread()
    def run(argument: Any) -> Any:
        result = job(argument)
        return result if is_traced(result) else jax.block_until_ready(result)

    return job if tuning().is_accelerator else run
