"""jaxloop's own files: a NumPy .npz archive with a JSON header, and never a pickle."""

import contextlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxloop._version import __version__
from jaxloop.errors import InputError
from jaxloop.paths import PathLike, write_atomically

ZIP_MARK, NPY_MARK = b"PK\x03\x04", b"\x93NUMPY"
MAX_UNPACKED = 2**34


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn the exceptions that a damaged file causes in its parser into one clear InputError.

    It serves as a context manager or as a decorator.
    """
    try:
        yield
    except InputError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, SyntaxError),
        *(ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError),
    ) as error:
        raise InputError(
            f"The file is truncated or damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or move it away."
        ) from None


@reporting_damage()
def load_array(content: bytes) -> np.ndarray:
    """Parse the bytes of an .npy file into an array, and refuse pickled objects.

    The declared size is checked against the content before any allocation.
    """
    stream, npy = io.BytesIO(content), np.lib.format
    short = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError("It holds pickled objects, which are never loaded. Save plain arrays.")
    values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


@reporting_damage()
def load_arrays(content: bytes) -> dict[str, np.ndarray]:
    """Parse the bytes of an .npz file into a dict of its arrays, by name."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError("This is a zip file, but no .npz. Unpack it, or export it as CSV.")
        if sum(member.file_size for member in members) > MAX_UNPACKED:
            raise InputError(f"It unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB.")
        return {member.filename[:-4]: load_array(archive.read(member)) for member in members}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Put `prefix` before the name of each array, to mark them as one part of a file."""
    return {prefix + name: array for name, array in arrays.items()}


def unprefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Select the arrays whose names start with `prefix`, and remove it from their names."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def save_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write `arrays` and a JSON `header` atomically to an .npz file.

    The header also records the `kind` of file and its format `version`, for `load_archive`.
    """
    stamp = {"format": kind, "version": version, "written_by": __version__, "arrays": list(arrays)}
    text = np.frombuffer(json.dumps(stamp | dict(header)).encode(), np.uint8)
    content = io.BytesIO()
    np.savez(content, header=text, **arrays)
    write_atomically(path, content.getvalue())


@reporting_damage()
def load_archive(content: bytes, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Parse the bytes that `save_archive` wrote, and return the header and the arrays.

    A file of another `kind`, or of a format newer than `version`, raises an InputError.
    """
    arrays = load_arrays(content)
    header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
    if header.get("format") != kind:
        raise InputError(f"This is no {kind} file, but a {header.get('format', 'foreign')} one.")
    if not 1 <= header["version"] <= version:
        raise InputError(
            f"It has format version {header['version']}, and this release reads up to {version}. "
            "Upgrade jaxloop."
        )
    return header, {name: arrays[name] for name in header["arrays"]}
