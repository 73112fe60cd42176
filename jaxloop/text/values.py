"""One cell of text as a number, and any value as a short text."""

import math

_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\u2212": "-", "\u2013": "-", "_": "?", ",": "."})
_PLAIN_NUMBER = "0123456789+-.eE"


def to_number(cell: str) -> float | None:
    """A finite number with a decimal point or comma and an E or D exponent, or None."""
    try:
        value = float(cell.translate(_SPELLINGS) if cell.strip(_PLAIN_NUMBER) else cell)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def to_integer(cell: str) -> int | None:
    """Also 3.0 and 3e+00, as numpy.savetxt writes them."""
    if cell.isdecimal() and len(cell) < 100:
        return int(cell)
    value = to_number(cell)
    return int(value) if value is not None and value.is_integer() else None


def shown(cell: object) -> str:
    text = repr(cell)
    return text if len(text) <= 42 else f"{text[:40]}..."


def with_error(mean: float, error: float) -> str:
    """-1.2345(67): two digits of the error, in units of the last digit."""
    if not (math.isfinite(mean) and math.isfinite(error) and error > 1e-7 * max(1, abs(mean))):
        return f"{round(mean, 7) + 0.0:.7g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{mean:.{digits}f}({error * 10**digits:.0f})"
