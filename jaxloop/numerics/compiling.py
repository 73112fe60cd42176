"""`jax.jit` with a bounded cache, which releases the programs that were used least recently.

JAX keeps thousands of programs for each function. Each holds megabytes, and on a CPU three memory
maps for each of its kernels. Linux ends a process that has 65,530 maps.
"""

import collections
import functools
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

_MOST_PROGRAMS, _MOST_MAPS = 256, 20_000
_FEWEST_PROGRAMS = 24  # enough for any one call, even if the user's own programs hold the maps

_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()  # the threads of one batch must share a program


def count_memory_maps() -> int:
    """Count the memory maps of this process, or give 0 on a system that does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _make_room() -> None:
    """Release the oldest quarter of the programs if there are too many, or they map too much."""
    if len(_programs) <= _FEWEST_PROGRAMS:
        return
    if len(_programs) >= _MOST_PROGRAMS or count_memory_maps() > _MOST_MAPS:
        for _ in range(min(len(_programs) // 4, len(_programs) - _FEWEST_PROGRAMS)):
            _programs.popitem(last=False)
        gc.collect()  # JAX's caches refer to a program in cycles


def cached_program(key: Hashable, build: Callable[[], Any]) -> Any:
    """Give the program that is cached under `key`, or else the result of build(), now cached."""
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
        else:
            _make_room()
            _programs[key] = build()
        return _programs[key]


def release_programs() -> None:
    """Release all cached programs."""
    with _lock:
        _programs.clear()


def signature_of(arguments: Any) -> Hashable:
    """Give the structure of a pytree with the shapes and types of its leaves, as a key."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((getattr(x, "shape", ()), getattr(x, "dtype", None)) for x in leaves)


def separate_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Give jax.jit(function, **options) with caches of its own, which end when it is dropped."""
    return jax.jit(functools.wraps(function)(lambda *arguments: function(*arguments)), **options)


def bounded_jit(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Compile a function of positional arguments as `jax.jit` does, but into the bounded cache.

    `static` holds the positions of the static arguments.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        dynamic = [x for k, x in enumerate(arguments) if k not in static]
        key = (function, signature_of(dynamic), *(arguments[k] for k in static))
        return cached_program(key, lambda: separate_jit(function, static_argnums=static))(
            *arguments
        )

    return call
