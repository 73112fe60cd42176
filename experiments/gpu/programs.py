"""Record the programs that a call runs, and compile them for a GPU that is not there."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxloop.numerics.arrays import float_dtype, is_traced, is_tracing, precision
from jaxloop.numerics.compiling import release_programs

_CALLBACK = re.compile(r"(?:_callback|debug_print)\[")


class Gpu(NamedTuple):
    """What XLA's compiler needs to know of a GPU. Sizes are in bytes."""

    capability: tuple[int, int]
    core_count: int
    threads_per_core_limit: int
    shared_memory_per_core: int
    shared_memory_per_block_optin: int
    memory_bandwidth: int
    l2_cache_size: int
    clock_rate_ghz: float
    device_memory_size: int


# The T4's values are from a published deviceQuery listing, and the A100's from XLA's own targets.
GPUS = {
    "t4": Gpu((7, 5), 40, 1024, 65536, 65536, 320_064_000_000, 4 << 20, 1.59, 15_843_721_216),
    "a100": Gpu((8, 0), 108, 2048, 167936, 166912, 1_555_200_000_000, 40 << 20, 1.41, 42298834944),
}
_ON_EVERY_GPU = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "fpus_per_core": 64,
    "shared_memory_per_block": 49152,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
}


@functools.cache
def _device(gpu: str) -> Any:
    """Describe a GPU to XLA, and give a device for which programs can be compiled but not run."""
    values = GPUS[gpu]._asdict() | _ON_EVERY_GPU
    major, minor = values.pop("capability")
    fields = " ".join(f"{name}: {value}" for name, value in values.items())
    target = f"""platform_name: "CUDA"
        dnn_version_info {{ major: 9 minor: 10 }} runtime_version {{ major: 12 minor: 8 }}
        gpu_device_info {{
            cuda_compute_capability {{ major: {major} minor: {minor} }} {fields}
        }}"""
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


class Program(NamedTuple):
    """A function under `jax.jit`, with the arguments of its first call."""

    jitted: Any
    arguments: tuple
    static: tuple[int, ...]  # the positions of its static arguments
    is_double: bool  # whether JAX's x64 setting was on

    def count_callbacks(self) -> int:
        """Count the places where the program calls back into Python."""
        with precision(self.is_double):
            return len(_CALLBACK.findall(str(self.jitted.trace(*self.arguments).jaxpr)))

    def compile_for(self, gpu: str) -> Any:
        """Compile the program down to the machine code of a GPU."""
        sharding = jax.sharding.SingleDeviceSharding(_device(gpu))

        def described(x: Any) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(x)
            return jax.ShapeDtypeStruct(
                kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type
            )

        with precision(self.is_double):
            shapes = [
                x if k in self.static else jax.tree.map(described, x)
                for k, x in enumerate(self.arguments)
            ]
            return self.jitted.lower(*shapes).compile()


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Make jaxloop build the programs that a GPU would get, although they run on the CPU."""
    jax.clear_caches()
    release_programs()
    with mock.patch("jax.default_backend", return_value="gpu"):
        yield
    jax.clear_caches()
    release_programs()


class _ReachedError(Exception):
    """The call is about to run the program that was wanted."""


def program_of(call: Callable[[], Any], name: str, is_wanted: Callable[..., Any]) -> Program:
    """Make a call, and give its first program of this name for which is_wanted(*arguments) holds.

    The call ends before that program runs, so it may be far too large for a CPU.
    """
    jit, seen = jax.jit, set()

    def recording_jit(function: Any, **options: Any) -> Any:
        jitted, own_name = jit(function, **options), getattr(function, "__name__", "")
        static = tuple(np.atleast_1d(options.get("static_argnums", ())))

        def run(*arguments: Any) -> Any:
            if not is_traced(arguments) and not is_tracing():
                seen.add(own_name)
                if own_name == name and is_wanted(*arguments):
                    is_double = float_dtype() == np.float64
                    raise _ReachedError(Program(jitted, arguments, static, is_double))
            return jitted(*arguments)

        return run

    try:
        with mock.patch("jax.jit", recording_jit):
            call()
    except _ReachedError as reached:
        return reached.args[0]
    finally:
        release_programs()
    raise LookupError(f"The call ran no such {name!r}, but only {sorted(seen)}.")
