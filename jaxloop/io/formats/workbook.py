"""Read a sheet of an .xlsx workbook as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxloop.errors import InputError, import_extra
from jaxloop.io.archive import ZIP_MARK, reporting_damage
from jaxloop.io.compression import check_unpacked_size
from jaxloop.io.tables.cells import Lines, TableRow, is_comment, trimmed, without_margin

# The bytes that each cell and row count towards max_bytes. Empty ones take memory, but no space
# in the file.
_CELL_BYTES, _ROW_BYTES = 8, 128


@reporting_damage()
def is_workbook(content: bytes) -> bool:
    """Tell whether the bytes are an .xlsx workbook."""
    if not content.startswith(ZIP_MARK):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _iter_rows(sheet: Any, max_bytes: int) -> Iterator[tuple[Any, ...]]:
    """Yield a sheet's rows, and raise an InputError if their estimated size exceeds `max_bytes`."""
    sheet.reset_dimensions()  # some programs declare wrong ones
    size = 0
    for row in sheet.iter_rows():
        size += _ROW_BYTES + _CELL_BYTES * len(row)
        check_unpacked_size(size, max_bytes)
        yield row


def _choose_sheet(book: Any, key: str | None, max_bytes: int) -> str:
    """Give the title of the sheet to read: `key`, or if that is None, the only one with data."""
    filled = [
        sheet.title
        for sheet in book.worksheets
        if any(cell.value is not None for row in _iter_rows(sheet, max_bytes) for cell in row)
    ]
    if not filled:
        raise InputError("The workbook holds no data.")
    if key not in filled and (key is not None or len(filled) > 1):
        raise InputError(f"Choose one of the sheets {filled} with key= (--key).")
    return key or filled[0]


def _text(stored: Any, written: Any) -> str:
    """Give a cell's value as text, and refuse a formula that has no stored result.

    `stored` is the cell as loaded with the results of formulas, and `written` with the formulas.
    """
    if stored.value is None and written.data_type == "f" and stored.data_type not in ("s", "str"):
        raise InputError(
            f"The formula in cell {written.coordinate} has no stored result. "
            "Open the workbook in a spreadsheet, and save it."
        )
    return "" if stored.value is None else str(stored.value).strip()


@reporting_damage()
def read_sheet(content: bytes, key: str | None, max_bytes: int) -> tuple[list[TableRow], Lines]:
    """Read a sheet of an .xlsx file, and return its rows, all of one length, and its comments.

    `key` names the sheet, and None takes the only one with data. A formula gives its stored result.
    """
    openpyxl = import_extra("openpyxl", "excel")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), max_bytes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        books = [
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
            for results in (True, False)
        ]
        name = _choose_sheet(books[1], key, max_bytes)
        pairs = zip(*(_iter_rows(book[name], max_bytes) for book in books), strict=True)
        table = [TableRow(k, trimmed(list(map(_text, *pair)))) for k, pair in enumerate(pairs, 1)]
    filled = [row for row in table if any(row.cells)]
    # A column may be named "#" or "%", so only a cell that stands alone is a comment.
    comments = {k: cells[0] for k, cells in filled if len(cells) == 1 and is_comment(cells[0])}
    rows = [row for row in filled if row.line not in comments]
    if not rows:
        raise InputError(f"The sheet {name!r} holds no data.")
    width = max(len(row.cells) for row in rows)
    check_unpacked_size(_CELL_BYTES * width * len(rows), max_bytes)
    padded = [TableRow(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return without_margin(padded), list(comments.items())
