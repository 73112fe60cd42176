"""Keep traced programs beside the compiled ones.

JAX finds a compiled program by its text, so each process must first trace it again, which takes
longer than loading it. Here the text is found by what decides it: our source, JAX's version and
settings, the method, and the shapes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import pickle
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export
import numpy as np

from jaxloop.engine.cache import cache_folder
from jaxloop.errors import StorageError
from jaxloop.numerics.arrays import is_traced, is_tracing
from jaxloop.numerics.batching import tuning
from jaxloop.paths import write_atomically

_PACKAGE = Path(__file__).parent.parent
_IMPORTED_AT = time.time()

# Of XLA's compiler for CPUs.
Options = tuple[tuple[str, Any], ...]
# For long programs with small kernels: they compile a sixth faster, and run about as fast.
LIGHT_OPTIMIZATION: Options = (("xla_backend_optimization_level", 1),)
# For sweeps of Monte Carlo, which AVX-512 makes half as fast again. XLA's default leaves it unused.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)
_UNSPLIT_KERNELS: Options = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)


class _NotOursError(Exception):
    """The program depends on something that no key describes, such as a user's code."""


@functools.cache
def _source_digest() -> str | None:
    """None if the files may not be what this process runs."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    if not paths or max(path.stat().st_mtime for path in paths) > _IMPORTED_AT:
        return None
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


def _described(value: Any) -> Any:
    """Static data as nested tuples of plain values, whose text is the same in every process."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return value
    if isinstance(value, type) and value.__module__.partition(".")[0] in ("builtins", "jaxloop"):
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.node_data()), _described(value.children())
    if isinstance(value, frozenset):
        return tuple(sorted(map(_described, value)))
    if isinstance(value, tuple | list):
        return _described(type(value)), *map(_described, value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _described(type(value)), _described(list(vars(value).items()))
    raise _NotOursError


def _path_of(folder: str, function: Callable, structure: Any, circumstances: str) -> Path:
    source = _source_digest()
    if source is None or "://" in folder:
        raise _NotOursError
    versions = (jax.__version__, jax.devices()[0].client.platform_version, np.__version__)
    name = (function.__module__, function.__qualname__)
    key = (source, versions, name, _described(structure), circumstances)
    return Path(folder) / "jaxloop-traced" / hashlib.sha256(repr(key).encode()).hexdigest()


def _traced(function: Callable, structure: Any, leaves: list[Any]) -> tuple[Any, Any]:
    """The program from leaves to leaves, and its result with zeros for the leaves."""
    outlines = []

    @functools.wraps(function)
    def flat(*leaves: Any) -> list[Any]:
        result = function(*structure.unflatten(leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    return jax.export.export(jax.jit(flat))(*leaves).serialize(), outlines[0]


def _load_or_trace(
    path: Path, trace: Callable[[], tuple[Any, Any]], jit: Callable[..., Any]
) -> Callable[..., Any]:
    try:  # zlib's checksum finds a damaged file
        program, outline = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        program, outline = trace()
        with contextlib.suppress(OSError, StorageError):  # which only costs time
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(path, zlib.compress(pickle.dumps((program, outline))))
    # jax 0.7 loads LAPACK only when it lowers a call to it. A stored call would crash.
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    call, structure = jax.export.deserialize(program).call, jax.tree.structure(outline)
    return jit(lambda *inputs: jax.tree.unflatten(structure, call(*jax.tree.leaves(inputs))))


class StoredProgram:
    """`jax.jit` whose trace is kept in JAX's cache too, if that is on.

    XLA does not split its kernels if the first argument `has_one_core`. The function may overwrite
    the arguments at the `donated` positions.
    """

    def __init__(
        self, function: Callable[..., Any], options: Options = (), donated: tuple[int, ...] = ()
    ) -> None:
        self._function, self._options, self._donated = function, options, donated
        self._jit = functools.cache(lambda options: self._compiler(options)(function))
        self._loaded: dict[Any, Callable[..., Any] | None] = {}
        self._lock = threading.RLock()
        self.lower = self._jit(()).lower

    def _compiler(self, options: Options) -> Callable[..., Any]:
        return functools.partial(
            jax.jit, compiler_options=dict(options), donate_argnums=self._donated
        )

    def __call__(self, *inputs: Any) -> Any:
        folder, options = cache_folder(), self._options
        if getattr(inputs[0], "has_one_core", False):
            options += _UNSPLIT_KERNELS
        if not (folder or options) or jax.device_count() > 1 or is_traced(inputs) or is_tracing():
            return self._jit(())(*inputs)  # only the outermost program may have options
        if jax.default_backend() != "cpu" or jax.config.read("jax_disable_most_optimizations"):
            options = ()
        with self._lock:  # the threads of one batch must share a program
            jitted = self._jit(options)
            stored = self._stored(folder, inputs, options) if folder else None
        return (stored or jitted)(*inputs)

    def _stored(self, folder: str, inputs: Any, options: Options) -> Callable[..., Any] | None:
        leaves, structure = jax.tree.flatten(inputs)
        shapes = [(x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves)]
        key = (structure, repr((shapes, tuning(), sorted(jax.config.values.items()))))
        if key not in self._loaded:
            trace = functools.partial(_traced, self._function, structure, leaves)
            try:
                path = _path_of(folder, self._function, *key)
                self._loaded[key] = _load_or_trace(path, trace, self._compiler(options))
            except _NotOursError:
                self._loaded[key] = None
        return self._loaded[key]
