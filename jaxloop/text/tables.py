"""Plain-text tables."""

from collections.abc import Sequence


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format a header and rows as a text table, the first column aligned left and others right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, *rows)
    )
    return "\n".join("  ".join(cells).rstrip() for cells in lines)
