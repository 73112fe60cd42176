"""Parse cells of text as numbers, and format values as short texts."""

import math

_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\u2212": "-", "\u2013": "-", "_": "?", ",": "."})
_PLAIN_NUMBER = "0123456789+-.eE"


def to_number(cell: str) -> float | None:
    """Parse a cell as a finite float, or give None if it is not one.

    It may have a decimal point or comma, and an E or D exponent.
    """
    try:
        value = float(cell.translate(_SPELLINGS) if cell.strip(_PLAIN_NUMBER) else cell)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def to_integer(cell: str) -> int | None:
    """Parse a cell as an integer, or give None if it is not a whole number.

    3.0 and 3e+00 count too, since numpy.savetxt writes integers that way.
    """
    if cell.isdecimal() and len(cell) < 100:
        return int(cell)
    value = to_number(cell)
    return int(value) if value is not None and value.is_integer() else None


def shown(cell: object) -> str:
    """Give the repr of a value for use in a message, cut to about 40 characters."""
    text = repr(cell)
    return text if len(text) <= 42 else f"{text[:40]}..."


def with_error(mean: float, error: float) -> str:
    """Format a mean with two digits of its error in brackets, as in -1.2345(67).

    The error is in units of the last digit. If it is negligible or not finite, it is left out.
    """
    if not (math.isfinite(mean) and math.isfinite(error) and error > 1e-7 * max(1, abs(mean))):
        return f"{round(mean, 7) + 0.0:.7g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{mean:.{digits}f}({error * 10**digits:.0f})"
