"""What the printed summaries of results share: the words for their flags, and their layout."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxloop.text.tables import format_table

_WIDTH, _MOST_ROWS = 100, 8

UNPHYSICAL_ADVICE = (
    "The method has broken down there: a value is not finite, a moment leaves [-1, 1], the entropy "
    "is negative or ln Z is out of bounds. Try method='auto', or float64."
)
UNSTABLE_ADVICE = (
    "The least disturbance would lead away from it, so its values may be far off. Break the "
    "symmetry with init='random' or 'ordered' or with a small field, or use method='auto'."
)
# For the flags of an average, which knows only the share of the samples that have each.
AVERAGE_ADVICE = {
    "unconverged": "The method did not reach its answer, or the chains were not in equilibrium. "
    "Allow more effort (max_iter, sweeps or max_sweeps), or leave out the coldest temperatures.",
    "unphysical": UNPHYSICAL_ADVICE,
    "unstable": f"The method stopped on an unstable fixed point. {UNSTABLE_ADVICE}",
}


def describe_flags(total: int, counts: Sequence[Any], advice: str) -> list[str]:
    """Say for each flag how many instances have it, what it means and what to try next.

    `counts` are the numbers of unconverged, unphysical and unstable instances. `advice` is the
    method's own, for the unconverged ones.
    """
    texts = [
        f"did not converge. {advice}",
        f"are unphysical. {UNPHYSICAL_ADVICE}",
        f"stopped on an unstable fixed point. {UNSTABLE_ADVICE}",
    ]
    return [f"{n} of {total} instances {text}" for n, text in zip(counts, texts, strict=True) if n]


def describe_shares(result: Any) -> str:
    """Explain each flag that some samples of an average or a scan have, if there are any."""
    flags = [name for name in AVERAGE_ADVICE if np.any(getattr(result, name) > 0)]
    notes = [f"{name}: {AVERAGE_ADVICE[name]}" for name in flags]
    return wrapped([*notes, "Flagged samples are part of the means."] if notes else [])


def counted(number: int, noun: str) -> str:
    """Give a number with its noun, as in "1 spin" and "1,024 spins"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def wrapped(paragraphs: Sequence[str]) -> str:
    """Join paragraphs into one text, each on new lines of a readable length."""
    return "\n".join(textwrap.fill(x, _WIDTH, break_on_hyphens=False) for x in paragraphs)


def batch_table(shape: tuple[int, ...], cells_at: Callable[[tuple], dict[str, str]]) -> str:
    """Format a table with a row for each index of a batch, but only the first and last of many.

    cells_at(index) gives a row's cells, by their headers.
    """
    size, half = int(np.prod(shape)), _MOST_ROWS // 2
    shown = range(size) if size <= _MOST_ROWS + 1 else [*range(half), *range(size - half, size)]
    indices = [tuple(map(int, np.unravel_index(k, shape))) for k in shown]
    rows = [({"index": str(list(x))} if shape else {}) | cells_at(x) for x in indices]
    lines = format_table(list(rows[0]), [list(x.values()) for x in rows]).split("\n")
    if len(rows) < size:
        lines.insert(1 + half, f"... and {size - len(rows):,} more")
    return "\n".join(lines)


def show_in_notebook(result: Any, printer: Any, _is_cyclic: bool) -> None:
    """Show a result as `print` would. IPython calls this if it is a class's `_repr_pretty_`."""
    printer.text(str(result))
