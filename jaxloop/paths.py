"""Checked paths, and files that are written whole or not at all."""

import contextlib
import os
import uuid
from pathlib import Path

from jaxloop.errors import InputError, StorageError

PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    return Path(path).expanduser()


def write_atomically(path: PathLike, content: bytes) -> None:
    target = Path(os.path.realpath(as_path(path)))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a pipe or a device must not be replaced
            return
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. What it held before is untouched. "
            "Free some space or choose another path, and run again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
