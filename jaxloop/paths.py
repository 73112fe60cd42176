"""Checked paths, files that are written whole or not at all, and locks on them."""

import contextlib
import errno
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxloop.errors import InputError, StorageError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

PathLike = str | os.PathLike[str]

_LOCK_FILES: set[Path] = set()  # that this process holds
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)  # in seconds, between tries to replace a file


def as_path(path: object) -> Path:
    """Convert a user's path to a `Path` with `~` expanded; any other type raises an InputError."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    return Path(path).expanduser()


def write_atomically(path: PathLike, content: bytes) -> None:
    """Write `content` to `path` through a temporary file, so that it is never half written.

    A failure raises a StorageError, and leaves the old file as it was. Links are followed, and an
    existing file keeps its permissions. A pipe, a device or an open stream is written directly.
    """
    given = as_path(path)
    target = Path(os.path.realpath(given))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if (descriptor := _open_descriptor(given)) is not None:
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
            return
        if given.exists() and not given.is_file():
            given.write_bytes(content)  # a pipe must not be replaced, and may have no real path
            return
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        _replace_when_free(partial, target)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        advice = "Free some space or choose" if is_full else "Choose"
        if isinstance(error, PermissionError) and partial.exists():
            advice = "Close any program that has it open, or choose"
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. What it held before is untouched. "
            f"{advice} another path, and run again."
        ) from error
    finally:
        _remove_quietly(partial)


def _replace_when_free(partial: Path, target: Path) -> None:
    """Rename `partial` to `target`, and try again for some seconds if that is refused.

    Windows refuses while any program has either file open, as a virus scanner or a backup may.
    """
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(partial, target)
        time.sleep(pause)
    os.replace(partial, target)


def _open_descriptor(path: Path) -> int | None:
    """Give the descriptor by which this process already writes to the file at `path`, or None.

    That is standard output or error, or the N of /dev/fd/N. Replacing such a file would lose what
    the stream has written to it, and what it will write.
    """
    named = [int(path.name)] if path.parent.name == "fd" and path.name.isdecimal() else []
    for descriptor in (*named, 1, 2):
        with contextlib.suppress(OSError, OverflowError):
            if path.is_file() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _try_lock(descriptor: int) -> bool:
    """Try to lock an open file until it is closed, and tell whether the caller may go on.

    The answer is False only if another process or thread holds the lock.
    """
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error means a file system without locks
        return error.errno not in (errno.EWOULDBLOCK, errno.EACCES)
    return True


@contextlib.contextmanager
def exclusive_use(path: PathLike) -> Iterator[bool]:
    """Lock `path` against other jobs during a `with` block; yield False if another job holds it.

    The lock is on a hidden file beside it, since each write replaces `path` itself. The system
    releases the lock when its process dies, so a hidden file that is left over blocks nobody.
    """
    target = Path(os.path.realpath(as_path(path)))
    marker = target.parent / f".{target.name[:200]}.lock"
    with contextlib.ExitStack() as stack:
        is_free = True
        # In a folder that cannot be written, no other job can replace `path` either.
        with contextlib.suppress(OSError):
            while is_free := _try_lock((file := stack.enter_context(marker.open("ab"))).fileno()):
                # The last owner may have removed the file between our opening and locking it.
                if marker.exists() and os.path.samestat(marker.stat(), os.fstat(file.fileno())):
                    _LOCK_FILES.add(marker)
                    stack.callback(_LOCK_FILES.discard, marker)
                    stack.callback(_remove_quietly, marker)
                    break
        yield is_free


def remove_lock_files() -> None:
    """Delete the hidden files of this process's locks, when a signal is about to end it."""
    for marker in list(_LOCK_FILES):
        _remove_quietly(marker)


def _remove_quietly(path: Path) -> None:
    """Delete a file, and ignore any failure to do so."""
    with contextlib.suppress(OSError):
        path.unlink()
