"""Progress bars, in terminals and notebooks."""

import sys
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def shows_progress(show: bool | None) -> bool:
    """With show=None, only in a terminal or a notebook."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return interactive if show is None else bool(show)


def progress_bar(show: bool | None, total: int | None, unit: str, done: int = 0) -> Any:
    """With show=None, a bar appears once the job has run a little."""
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not shows_progress(show),
        delay=_QUIET_SECONDS if show is None else 0,
        miniters=0,
    )
