"""Turn on JAX's persistent compilation cache."""

import contextlib
import importlib
import json
import os
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxloop.errors import InputError, StorageError
from jaxloop.paths import write_atomically

# How JAX names an entry. The folder may hold the user's own files too, which must stay.
_ENTRY_PATTERN = "*-" + 64 * "[0-9a-f]" + "-cache"


def cache_folder() -> str | None:
    """Give the folder of JAX's persistent compilation cache, or None if that is off."""
    config: Any = jax.config
    is_on = config.jax_enable_compilation_cache and not config.jax_disable_jit
    return (config.jax_compilation_cache_dir or None) if is_on else None


def _prepared(folder: Path) -> Path:
    """Create the folder if needed, and give its absolute path. Raise if it cannot be written."""
    folder = folder.expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError("it is read-only")
    return folder


def _is_intact(entry: bytes) -> bool:
    """Tell whether an entry of JAX's cache unpacks. JAX takes Zstandard if it is installed."""
    for module in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):  # each has an error class of its own
            return bool(importlib.import_module(module).decompress(entry))
    return False


def _remove_damaged_entries(folder: Path) -> None:
    """Delete the entries that were cut short, which JAX would warn about and never replace.

    The sizes of the intact entries are kept in a file, so that they are not read at each start.
    """
    listing, sizes, known = folder / "jaxloop-checked.json", {}, {}
    with contextlib.suppress(OSError, TypeError, ValueError):
        known = dict(json.loads(listing.read_bytes()))
    for path in folder.glob(_ENTRY_PATTERN):
        with contextlib.suppress(OSError):  # another process may have removed it
            size = path.stat().st_size
            if known.get(path.name) == size or _is_intact(path.read_bytes()):
                sizes[path.name] = size
            else:
                path.unlink()
    if sizes != known:
        with contextlib.suppress(StorageError):  # a failed write only costs time
            write_atomically(listing, json.dumps(sizes).encode())


def use_compilation_cache(folder: str | os.PathLike[str] | None = None) -> str | None:
    """Keep compiled programs on disk, so that a later process starts without compiling them.

    This holds for all JAX code in the process. The folder holds code that will be run, so only you
    should be able to write to it. It may be deleted at any time. Entries that a full disk cut
    short are removed here, and so are compiled and stored again.

    Args:
        folder: Where to keep them. None takes JAX's `jax_compilation_cache_dir` if that is set, and
            else `jaxloop` in `$XDG_CACHE_HOME` or `~/.cache`.

    Returns:
        The folder in use. It is None if you named none and the default cannot be written, or if
        `jax_enable_compilation_cache` is off.

    Raises:
        StorageError: If the folder that you named cannot be written.
    """
    if folder is None and (preset := jax.config.values["jax_compilation_cache_dir"]):
        _remove_damaged_entries(Path(preset))
        return cache_folder()
    if folder is not None and (not isinstance(folder, str | os.PathLike) or folder == ""):
        raise InputError(f"folder must be a path or None, got {folder!r}.")
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxloop"
    try:
        chosen = _prepared(default if folder is None else Path(folder))
    except (OSError, RuntimeError, ValueError) as error:
        if folder is None:
            return None  # working without a cache only costs time
        raise StorageError(f"Cannot keep compiled programs in {folder}: {error}.") from error
    _remove_damaged_entries(chosen)
    compilation_cache.reset_cache()  # JAX looks at its setting only once
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return cache_folder()
