"""Store traced programs on disk, beside JAX's cache of compiled ones.

JAX finds a compiled program by its text, so each process must first trace it again, which takes
longer than loading it. Here the traced program is found by all that determines it: our source,
JAX's version and settings, the method, and the shapes.
"""

import builtins
import contextlib
import dataclasses
import functools
import hashlib
import pickle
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
from jaxloop.numerics.compiling import cached_program, separate_jit, signature_of
from jaxloop.numerics.devices import default_devices, tuning
from jaxloop.paths import write_atomically

_PACKAGE = Path(__file__).parent.parent
_IMPORTED_AT = time.time()

# Names and values of options of XLA's compiler for CPUs.
XlaOptions = tuple[tuple[str, Any], ...]
# For long programs with small kernels: they compile a sixth faster, and run about as fast.
LIGHT_OPTIMIZATION: XlaOptions = (("xla_backend_optimization_level", 1),)
# For sweeps of Monte Carlo, which AVX-512 makes half as fast again. XLA's default leaves it unused.
WIDE_VECTORS: XlaOptions = (("xla_cpu_prefer_vector_width", 512),)
_UNSPLIT_KERNELS: XlaOptions = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)


class _NotStorableError(Exception):
    """A program cannot be stored: it depends on what no key describes, such as a user's code."""


@functools.cache
def _source_digest() -> str | None:
    """Hash jaxloop's source files. Give None if there are none, or they changed since import."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    if not paths or max(path.stat().st_mtime for path in paths) > _IMPORTED_AT:
        return None
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


def _is_ours_or_pythons(cls: type) -> bool:
    """Tell whether a class belongs to jaxloop or is built into Python, and so is no user's code."""
    if cls.__module__ == "builtins":  # a class made by `exec` claims this module too
        return cls is type(None) or getattr(builtins, cls.__name__, None) is cls
    return cls.__module__.partition(".")[0] == "jaxloop"


