"""The warning about flagged instances."""

import numpy as np
from jaxtyping import Array

from jaxloop.errors import warn
from jaxloop.methods.blocks import BlockMethod
from jaxloop.numerics.arrays import is_traced


def warn_if_flagged(method: BlockMethod, converged: Array, physical: Array) -> None:
    """One warning, with counts. Under jit the flags are not known yet, and are the only signal."""
    if is_traced((converged, physical)):
        return
    total = converged.size
    unconverged, unphysical = (
        total - np.count_nonzero(np.asarray(x)) for x in (converged, physical)
    )
    problems = []
    if unconverged:
        problems.append(f"{unconverged} of {total} instances did not converge ({method.advice})")
    if unphysical:
        problems.append(
            f"{unphysical} of {total} instances are unphysical (a value is not finite or a "
            "moment leaves [-1, 1]; try another method, or float64)"
        )
    if problems:
        warn(f"{method.name}: {'; '.join(problems)}. See .converged and .physical of the Solution.")
