"""Decompress files, up to a limit on their size."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from typing import Any

from jaxloop.errors import InputError

MAX_BYTES = 2**28
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_BYTES_PER_READ = 2**24


def check_unpacked_size(size: int, max_bytes: int) -> None:
    """Raise an InputError if `size`, the bytes that a file unpacks to, exceeds `max_bytes`."""
    if size > max_bytes:
        raise InputError(
            f"It unpacks to more than the limit of {max_bytes:,} bytes. "
            "If that is meant, raise max_bytes (--max-bytes)."
        )


def decompress(content: bytes, max_bytes: int) -> bytes:
    """Decompress gzip, bzip2 or xz content, to at most `max_bytes`. Return any other as it is."""
    opener = next((x for mark, x in _OPENERS.items() if re.match(mark, content)), None)
    if opener is None:
        return content
    pieces, size = [], 0
    try:
        with opener(io.BytesIO(content)) as stream:
            while piece := stream.read(_BYTES_PER_READ):
                size += len(piece)
                check_unpacked_size(size, max_bytes)
                pieces.append(piece)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"The compressed file is truncated or damaged ({error}). Restore it from a copy."
        ) from None
    return b"".join(pieces)
