"""What the commands print and save."""

import io
import json
import math
import os
import sys
from collections.abc import Iterable
from typing import Any

from jaxloop.errors import InputError, import_extra
from jaxloop.paths import as_path, write_atomically


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None] = ()) -> None:
    """Before the work starts, so that none of it is lost."""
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
    if path is not None:
        import_extra("matplotlib", "plot").use("agg")
        if as_path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"Cannot draw {path}: end its name with .png, .pdf or .svg.")


def save_plot(figure: Any, path: str) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=as_path(path).suffix[1:].lower(), dpi=130)
    write_atomically(path, content.getvalue())


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(fields: dict[str, Any]) -> None:
    """Strict JSON: a value that is not finite becomes null."""
    print(json.dumps(_plain(fields), allow_nan=False))


def print_lines(lines: Iterable[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))
