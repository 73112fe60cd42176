"""Progress bars, in terminals and notebooks."""

import sys
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(show: bool | None, total: int | None, unit: str, done: int = 0) -> Any:
    """With show=None, a bar appears in interactive use once the job has run a little."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not (interactive if show is None else show),
        delay=_QUIET_SECONDS if show is None else 0,
    )
