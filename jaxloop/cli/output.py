"""What the commands print and save."""

import io
import json
import math
import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxloop.errors import InputError, import_extra
from jaxloop.paths import PathLike, as_path, write_atomically
from jaxloop.text.tables import format_table


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise an InputError unless each output path names a file of its own in an existing folder.

    No output may overwrite an input or another output. Paths that are None are skipped. Commands
    call this before the work starts, so that no result is lost.
    """
    seen = {os.path.realpath(as_path(path)) for path in inputs if path}
    for path in filter(None, outputs):
        real = os.path.realpath(as_path(path))
        if real in seen:
            raise InputError(
                f"{path} is named twice, and would be overwritten. Choose another path."
            )
        if os.path.isdir(real) or not os.path.isdir(os.path.dirname(real)):
            raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
        seen.add(real)


def prepare_plot(path: str | None) -> None:
    """Check that a picture can be saved as `path`, and make matplotlib draw without a display.

    Nothing happens if `path` is None.
    """
    if path is not None:
        import_extra("matplotlib", "plot").use("agg")
        if as_path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"Cannot draw {path}: end its name with .png, .pdf or .svg.")


def save_plot(figure: Any, path: str) -> None:
    """Write a matplotlib figure to `path` atomically, in the format that its suffix names."""
    content = io.BytesIO()
    figure.savefig(content, format=as_path(path).suffix[1:].lower(), dpi=130)
    write_atomically(path, content.getvalue())


def _json_ready(value: Any) -> Any:
    """Convert nested arrays and sequences to lists for JSON, with None for NaN and infinities."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _json_ready(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(fields: dict[str, Any]) -> None:
    """Print `fields` as one line of strict JSON, in which a value that is not finite is null."""
    print(json.dumps(_json_ready(fields), allow_nan=False))


def format_cell(value: np.generic, digits: int) -> str:
    """Format a flag as "yes" or "NO", an integer in full, and a float to significant `digits`."""
    if isinstance(value, np.bool_):
        return "yes" if value else "NO"
    return str(value) if isinstance(value, np.integer) else f"{value:.{digits}g}"


def format_columns(columns: dict[str, list[str]]) -> str:
    """Lay out a text table from a dict of its columns, whose keys are the headings."""
    return format_table(list(columns), list(zip(*columns.values(), strict=True)))


def print_lines(lines: Iterable[str]) -> None:
    """Print the lines, with backslash escapes for characters that stdout cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))
