"""Read the bytes and the text of files, and write text and CSV."""

import codecs
import contextlib
import csv
import gc
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator

from jaxloop.errors import InputError, check_integer, warn
from jaxloop.io.compression import MAX_BYTES, decompress
from jaxloop.paths import PathLike, as_path, write_atomically

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_PLAIN_TEXT = re.compile(r"\s*([=+\-@'.\d]|(true|false)\s*$)|[\t\r\n]", re.IGNORECASE)


@contextlib.contextmanager
def file_bytes(path: PathLike, max_bytes: int = MAX_BYTES) -> Iterator[bytes]:
    """Read a file, and yield its decompressed bytes to a `with` block that parses them.

    An InputError from the block gets the file's name. The garbage collector is paused meanwhile.
    """
    check_integer("max_bytes", max_bytes, 1)
    try:
        content = as_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    # Parsing millions of rows would trigger the garbage collector many times, with nothing to free.
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield decompress(content, max_bytes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    finally:
        if collecting:
            gc.enable()


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Decode a file's bytes, and return the text and whether its encoding had to be guessed.

    Without `encoding`, Unicode is detected, and the guess for anything else is Windows-1252. Line
    ends and accents are normalized, and invisible marks are removed.
    """
    name = encoding or next((name for mark, name in _BOMS if content.startswith(mark)), None)
    head = content[:4096]
    if name is None and 4 * head.count(0) > len(head):
        name = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = content.decode(name or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as 'cp1250'.") from None
    except UnicodeError:
        if name is not None:
            raise InputError(
                f"This is not valid {name}: it is cut off, or in another encoding."
            ) from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError("This is no text file. Unpack it, or export it as text or CSV.")
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def warn_about_code_page(path: PathLike, names: object) -> None:
    """Warn that a file was read as Windows-1252 on a guess, unless its `names` are all ASCII."""
    if not repr(names).isascii():
        warn(
            f"{path} is not UTF-8, so its names were read as Windows-1252. "
            "If they look wrong, give the encoding (--encoding)."
        )


def escape_cell(value: object) -> object:
    """Prefix an apostrophe to a string that a spreadsheet would run as a formula or convert.

    Any other value is returned as it is.
    """
    return f"'{value}" if isinstance(value, str) and _NOT_PLAIN_TEXT.match(value) else value


def unescape_cell(cell: str) -> str:
    """Remove the leading apostrophe that `escape_cell` adds to protect a name in a spreadsheet."""
    return cell[1:] if cell[:1] == "'" and _NOT_PLAIN_TEXT.match(cell[1:]) else cell


def format_csv(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    """Format rows as CSV text, with strings escaped so that spreadsheets keep them as text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([escape_cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_text(path: PathLike, text: str) -> None:
    """Write text atomically as UTF-8, with a byte-order mark unless it is all ASCII."""
    # Excel recognizes UTF-8 only by a byte-order mark.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