def _as_plain_tuples(value: Any) -> Any:
    """Convert static data to nested tuples of plain values, whose repr is the same in any process.

    Anything else, such as a function or a user's class, raises `_NotStorableError`.
    """
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic):
        return value
    if isinstance(value, type) and _is_ours_or_pythons(value):
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _as_plain_tuples(value.node_data()), _as_plain_tuples(value.children())
    if isinstance(value, frozenset):
        return tuple(sorted(map(_as_plain_tuples, value)))
    if isinstance(value, tuple | list):
        return _as_plain_tuples(type(value)), *map(_as_plain_tuples, value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _as_plain_tuples(type(value)), _as_plain_tuples(list(vars(value).items()))
    raise _NotStorableError


def _path_of(folder: str, function: Callable, structure: Any, shapes_and_settings: str) -> Path:
    """Give the file in the cache `folder` that holds the trace of `function` for such inputs.

    Its name is a hash of our source, the libraries' versions, the function's name, the inputs'
    pytree `structure`, and `shapes_and_settings`.
    """
    source = _source_digest()
    if source is None or "://" in folder:
        raise _NotStorableError
    versions = (jax.__version__, default_devices()[0].client.platform_version, np.__version__)
    name = (function.__module__, function.__qualname__)
    key = (source, versions, name, _as_plain_tuples(structure), shapes_and_settings)
    return Path(folder) / "jaxloop-traced" / hashlib.sha256(repr(key).encode()).hexdigest()


def _traced(function: Callable, structure: Any, leaves: list[Any]) -> tuple[Any, Any]:
    """Trace `function` on the inputs with this pytree `structure` and these `leaves`.

    Returns the serialized program, which maps leaves to leaves, and a template of its result: the
    same pytree with 0 for each leaf.
    """
    templates = []

    @functools.wraps(function)
    def flat(*leaves: Any) -> list[Any]:
        result = function(*structure.unflatten(leaves))
        templates.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # Unless told, JAX would export for its default backend even under `jax.default_device`.
    platforms = None if tuning().is_accelerator else ["cpu"]
    return jax.export.export(jax.jit(flat), platforms=platforms)(*leaves).serialize(), templates[0]


def _load_or_trace(path: Path, trace: Callable[[], tuple[Any, Any]]) -> Callable[..., Any]:
    """Load the traced program at `path`, and give it as a function.

    If the file is missing or damaged, `trace` makes the program, and it is stored there.
    """
    try:  # zlib's checksum finds a damaged file
        program, template = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        program, template = trace()
        with contextlib.suppress(OSError, StorageError):  # a failed write only costs time
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(path, zlib.compress(pickle.dumps((program, template))))
    # jax 0.7 loads LAPACK only when it lowers a call to it. A stored call would crash.
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    call, structure = jax.export.deserialize(program).call, jax.tree.structure(template)
    return lambda *inputs: jax.tree.unflatten(structure, call(*jax.tree.leaves(inputs)))


class StoredProgram:
    """A function under `jax.jit`, whose trace is also stored in JAX's cache folder, if that is on.

    `options` are for XLA's CPU compiler. XLA does not split its kernels over threads if the first
    argument `has_one_core`. The function may overwrite the arguments at the `donated` positions.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        options: XlaOptions = (),
        donated: tuple[int, ...] = (),
    ) -> None:
        """Wrap `function`. Nothing is traced or compiled until the first call."""
        self._function, self._options, self._donated = function, options, donated

    def _jit(self, function: Callable[..., Any], options: XlaOptions) -> Callable[..., Any]:
        """Wrap a function in `jax.jit`, with these options and this program's donated arguments."""
        return separate_jit(function, compiler_options=dict(options), donate_argnums=self._donated)

    def lower(self, *inputs: Any) -> Any:
        """Lower the function for such inputs, as `jax.jit(function).lower` does."""
        key = (self, (), signature_of(inputs), None)
        return cached_program(key, lambda: self._jit(self._function, ())).lower(*inputs)

    def __call__(self, *inputs: Any) -> Any:
        """Run the function: from its stored trace where that is possible, and else by `jax.jit`."""
        folder, options = cache_folder(), self._options
        if getattr(inputs[0], "has_one_core", False):
            options += _UNSPLIT_KERNELS
        if (folder or options) and not _runs_alone(inputs):
            folder, options = None, ()  # only the outermost program may have options
        if tuning().is_accelerator or jax.config.read("jax_disable_most_optimizations"):
            options = ()
        settings = _settings_of(inputs) if folder else None
        key = (self, options, signature_of(inputs), settings)
        return cached_program(key, lambda: self._build(inputs, options, folder))(*inputs)

    def _build(self, inputs: Any, options: XlaOptions, folder: str | None) -> Callable[..., Any]:
        """Give the function under `jit` for such inputs, from its trace in `folder` if possible."""
        if folder:
            leaves, structure = jax.tree.flatten(inputs)
            with contextlib.suppress(_NotStorableError):
                path = _path_of(folder, self._function, structure, _settings_of(inputs))
                trace = functools.partial(_traced, self._function, structure, leaves)
                return self._jit(_load_or_trace(path, trace), options)
        return self._jit(self._function, options)


def _runs_alone(inputs: Any) -> bool:
    """Tell whether a call is outside any trace, with one default device that has all its inputs."""
    devices = set(default_devices())
    if len(devices) * jax.process_count() > 1 or is_traced(inputs) or is_tracing():
        return False
    arrays = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array))
    return all(x.devices() == devices for x in arrays if x.committed)


def _settings_of(inputs: Any) -> str:
    """Describe the inputs' shapes and types, and all settings on which a trace may depend."""
    types = map(jax.typeof, jax.tree.leaves(inputs))
    shapes = [(x.shape, x.dtype.name, x.weak_type) for x in types]
    return repr((shapes, tuning(), sorted(jax.config.values.items())))
