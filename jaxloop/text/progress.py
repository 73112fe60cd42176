"""Progress bars, in terminals and notebooks."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 2.0


def shows_progress(show: bool | None) -> bool:
    """Tell whether to show progress: as `show` says, or if None, in a terminal or notebook only."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return interactive if show is None else bool(show)


def progress_bar(show: bool | None, total: int | None, unit: str, done: int = 0) -> Any:
    """Create a tqdm bar that counts in `unit` from `done` up to `total`.

    With show=False it is hidden. With None it appears after two seconds, and only in a terminal or
    a notebook.
    """
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not shows_progress(show),
        delay=_DELAY_SECONDS if show is None else 0,
        miniters=0,
    )
