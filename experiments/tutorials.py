"""Run the tutorials in experiments/notebooks, and store them with their outputs."""

import argparse
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).with_name("notebooks").glob("*.ipynb"))
# Python starts a warning with the path of a temporary file, and ends it with a line of source.
_WARNING = re.compile(r"\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?")
_PROGRESS_BAR = re.compile(r"(?:\r[^\r\n]*)+\n?")


def run_notebook(path: Path) -> Any:
    """Run a notebook in an empty folder with an empty cache, and give it with its new outputs.

    An error in any cell is raised.
    """
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, timeout=600, record_timing=False, resources={"metadata": {"path": folder}}
        )
        # A backend from the environment would keep the pictures out of the notebook.
        environment = {k: x for k, x in os.environ.items() if k != "MPLBACKEND"}
        client.execute(env=environment | {"XDG_CACHE_HOME": folder})
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = _tidied(cell.outputs)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def _joined(outputs: list[Any]) -> list[Any]:
    """Join the consecutive pieces of each stream."""
    joined: list[Any] = []
    for output in outputs:
        if joined and "name" in output and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def _tidied(outputs: list[Any]) -> list[Any]:
    """Leave out progress bars and this machine's paths."""
    outputs = _joined(outputs)
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = _PROGRESS_BAR.sub("", _WARNING.sub(r"\n\1", output.text))
            output.text = re.sub(r"^\n+", "", output.text, flags=re.MULTILINE)
    return _joined([x for x in outputs if x.get("text", "picture").strip()])


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/tutorials", description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the file names; by default all")
    parser.add_argument("--check", action="store_true", help="run them, but store nothing")
    arguments = parser.parse_args()
    chosen = [x for x in NOTEBOOKS if any(name in x.name for name in arguments.names or [""])]
    if not chosen:
        parser.error(f"choose among {', '.join(x.stem for x in NOTEBOOKS)}")
    for path in chosen:
        start = time.perf_counter()
        notebook = run_notebook(path)
        if not arguments.check:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
