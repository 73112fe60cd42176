"""Reading bytes and text, and writing tables."""

import codecs
import contextlib
import csv
import gc
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator

from jaxloop.errors import InputError, check_integer, warn
from jaxloop.io.compression import MAX_BYTES, unpacked
from jaxloop.paths import PathLike, as_path, write_atomically

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_PLAIN_TEXT = re.compile(r"\s*([=+\-@'.\d]|(true|false)\s*$)|[\t\r\n]", re.IGNORECASE)


@contextlib.contextmanager
def reading(path: PathLike, max_bytes: int = MAX_BYTES) -> Iterator[bytes]:
    """The unpacked content of a file. Errors raised while it is parsed get the file's name."""
    check_integer("max_bytes", max_bytes, 1)
    try:
        content = as_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    # Millions of rows would set off the cycle collector again and again, for nothing.
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield unpacked(content, max_bytes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    finally:
        if collecting:
            gc.enable()


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    name = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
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
    if not repr(names).isascii():
        warn(
            f"{path} is not UTF-8, so its names were read as Windows-1252. "
            "If they look wrong, give the encoding (--encoding)."
        )


def as_text_cell(value: object) -> object:
    """An apostrophe keeps a name from being run or converted by a spreadsheet."""
    return f"'{value}" if isinstance(value, str) and _NOT_PLAIN_TEXT.match(value) else value


def from_text_cell(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _NOT_PLAIN_TEXT.match(cell[1:]) else cell


def format_csv(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([as_text_cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_text(path: PathLike, text: str) -> None:
    # Excel reads UTF-8 only behind a byte-order mark.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
